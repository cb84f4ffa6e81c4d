#include "flow/step.h"

static const ua_slot none;

int ua_step_kind(ua_step_plan plan)
{
    int kind =
        (plan.span > 0) + 2 * (plan.span > 0 && plan.has_variance) + 4 * (plan.au_weight > 0);
    for (int stage = 0; stage < UA_MAX_STAGES; stage++)
        kind += plan.ucg[stage] != 0 ? 8 << stage : 0;
    return kind;
}

/* out = x + dt sum_j weights[j] k[j] */
static void add_stages(const ua_solver_step *s, ua_slot out, const double *weights)
{
    ua_term terms[1 + UA_MAX_STAGES] = {{1, s->state->x}};
    for (int j = 0; j < s->solver->stages; j++)
        terms[1 + j] = (ua_term){(s->plan.next_t - s->plan.t) * weights[j],
                                 weights[j] != 0 ? s->state->k[j] : none};
    ua_combine(s->recorder, out, 1, terms, 1 + s->solver->stages);
}

/* k = u + b_t w grad f(sigma^2) (eq:uncertainty_classifier_guidance) */
static void take_stage(const ua_solver_step *s, int stage, ua_slot x, unsigned wants)
{
    const ua_guided_field *field = &s->recorder->field;
    const double ucg = s->plan.ucg[stage];
    ua_evaluate(s->recorder, x, ua_stage_time(s->solver, stage, s->plan.t, s->plan.next_t),
                wants | (ucg != 0 ? UA_WANT_UCG : 0));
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
    for (int stage = 1; stage < s->solver->stages; stage++) {
        add_stages(s, s->state->stage_x, s->solver->a[stage]);
        take_stage(s, stage, s->state->stage_x, stage == s->solver->stages - 1 ? last : 0);
    }
}

void ua_advance(const ua_solver_step *s)
{
    add_stages(s, s->state->x, s->solver->b);
}
