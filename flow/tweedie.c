#include "flow/tweedie.h"

static const ua_slot none;

unsigned ua_begin_tweedie_update(const ua_variance_update *u)
{
    ua_draw_probes(u, UA_DRAW_PROBE, none, 0);
    return UA_WANT_JVP;
}

/* state->spare = diag J. The first probes came with the first stage. */
static void estimate_diagonal(const ua_variance_update *u)
{
    const ua_guided_field *field = &u->recorder->field;
    ua_clear(u->recorder, u->state->spare);
    for (int64_t first = 0; first < u->probes; first += field->tangents) {
        if (first > 0) {
            ua_draw_probes(u, UA_DRAW_PROBE, none, first);
            ua_evaluate(u->recorder, u->state->x, u->step.t, UA_WANT_JVP);
        }
        ua_add_products(u->recorder, u->state->spare, 1 / (double)u->probes, field->tangents,
                        field->directions, field->jvp);
    }
}

/* A probe's square supplies the formula's 1. The variance kernel clamps the sum at 0. */
static void estimate_sigma(const ua_variance_update *u)
{
    const ua_flow_state *state = u->state;
    const ua_slot r = u->recorder->field.directions;
    const double t = u->step.t;
    ua_add_products(u->recorder, state->v.change, 1 / t, 1, r, r);
    ua_add_products(u->recorder, state->v.change, (1 - t) / t, 1, state->spare, none);
    ua_update_variance(u->recorder,
                       (ua_variance_slots){state->u_variance, state->v.change, state->spare_counts},
                       0, state->sigma, true);
}

void ua_finish_tweedie_update(const ua_variance_update *u)
{
    const ua_flow_state *state = u->state;
    const ua_drift drift = ua_drift_of(u->step);
    const double h = u->step.span;
    estimate_diagonal(u);
    estimate_sigma(u);
    ua_add_products(u->recorder, state->v.change, h * h * drift.of_u * drift.of_u, 1,
                    state->u_variance, none);
    if (u->cov != UA_COV_NONE) {
        ua_add_products(u->recorder, state->v.change, 2 * h * drift.of_u, 1, state->v.variance,
                        state->spare);
        ua_add_products(u->recorder, state->v.change, 2 * h * drift.of_x, 1, state->v.variance,
                        none);
    }
    ua_update_variance(u->recorder, state->v, 0, state->sigma, false);
}
