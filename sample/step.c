#include "sample/step.h"

#include "sample/baselines/aleatoric.h"

typedef struct {
    ua_script *script;
    const ua_guided_field *field;
    const ua_method *method;
    const ua_flow_state *state;
    ua_step_plan step;
} flow;

static const ua_slot none;

int ua_step_kind(ua_step_plan step)
{
    return (step.span > 0) + 2 * (step.span > 0 && step.has_variance) + 4 * (step.pull[0] != 0) +
           8 * (step.pull[1] != 0) + 16 * (step.au_weight > 0);
}

/* k = u + b_t w grad f(sigma^2), at stage 0 or 1 (eq:uncertainty_classifier_guidance). */
static void take_stage(const flow *f, int stage, unsigned wants)
{
    const double pull = f->step.pull[stage];
    ua_evaluate(f->script, stage == 0 ? f->state->x : f->state->predicted,
                stage == 0 ? f->step.t : f->step.next_t, wants | (pull != 0 ? UA_WANT_PULL : 0));
    ua_combine(f->script, stage == 0 ? f->state->k1 : f->state->k2, 1,
               UA_TERMS({1, f->field->u}, {pull, pull != 0 ? f->field->pull : none}));
}

/* directions = sqrt(variance) r, for Rademacher probes `first` and on. */
static void draw_probes(const flow *f, ua_purpose purpose, ua_slot variance, int64_t first)
{
    ua_draw(f->script, f->field->directions, variance,
            (ua_draws){purpose, true, first, f->field->lanes});
}

/* The Monte Carlo twin of a probe: v is a draw of x - mean, and u(x) - u(mean) stands for J v. */
static void probe_by_draw(const flow *f, int64_t draw)
{
    const ua_guided_field *field = f->field;
    ua_draw(f->script, field->directions, f->state->v.variance,
            (ua_draws){UA_DRAW_STATE, false, draw, 1});
    ua_combine(f->script, field->x, 1, UA_TERMS({1, f->state->x}, {1, field->directions}));
    ua_evaluate(f->script, field->x, f->step.t, 0);
    ua_combine(f->script, field->jvp, 1, UA_TERMS({1, field->u}, {-1, f->state->u}));
}

/* Leaves v in the field's directions and J v in its jvp. The first probes rode on the stage. */
static void probe(const flow *f, int64_t first)
{
    if (f->method->cov == UA_COV_MC) {
        probe_by_draw(f, first);
    } else if (first > 0) {
        draw_probes(f, UA_DRAW_PROBE, f->state->v.variance, first);
        ua_evaluate(f->script, f->state->x, f->step.t, UA_WANT_JVP);
    }
}

/* The change to V += weight times the mean over probes of a b. */
static void add_mean(const flow *f, double weight, ua_slot a, ua_slot b)
{
    ua_add_products(f->script, f->state->v.change, weight / (double)f->method->probes,
                    f->field->lanes, a, b);
}

/* euler:     2 h v J v                                       (eq:cov_approx_jvp)
 * squared:   (v + h J v)^2, in place of V
 * heun2:     h v J1 v + (h v + h^2 / 2 J1 v) J2 (v + h J1 v)  (eq:heun_variance_propagation) */
static void add_covariance(const flow *f)
{
    const ua_slot v = f->field->directions, jv = f->field->jvp;
    const int64_t lanes = f->field->lanes;
    const double h = f->step.span;
    for (int64_t first = 0; first < f->method->probes; first += lanes) {
        probe(f, first);
        if (f->method->rule == UA_RULE_EULER) {
            add_mean(f, 2 * h, v, jv);
        } else if (f->method->rule == UA_RULE_SQUARED) {
            ua_combine(f->script, v, lanes, UA_TERMS({1, v}, {h, jv}));
            add_mean(f, 1, v, v);
        } else {
            add_mean(f, h, v, jv);
            ua_combine(f->script, f->state->weighted, lanes, UA_TERMS({h, v}, {h * h / 2, jv}));
            ua_combine(f->script, v, lanes, UA_TERMS({1, v}, {h, jv}));
            ua_evaluate(f->script, f->state->predicted, f->step.next_t, UA_WANT_JVP);
            add_mean(f, 1, f->state->weighted, jv);
        }
    }
}

