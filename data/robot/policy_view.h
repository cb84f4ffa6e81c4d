/* From a robot's states and actions to a policy's condition and target, and back. Training and
 * control share it, so that a policy is shown the world in one way. Nothing here allocates. */
#ifndef UA_DATA_ROBOT_POLICY_VIEW_H
#define UA_DATA_ROBOT_POLICY_VIEW_H

#include "data/pairs.h"
#include "data/robot/policy_spec.h"

enum { UA_POLICY_COLOURS = 3 };

typedef struct {
    ua_policy_spec spec;
    int64_t state, action; /* the values in one; beside pictures, a state is only a position */
} ua_policy_view;

ua_condition_shape ua_view_condition_shape(const ua_policy_view *view);
ua_shape ua_view_picture_shape(const ua_policy_view *view); /* [image, image, 3] */

/* states [history, state] -> a condition's values. */
void ua_view_values(const ua_policy_view *view, const float *states, float *values);
/* Writes frame `step` of a condition's frames. `key` is for a random crop, or NULL. */
void ua_view_frame(const ua_policy_view *view, const uint8_t *picture, int64_t step,
                   const ua_draw_key *key, float *frames);

/* actions [horizon, action] -> x [action, horizon]. `now` is the last observed state. */
void ua_view_target(const ua_policy_view *view, const float *now, const float *actions, float *x);
/* The way back, for the actions from `now` on: x and its variance -> two of
 * [horizon - history + 1, action]. */
void ua_view_actions(const ua_policy_view *view, const float *now, const float *x,
                     const float *x_variance, float *actions, float *variance);

#endif
