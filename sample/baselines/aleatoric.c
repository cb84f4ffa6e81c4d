#include "sample/baselines/aleatoric.h"

static const ua_slot none;

/* The predicted end is x1 = x + (1 - t) u, and t x1 = of_x x + of_u u. */
typedef struct {
    double t, of_x, of_u;
} renoising;

/* The field at t x1 + (1 - t) noise. */
static void evaluate_renoised(ua_recorder *recorder, const ua_flow_state *state, renoising at,
                              int64_t draw, unsigned wants)
{
    const ua_slot point = recorder->field.x;
    ua_draw(recorder, point, none, (ua_draws){UA_DRAW_STATE, false, draw, 1});
    ua_combine(recorder, point, 1,
               UA_TERMS({1 - at.t, point}, {at.of_x, state->x}, {at.of_u, state->u}));
    ua_evaluate(recorder, point, at.t, wants);
}

/* -scale grad_x of the summed variance of u, on its largest elements. With u held constant each
 * re-noised point moves by of_x, so the gradient is 2 of_x / (M - 1) times the sum of
 * J^T (u_i - mean). The mean is in the field's directions. */
static void guide(ua_recorder *recorder, const ua_method *method, const ua_flow_state *state,
                  renoising at)
{
    const ua_slot gradient = state->spare, mask = recorder->field.jvp;
    const int64_t size = ua_shape_count(ua_shape_item(recorder->field.shape));
    ua_clear(recorder, gradient);
    for (int64_t i = 0; i < method->draws; i++) {
        evaluate_renoised(recorder, state, at, i, UA_WANT_VJP);
        ua_add_products(recorder, gradient, 2 * at.of_x / (double)(method->draws - 1), 1,
                        recorder->field.gradient, none);
    }
    ua_sum_largest(recorder, state->score, state->u_variance, ua_share_of(method->au_top, size), 1,
                   mask);
    ua_clear(recorder, state->au_guidance);
    ua_add_products(recorder, state->au_guidance, -method->au_guidance, 1, mask, gradient);
}

void ua_aleatoric_update(ua_recorder *recorder, const ua_method *method, const ua_flow_state *state,
                         ua_step_plan step)
{
    const ua_guided_field *field = &recorder->field;
    const renoising at = {step.t, .of_x = step.t, .of_u = step.t * (1 - step.t)};
    const ua_variance_estimate estimate = {method->draws, state->u_variance, state->spare};
    for (int64_t i = 0; i < method->draws; i++) {
        evaluate_renoised(recorder, state, at, i, 0);
        ua_combine(recorder, field->jvp, 1, UA_TERMS({1, field->u}, {-1, state->u}));
        ua_add_draw(recorder, estimate, i, field->jvp);
    }
    ua_add_products(recorder, state->v.change, step.au_weight, 1, state->u_variance, none);
    ua_update_variance(recorder, state->v, 0, state->sigma, false);
    if (method->au_guidance == 0)
        return;
    ua_combine(recorder, field->directions, 1,
               UA_TERMS({1, state->u}, {1 / (double)method->draws, estimate.sum}));
    guide(recorder, method, state, at);
}
