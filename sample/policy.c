#include "sample/policy.h"

#include <stdlib.h>

#include "core/finite.h"
#include "data/robot/pusht_geometry.h"

static ua_status read_view(const ua_model *model, ua_policy_view *view, ua_error *error)
{
    const ua_model_spec *spec = &model->spec;
    if (!ua_settings_find(&model->notes, "policy.observe"))
        return ua_fail(error, UA_ERROR_INPUT,
                       "not a policy: expected a model that was trained on a zarr store of "
                       "demonstrations");
    ua_options_preset(ua_policy_option_table, &view->spec);
    UA_TRY(ua_sections_read(&(ua_section){"policy", ua_policy_option_table, &view->spec}, 1,
                            &model->notes, true, error));
    UA_TRY(ua_policy_spec_check(&view->spec, error));
    const bool pusht = view->spec.observe == UA_OBSERVE_PUSHT;
    view->state = pusht ? UA_PUSHT_STATE : spec->condition.values.dim[0];
    view->action = pusht ? UA_PUSHT_ACTION : spec->shape.dim[0];
    const ua_condition_shape condition = ua_view_condition_shape(view);
    if (!ua_shape_equal(spec->shape, UA_SHAPE(view->action, view->spec.horizon)) ||
        !ua_shape_equal(spec->condition.values, condition.values) ||
        !ua_shape_equal(spec->condition.frames, condition.frames))
        return ua_fail(error, UA_ERROR_INPUT, "its policy keys do not fit its network's shapes");
    return UA_OK;
}

ua_status ua_policy_view_of(const ua_model *model, ua_policy_view *view, ua_error *error)
{
    return read_view(model, view, error) == UA_OK ? UA_OK
                                                  : ua_error_prefix(error, "%s", model->path.text);
}

static ua_status set_up(ua_policy *p, ua_compute compute, ua_model *model, ua_method *method,
                        ua_error *error)
{
    const ua_policy_view *view = &p->view;
    UA_TRY(ua_policy_view_of(model, &p->view, error));
    UA_TRY(ua_method_settle(method, &model->spec, error));
    if (!ua_method_has_variance(method))
        return ua_fail(error, UA_ERROR_INPUT,
                       "a policy needs its variance: a model with the log sigma head (fine-tune "
                       "it) or --method tweedie, and var_every above 0");
    p->planned = view->spec.horizon - view->spec.history + 1;
    p->actions = UA_NEW(&p->arena, float, p->robots * p->planned * view->action);
    p->variance = UA_NEW(&p->arena, float, p->robots * p->planned * view->action);
    p->seen = UA_NEW(&p->arena, int64_t, p->robots);
    p->states = UA_NEW(&p->arena, float, p->robots * view->spec.history * view->state);
    p->conditions = UA_NEW(&p->arena, float, p->robots *ua_condition_size(model->spec.condition));
    if (p->arena.failed)
        return ua_fail_memory(error, "the policy");
    const ua_predictor_options options = {.method = *method,
                                          .shape = ua_shape_batched(p->robots, model->spec.shape)};
    UA_TRY(ua_predictor_create(compute, model, &options, &p->predictor, error));
    UA_TRY(ua_predictor_start(p->predictor, error));
    p->uncertainty = p->predictor->score;
    return UA_OK;
}

ua_status ua_policy_create(ua_compute compute, ua_model *model, ua_method *method, int64_t robots,
                           ua_policy **policy, ua_error *error)
{
    ua_policy *p = *policy = calloc(1, sizeof *p);
    if (!p)
        return ua_fail_memory(error, "the policy");
    p->robots = robots;
    const ua_status status = set_up(p, compute, model, method, error);
    if (status != UA_OK) {
        ua_policy_destroy(p);
        *policy = NULL;
    }
    return status;
}

void ua_policy_destroy(ua_policy *p)
{
    if (!p)
        return;
    ua_predictor_destroy(p->predictor);
    ua_arena_release(&p->arena);
    free(p);
}

void ua_policy_reset(ua_policy *p)
{
    memset(p->seen, 0, (size_t)p->robots * sizeof *p->seen);
}

/* Drops the first of `count` rows, and leaves the last free. */
static void shift(float *rows, int64_t count, int64_t size)
{
    memmove(rows, rows + size, (size_t)((count - 1) * size) * sizeof *rows);
}

void ua_policy_observe(ua_policy *p, int64_t robot, const float *state, const uint8_t *picture)
{
    const ua_policy_view *view = &p->view;
    const ua_condition_shape shape = ua_view_condition_shape(view);
    const int64_t history = view->spec.history;
    float *states = p->states + robot * history * view->state;
    float *values = p->conditions + robot * ua_condition_size(shape);
    float *frames = values + ua_condition_values(shape);
    for (int64_t times = p->seen[robot]++ ? 1 : history; times > 0; times--) {
        shift(states, history, view->state);
        memcpy(states + (history - 1) * view->state, state, (size_t)view->state * sizeof *state);
        if (view->spec.observe != UA_OBSERVE_IMAGE)
            continue;
        shift(frames, history, ua_shape_count(shape.frames) / history);
        ua_view_frame(view, picture, history - 1, NULL, frames);
    }
    ua_view_values(view, states, values);
}

ua_status ua_policy_plan(ua_policy *p, ua_plan_key key, ua_error *error)
{
    const ua_policy_view *view = &p->view;
    const ua_sample_batch batch = {.seed = key.seed ^ (uint64_t)key.chunk << 32,
                                   .first = key.first,
                                   .conditions = p->conditions};
    UA_TRY(ua_predictor_run(p->predictor, batch, error));
    const int64_t window = view->action * view->spec.horizon, plan = view->action * p->planned;
    for (int64_t i = 0; i < p->robots; i++)
        ua_view_actions(view, p->states + ((i + 1) * view->spec.history - 1) * view->state,
                        p->predictor->x + i * window, p->predictor->variance + i * window,
                        p->actions + i * plan, p->variance + i * plan);
    if (ua_first_not_finite(p->actions, p->robots * plan) >= 0 ||
        ua_first_not_finite(p->uncertainty, p->robots) >= 0)
        return ua_fail(error, UA_ERROR_NOT_FINITE,
                       "the policy's actions or their variance overflowed");
    return UA_OK;
}
