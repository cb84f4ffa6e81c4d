/* What every variance rule shares: its probes, and the order of the terms. */
#include "flow/variance.h"

static const ua_slot none;

void ua_add_probe_mean(const ua_variance_update *u, double weight, ua_slot a, ua_slot b)
{
    ua_add_products(u->recorder, u->state->v.change, weight / (double)u->probes,
                    u->recorder->field.tangents, a, b);
}

void ua_draw_probes(const ua_variance_update *u, ua_purpose purpose, ua_slot variance,
                    int64_t first)
{
    const ua_guided_field *field = &u->recorder->field;
    ua_draw(u->recorder, field->directions, variance,
            (ua_draws){purpose, true, first, field->tangents});
}

/* Turns the field's J v into the drift's. */
static void follow_drift(const ua_variance_update *u)
{
    const ua_guided_field *field = &u->recorder->field;
    const ua_drift drift = ua_drift_of(u->step);
    if (u->step.solver->stochastic)
        ua_combine(u->recorder, field->jvp, field->tangents,
                   UA_TERMS({drift.of_u, field->jvp}, {drift.of_x, field->directions}));
}

/* The Monte Carlo twin of a probe: v is a draw of x - mean, and u(x) - u(mean) stands for J v. */
static void probe_by_draw(const ua_variance_update *u, int64_t draw)
{
    const ua_guided_field *field = &u->recorder->field;
    ua_draw(u->recorder, field->directions, u->state->v.variance,
            (ua_draws){UA_DRAW_STATE, false, draw, 1});
    ua_combine(u->recorder, field->x, 1, UA_TERMS({1, u->state->x}, {1, field->directions}));
    ua_evaluate(u->recorder, field->x, u->step.t, 0);
    ua_combine(u->recorder, field->jvp, 1, UA_TERMS({1, field->u}, {-1, u->state->u}));
}

static void add_covariance(const ua_variance_update *u)
{
    const ua_guided_field *field = &u->recorder->field;
    for (int64_t first = 0; first < u->probes; first += field->tangents) {
        if (u->cov == UA_COV_MC) {
            probe_by_draw(u, first);
        } else if (first > 0) { /* the first ones came with the first stage */
            ua_draw_probes(u, UA_DRAW_PROBE, u->state->v.variance, first);
            ua_evaluate(u->recorder, u->state->x, u->step.t, UA_WANT_JVP);
        }
        follow_drift(u);
        u->rule->add_covariance(u, field->directions, field->jvp);
    }
}

/* h^2 Var(u(x)) from draws of x, which the paper's rule leaves out of eq:variance_approx. */
static void add_mean_variance(const ua_variance_update *u)
{
    const ua_flow_state *state = u->state;
    const ua_variance_estimate estimate = {u->mean_variance, state->mean_variance, state->spare};
    for (int64_t k = 0; k < estimate.draws; k++) {
        probe_by_draw(u, u->probes + k);
        follow_drift(u);
        ua_add_draw(u->recorder, estimate, k, u->recorder->field.jvp);
    }
    ua_add_products(u->recorder, state->v.change, u->step.span * u->step.span, 1,
                    state->mean_variance, none);
}

unsigned ua_begin_variance_update(const ua_variance_update *u)
{
    if (!u->step.has_variance || u->cov != UA_COV_JVP)
        return UA_WANT_SIGMA;
    ua_draw_probes(u, UA_DRAW_PROBE, u->state->v.variance, 0);
    return UA_WANT_SIGMA | UA_WANT_JVP;
}

void ua_finish_variance_update(const ua_variance_update *u)
{
    const ua_flow_state *state = u->state;
    const double h = u->step.span * ua_drift_of(u->step).of_u; /* as sigma's factor */
    const bool covaries = u->step.has_variance && u->cov != UA_COV_NONE;
    if (covaries)
        add_covariance(u);
    if (u->step.has_variance && u->mean_variance > 0)
        add_mean_variance(u);

    double share = 1; /* of h, in the last term: (h sigma)^2 */
    if (u->recorder->field.build_variance) {
        ua_add_products(u->recorder, state->v.change, h * h, 1, state->u_variance, none);
        share = 0;
    } else if (u->rule->add_later_stages) {
        share = u->rule->add_later_stages(u);
    }
    ua_update_variance(u->recorder, state->v, share * h, state->sigma,
                       covaries && u->rule->replaces_variance);
}
