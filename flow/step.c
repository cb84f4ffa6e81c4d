#include "flow/step.h"

#include <math.h>

static const ua_slot none;

static double time_of_stage(const ua_solver_step *s, int stage)
{
    return ua_stage_time(s->plan.solver, stage, s->plan.t, s->plan.next_t);
}

/* Three bits for the updates, and two for each stage below a leading 1. */
int ua_step_kind(const ua_solver_step *s)
{
    const ua_step_plan *plan = &s->plan;
    int kind = 1;
    for (int stage = 0; stage < plan->solver->stages; stage++)
        kind = 4 * kind + 2 * (plan->ucg[stage] != 0) +
               ua_guidance_pauses(s->recorder->field.guidance, time_of_stage(s, stage));
    return 8 * kind + (plan->span > 0) + 2 * (plan->span > 0 && plan->has_variance) +
           4 * (plan->au_weight > 0);
}

/* out = x + dt sum_j weights[j] k[j] */
static void add_stages(const ua_solver_step *s, ua_slot out, const double *weights)
{
    ua_term terms[1 + UA_MAX_STAGES] = {{1, s->state->x}};
    for (int j = 0; j < s->plan.solver->stages; j++)
        terms[1 + j] = (ua_term){(s->plan.next_t - s->plan.t) * weights[j],
                                 weights[j] != 0 ? s->state->k[j] : none};
    ua_combine(s->recorder, out, 1, terms, 1 + s->plan.solver->stages);
}

static void draw_ucg_probe(const ua_solver_step *s, int stage)
{
    const ua_guided_field *field = &s->recorder->field;
    ua_draw(s->recorder, field->ucg_probe, none, (ua_draws){UA_DRAW_STAGE_PROBE, true, stage, 1});
    ua_combine(s->recorder, field->ucg_offset, 1,
               UA_TERMS({1 - time_of_stage(s, stage), field->ucg_probe}));
}

/* k = u + b_t w grad f(sigma^2) (eq:uncertainty_classifier_guidance) */
static void take_stage(const ua_solver_step *s, int stage, ua_slot x, unsigned wants)
{
    const ua_guided_field *field = &s->recorder->field;
    const double ucg = s->plan.ucg[stage];
    if (ucg != 0 && field->guidance.ucg_by_tweedie)
        draw_ucg_probe(s, stage);
    ua_evaluate(s->recorder, x, time_of_stage(s, stage), wants | (ucg != 0 ? UA_WANT_UCG : 0));
    ua_combine(s->recorder, s->state->k[stage], 1,
               UA_TERMS({1, field->u}, {ucg, ucg != 0 ? field->gradient : none}));
}

/* Later calls overwrite the field's buffers. */
static void keep_sigma(const ua_solver_step *s)
{
    const ua_guided_field *field = &s->recorder->field;
    const int64_t count = ua_shape_count(field->shape);
    ua_assign(s->recorder, s->state->lambda, field->lambda, field->shape.dim[0]);
    if (field->build_variance)
        ua_assign(s->recorder, s->state->u_variance, field->u_variance, count);
    else
        ua_assign(s->recorder, s->state->sigma, field->sigma, count);
    if (field->shows_branches)
        ua_assign(s->recorder, s->state->branches, field->log_sigma, 2 * count);
}

void ua_take_stages(const ua_solver_step *s, unsigned first, unsigned last, bool keeps_u)
{
    const ua_guided_field *field = &s->recorder->field;
    take_stage(s, 0, s->state->x, first);
    if (keeps_u)
        ua_assign(s->recorder, s->state->u, field->u, ua_shape_count(field->shape));
    if (first & UA_WANT_SIGMA)
        keep_sigma(s);
    for (int stage = 1; stage < s->plan.solver->stages; stage++) {
        add_stages(s, s->state->stage_x, s->plan.solver->a[stage]);
        take_stage(s, stage, s->state->stage_x, stage == s->plan.solver->stages - 1 ? last : 0);
    }
}

static void take_multistep(const ua_solver_step *s)
{
    const ua_flow_state *state = s->state;
    const double t = s->plan.t, m = s->plan.multistep;
    ua_combine(s->recorder, state->stage_x, 1, UA_TERMS({1, state->x}, {1 - t, state->k[0]}));
    ua_combine(s->recorder, state->x, 1,
               UA_TERMS({1, state->x}, {s->plan.next_t - t, state->k[0]}, {m, state->stage_x},
                        {-m, state->predicted}));
    ua_assign(s->recorder, state->predicted, state->stage_x,
              ua_shape_count(s->recorder->field.shape));
}

/* The noise follows the start's, as stream 1. The step to 1 adds none, since no later step could
 * take it out. */
static void take_stochastic_step(const ua_solver_step *s)
{
    const ua_flow_state *state = s->state;
    const ua_drift drift = ua_drift_of(s->plan);
    const double t = s->plan.t, dt = s->plan.next_t - t;
    const double deviation = s->plan.next_t < 1 ? sqrt(2 * s->plan.sde_noise * (1 - t) * dt) : 0;
    ua_draw(s->recorder, state->stage_x, none, (ua_draws){UA_DRAW_START_NOISE, false, 1, 1});
    ua_combine(s->recorder, state->x, 1,
               UA_TERMS({1 + dt * drift.of_x, state->x}, {dt * drift.of_u, state->k[0]},
                        {deviation, state->stage_x}));
}

void ua_advance(const ua_solver_step *s)
{
    if (s->plan.solver->multistep)
        take_multistep(s);
    else if (s->plan.solver->stochastic)
        take_stochastic_step(s);
    else
        add_stages(s, s->state->x, s->plan.solver->b);
}
