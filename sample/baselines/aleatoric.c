#include "sample/baselines/aleatoric.h"

static const ua_slot none;

/* The field at t x1 + (1 - t) noise, for the predicted end x1 = x + (1 - t) u. */
static void evaluate_renoised(ua_script *script, const ua_flow_state *state, double t, int64_t draw,
                              unsigned wants)
{
    const ua_slot point = script->field.x;
    ua_draw(script, point, none, (ua_draws){UA_DRAW_STATE, false, draw, 1});
    ua_combine(script, point, 1, UA_TERMS({1 - t, point}, {t, state->x}, {t * (1 - t), state->u}));
    ua_evaluate(script, point, t, wants);
}

/* push = -scale grad_x of the summed spread, on its largest elements. With u held constant each
 * re-noised point moves by t, so the gradient is 2 t / (M - 1) times the sum of J^T (u_i - mean).
 * The mean is in the field's directions. */
static void guide(ua_script *script, const ua_method *method, const ua_flow_state *state, double t)
{
    const ua_slot gradient = state->spare, mask = script->field.jvp;
    const int64_t size = ua_shape_count(ua_shape_item(script->field.shape));
    ua_clear(script, gradient);
    for (int64_t i = 0; i < method->draws; i++) {
        evaluate_renoised(script, state, t, i, UA_WANT_VJP);
        ua_add_products(script, gradient, 2 * t / (double)(method->draws - 1), 1,
                        script->field.pull, none);
    }
    ua_mark_largest(script, mask, state->spread, ua_share_of(method->au_top, size), state->score);
    ua_clear(script, state->push);
    ua_add_products(script, state->push, -method->au_guidance, 1, mask, gradient);
}

void ua_aleatoric_stage(ua_script *script, const ua_method *method, const ua_flow_state *state,
                        ua_step_plan step)
{
    const ua_guided_field *field = &script->field;
    const ua_variance_estimate estimate = {method->draws, state->spread, state->spare};
    for (int64_t i = 0; i < method->draws; i++) {
        evaluate_renoised(script, state, step.t, i, 0);
        ua_combine(script, field->jvp, 1, UA_TERMS({1, field->u}, {-1, state->u}));
        ua_add_draw(script, estimate, i, field->jvp);
    }
    ua_add_products(script, state->v.change, step.au_weight, 1, state->spread, none);
    ua_update_variance(script, state->v, 0, state->sigma, false);
    if (method->au_guidance == 0)
        return;
    ua_combine(script, field->directions, 1,
               UA_TERMS({1, state->u}, {1 / (double)method->draws, estimate.sum}));
    guide(script, method, state, step.t);
}