/* Heun2's last term: h^3 / 2 w J2 w, with w = sigma_1 r. */
static void add_stage_noise(const flow *f)
{
    const ua_flow_state *state = f->state;
    const double h = f->step.span;
    ua_clear(f->script, state->spare);
    ua_add_products(f->script, state->spare, 1, 1, state->sigma, state->sigma);
    for (int64_t first = 0; first < f->method->probes; first += f->field->lanes) {
        draw_probes(f, UA_DRAW_STAGE_PROBE, state->spare, first);
        ua_evaluate(f->script, state->predicted, f->step.next_t, UA_WANT_JVP);
        add_mean(f, h * h * h / 2, f->field->directions, f->field->jvp);
    }
}

/* h^2 Var(u(x)) from K draws of x, which the paper's rule leaves out of eq:variance_approx. */
static void add_mean_variance(const flow *f)
{
    const ua_flow_state *state = f->state;
    const ua_variance_estimate estimate = {f->method->mean_variance, state->mean_variance,
                                           state->spare};
    for (int64_t k = 0; k < estimate.draws; k++) {
        probe_by_draw(f, f->method->probes + k);
        ua_add_draw(f->script, estimate, k, f->field->jvp);
    }
    ua_add_products(f->script, state->v.change, f->step.span * f->step.span, 1,
                    state->mean_variance, none);
}

/* Later calls overwrite the field's buffers. */
static void keep_noise(const flow *f)
{
    const ua_guided_field *field = f->field;
    const int64_t count = ua_shape_count(field->shape);
    ua_assign(f->script, f->state->lambda, field->lambda, field->shape.dim[0]);
    if (field->build_variance)
        ua_assign(f->script, f->state->spread, field->spread, count);
    else
        ua_assign(f->script, f->state->sigma, field->sigma, count);
    if (field->shows_branches)
        ua_assign(f->script, f->state->branches, field->log_sigma, 2 * count);
}

/* Adds the step's own noise, h^2 times the velocity's variance, and the change so far. */
static void update_variance(const flow *f, bool replace)
{
    const ua_flow_state *state = f->state;
    const double h = f->step.span;
    double sigma_span = h;
    if (f->field->build_variance) {
        ua_add_products(f->script, state->v.change, h * h, 1, state->spread, none);
        sigma_span = 0;
    } else if (f->method->rule == UA_RULE_HEUN2) { /* (h sigma_1 / 2)^2 + (h sigma_2 / 2)^2 */
        ua_add_products(f->script, state->v.change, h * h / 4, 1, f->field->sigma, f->field->sigma);
        sigma_span = h / 2;
    }
    ua_update_variance(f->script, state->v, sigma_span, state->sigma, replace);
}

void ua_flow_step(ua_script *script, const ua_method *method, const ua_flow_state *state,
                  ua_step_plan step, bool watched)
{
    const ua_guided_field *field = &script->field;
    const flow f = {script, field, method, state, step};
    const int64_t count = ua_shape_count(field->shape);
    const double dt = step.next_t - step.t;
    const bool renoises = step.au_weight > 0, updates = step.span > 0;
    const bool heun2 = updates && method->rule == UA_RULE_HEUN2;
    const bool covaries = updates && step.has_variance && method->cov != UA_COV_NONE;
    const bool rides = covaries && method->cov == UA_COV_JVP;

    if (rides)
        draw_probes(&f, UA_DRAW_PROBE, state->v.variance, 0);
    take_stage(&f, 0, (updates || watched ? UA_WANT_NOISE : 0U) | (rides ? UA_WANT_JVP : 0U));
    ua_combine(script, state->predicted, 1, UA_TERMS({1, state->x}, {dt, state->k1}));
    if (updates || renoises)
        ua_assign(script, state->u, field->u, count);
    if (updates || watched)
        keep_noise(&f);

    if (renoises)
        ua_aleatoric_stage(script, method, state, step);
    if (covaries)
        add_covariance(&f);
    if (heun2 && method->cov == UA_COV_JVP)
        add_stage_noise(&f);
    if (updates && step.has_variance && method->mean_variance > 0)
        add_mean_variance(&f);

    if (method->solver == UA_SOLVER_HEUN) {
        take_stage(&f, 1, heun2 ? UA_WANT_NOISE : 0);
        ua_combine(script, state->x, 1,
                   UA_TERMS({1, state->x}, {dt / 2, state->k1}, {dt / 2, state->k2}));
    } else {
        ua_assign(script, state->x, state->predicted, count);
    }
    if (renoises && method->au_guidance > 0)
        ua_combine(script, state->x, 1, UA_TERMS({1, state->x}, {dt, state->push}));
    if (updates)
        update_variance(&f, covaries && method->rule == UA_RULE_SQUARED);
}
