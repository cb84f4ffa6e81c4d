#include "data/robot/policy_view.h"

#include "data/robot/pusht_geometry.h"

ua_condition_shape ua_view_condition_shape(const ua_policy_view *view)
{
    const ua_policy_spec *spec = &view->spec;
    ua_condition_shape shape = {.values = UA_SHAPE(view->state, spec->history)};
    if (spec->observe == UA_OBSERVE_PUSHT)
        shape.values = UA_SHAPE(ua_pusht_feature_count(spec->history));
    if (spec->observe == UA_OBSERVE_IMAGE)
        shape.frames = UA_SHAPE(spec->history, spec->crop, spec->crop, UA_POLICY_COLOURS);
    return shape;
}

ua_shape ua_view_picture_shape(const ua_policy_view *view)
{
    return UA_SHAPE(view->spec.image, view->spec.image, UA_POLICY_COLOURS);
}

static void transpose(const float *from, int64_t rows, int64_t cols, float *to)
{
    for (int64_t row = 0; row < rows; row++)
        for (int64_t col = 0; col < cols; col++)
            to[col * rows + row] = from[row * cols + col];
}

void ua_view_values(const ua_policy_view *view, const float *states, float *values)
{
    if (view->spec.observe == UA_OBSERVE_PUSHT)
        ua_pusht_features(states, view->spec.history, values);
    else
        transpose(states, view->spec.history, view->state, values);
}

void ua_view_frame(const ua_policy_view *view, const uint8_t *picture, int64_t step,
                   const ua_draw_key *key, float *frames)
{
    const ua_shape frame = ua_shape_item(ua_view_condition_shape(view).frames);
    ua_frame_crop(picture, ua_view_picture_shape(view), frame, key, step,
                  frames + step * ua_shape_count(frame));
}

/* Push-T's actions are measured from the agent, along the block's axes. */
static ua_pose action_frame(const float *now)
{
    return ua_pose_at((double)now[0], (double)now[1], (double)now[4]);
}

/* Their unit grows with the time ahead, as their standard deviation does. The first ones, which
 * decide the next contact, then weigh as much in the loss as the last. */
static double action_unit(const ua_policy_spec *spec, int64_t step)
{
    return (double)(3 + ua_imax(step - (spec->history - 1), 0));
}

void ua_view_target(const ua_policy_view *view, const float *now, const float *actions, float *x)
{
    const int64_t horizon = view->spec.horizon;
    if (view->spec.observe != UA_OBSERVE_PUSHT) {
        transpose(actions, horizon, view->action, x);
        return;
    }
    const ua_pose frame = action_frame(now);
    for (int64_t i = 0; i < horizon; i++, actions += UA_PUSHT_ACTION) {
        const ua_xy local =
            ua_pose_to_local(frame, (ua_xy){(double)actions[0], (double)actions[1]});
        x[i] = (float)(local.x / action_unit(&view->spec, i));
        x[horizon + i] = (float)(local.y / action_unit(&view->spec, i));
    }
}

/* In place, on one action. The model takes its two errors to be independent. */
static void leave_frame(ua_pose frame, double unit, float *action, float *variance)
{
    const ua_xy point =
        ua_pose_to_world(frame, (ua_xy){unit * (double)action[0], unit * (double)action[1]});
    const double along = pow(unit * frame.cos, 2), across = pow(unit * frame.sin, 2);
    const ua_xy local = {(double)variance[0], (double)variance[1]};
    action[0] = (float)point.x;
    action[1] = (float)point.y;
    variance[0] = (float)(along * local.x + across * local.y);
    variance[1] = (float)(across * local.x + along * local.y);
}

void ua_view_actions(const ua_policy_view *view, const float *now, const float *x,
                     const float *x_variance, float *actions, float *variance)
{
    const ua_policy_spec *spec = &view->spec;
    for (int64_t i = spec->history - 1; i < spec->horizon; i++) {
        for (int64_t k = 0; k < view->action; k++) {
            actions[k] = x[k * spec->horizon + i];
            variance[k] = x_variance[k * spec->horizon + i];
        }
        if (spec->observe == UA_OBSERVE_PUSHT)
            leave_frame(action_frame(now), action_unit(spec, i), actions, variance);
        actions += view->action;
        variance += view->action;
    }
}
