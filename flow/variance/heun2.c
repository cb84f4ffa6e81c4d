/* The paper's rule for Heun's method (eq:heun_variance_propagation). J1 and sigma1 are at the
 * step's first stage, and J2 and sigma2 at its second. */
#include "flow/variance.h"

static void multiply_by_j2(const ua_variance_update *update)
{
    ua_evaluate(update->recorder, update->state->stage_x, update->step.next_t, UA_WANT_JVP);
}

/* h v J1 v + (h v + h^2 / 2 J1 v) J2 (v + h J1 v) */
static void add_covariance(const ua_variance_update *update, ua_slot v, ua_slot jv)
{
    ua_recorder *recorder = update->recorder;
    const ua_slot left = update->state->spare_tangents;
    const double h = update->step.span;
    ua_add_probe_mean(update, h, v, jv);
    ua_combine(recorder, left, recorder->field.tangents, UA_TERMS({h, v}, {h * h / 2, jv}));
    ua_combine(recorder, v, recorder->field.tangents, UA_TERMS({1, v}, {h, jv}));
    multiply_by_j2(update);
    ua_add_probe_mean(update, 1, left, jv);
}

/* h^3 / 2 w J2 w, with w = sigma1 r; and (h sigma2 / 2)^2, beside the first stage's. */
static double add_later_stages(const ua_variance_update *update)
{
    ua_recorder *recorder = update->recorder;
    const ua_guided_field *field = &recorder->field;
    const ua_flow_state *state = update->state;
    const double h = update->step.span;
    if (update->cov == UA_COV_JVP) {
        ua_clear(recorder, state->spare);
        ua_add_products(recorder, state->spare, 1, 1, state->sigma, state->sigma);
        for (int64_t first = 0; first < update->probes; first += field->tangents) {
            ua_draw_probes(update, UA_DRAW_STAGE_PROBE, state->spare, first);
            multiply_by_j2(update);
            ua_add_probe_mean(update, h * h * h / 2, field->directions, field->jvp);
        }
    }
    ua_add_products(recorder, state->v.change, h * h / 4, 1, field->sigma, field->sigma);
    return 0.5;
}

const ua_variance_rule ua_heun2_rule = {add_covariance, add_later_stages, .solver = &ua_heun,
                                        .reads_last_stage = true};
