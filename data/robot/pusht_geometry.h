/* The geometry of Push-T (Chi et al., 2023): a round agent pushes a T-shaped block onto a goal, in
 * a square of 512 with y down. The block's origin is the middle of its bar's outer edge, and its
 * stem runs along its own y. */
#ifndef UA_DATA_ROBOT_PUSHT_GEOMETRY_H
#define UA_DATA_ROBOT_PUSHT_GEOMETRY_H

#include <math.h>

#include "core/base.h"

enum { UA_PUSHT_ARENA = 512, UA_PUSHT_AGENT_RADIUS = 15, UA_PUSHT_CENTRE_Y = 45 /* of gravity */ };

/* A state is the agent's x and y, then the block's x, y and angle. An action is a target position
 * for the agent. */
enum { UA_PUSHT_STATE = 5, UA_PUSHT_ACTION = 2 };

typedef struct {
    double x, y;
} ua_xy;

typedef struct {
    ua_xy origin;
    double cos, sin;
} ua_pose;

static inline ua_pose ua_pose_at(double x, double y, double angle)
{
    return (ua_pose){{x, y}, cos(angle), sin(angle)};
}

static inline ua_xy ua_pose_to_world(ua_pose pose, ua_xy p)
{
    return (ua_xy){pose.cos * p.x - pose.sin * p.y + pose.origin.x,
                   pose.sin * p.x + pose.cos * p.y + pose.origin.y};
}

static inline ua_xy ua_pose_to_local(ua_pose pose, ua_xy p)
{
    const double x = p.x - pose.origin.x, y = p.y - pose.origin.y;
    return (ua_xy){pose.cos * x + pose.sin * y, pose.cos * y - pose.sin * x};
}

/* The bar, then the stem, in the block's frame. Corners run anticlockwise if y is up. */
enum { UA_PUSHT_BOXES = 2, UA_BOX_CORNERS = 4 };
extern const ua_xy ua_pusht_boxes[UA_PUSHT_BOXES][UA_BOX_CORNERS];

ua_pose ua_pusht_goal(void);
/* The fraction of the goal that the block covers. */
double ua_pusht_coverage(ua_pose block);

/* The goal's axis is a diagonal of the arena, so the task is its own mirror image in it. These
 * reflect a point [2] and a state in place. */
void ua_pusht_mirror_point(float *point);
void ua_pusht_mirror_state(float *state);

/* Pushing is the same wherever the block lies, so a policy learns it from fewer demonstrations if
 * it sees everything from the block. This describes `states` [history, UA_PUSHT_STATE] in the frame
 * of the last one's block, by values of about unit size. */
int64_t ua_pusht_feature_count(int64_t history);
void ua_pusht_features(const float *states, int64_t history, float *features);

#endif
