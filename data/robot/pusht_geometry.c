#include "data/robot/pusht_geometry.h"

const ua_xy ua_pusht_boxes[UA_PUSHT_BOXES][UA_BOX_CORNERS] = {
    {{-60, 0}, {60, 0}, {60, 30}, {-60, 30}},
    {{-15, 30}, {15, 30}, {15, 120}, {-15, 120}},
};

enum { LOW_CORNER = 0, HIGH_CORNER = 2 };

ua_pose ua_pusht_goal(void)
{
    return ua_pose_at(UA_PUSHT_ARENA / 2.0, UA_PUSHT_ARENA / 2.0, M_PI / 4);
}

/* A cut adds one corner to a convex polygon; with rounding it could at worst double them. */
typedef struct {
    int count;
    ua_xy corners[UA_BOX_CORNERS << UA_BOX_CORNERS];
} polygon;

/* Twice the signed area of the triangle: positive if p is on the inner side of the edge a, b. */
static double side_of(ua_xy a, ua_xy b, ua_xy p)
{
    return (b.x - a.x) * (p.y - a.y) - (b.y - a.y) * (p.x - a.x);
}

/* Sutherland and Hodgman's cut: what lies on the inner side of an edge. */
static polygon cut(const polygon *whole, ua_xy a, ua_xy b)
{
    polygon kept = {0};
    for (int i = 0; i < whole->count; i++) {
        const ua_xy p = whole->corners[i], q = whole->corners[(i + 1) % whole->count];
        const double here = side_of(a, b, p), next = side_of(a, b, q);
        if (here >= 0)
            kept.corners[kept.count++] = p;
        if ((here >= 0) != (next >= 0)) {
            const double fraction = here / (here - next);
            kept.corners[kept.count++] =
                (ua_xy){p.x + fraction * (q.x - p.x), p.y + fraction * (q.y - p.y)};
        }
    }
    return kept;
}

static double area_of(const polygon *shape)
{
    double twice = 0;
    for (int i = 2; i < shape->count; i++)
        twice += side_of(shape->corners[0], shape->corners[i - 1], shape->corners[i]);
    return twice / 2;
}

double ua_pusht_coverage(ua_pose block)
{
    const ua_pose goal = ua_pusht_goal();
    double covered = 0, whole = 0;
    for (int i = 0; i < UA_PUSHT_BOXES; i++) {
        polygon box = {.count = UA_BOX_CORNERS};
        for (int k = 0; k < UA_BOX_CORNERS; k++)
            box.corners[k] = ua_pose_to_local(goal, ua_pose_to_world(block, ua_pusht_boxes[i][k]));
        whole += area_of(&box);
        for (int j = 0; j < UA_PUSHT_BOXES; j++) {
            polygon shared = box;
            for (int k = 0; k < UA_BOX_CORNERS; k++)
                shared =
                    cut(&shared, ua_pusht_boxes[j][k], ua_pusht_boxes[j][(k + 1) % UA_BOX_CORNERS]);
            covered += area_of(&shared);
        }
    }
    return fmax(covered / whole, 0);
}

void ua_pusht_mirror_point(float *point)
{
    const float x = point[0];
    point[0] = UA_PUSHT_ARENA - point[1];
    point[1] = UA_PUSHT_ARENA - x;
}

void ua_pusht_mirror_state(float *state)
{
    ua_pusht_mirror_point(state);
    ua_pusht_mirror_point(state + 2);
    const double angle = M_PI / 2 - (double)state[4];
    state[4] = (float)(angle - 2 * M_PI * floor(angle / (2 * M_PI)));
}

static ua_xy agent_in(const float *state)
{
    return (ua_xy){(double)state[0], (double)state[1]};
}

static ua_pose block_in(const float *state)
{
    return ua_pose_at((double)state[2], (double)state[3], (double)state[4]);
}

static ua_xy minus(ua_xy a, ua_xy b)
{
    return (ua_xy){a.x - b.x, a.y - b.y};
}

static float *put(float *features, ua_xy v, double unit)
{
    features[0] = (float)(v.x / unit);
    features[1] = (float)(v.y / unit);
    return features + 2;
}

/* Keeps the direction, and levels the length off beyond `unit`: fine detail for short vectors. */
static float *put_near(float *features, ua_xy v, double unit)
{
    return put(features, v, sqrt(unit * unit + v.x * v.x + v.y * v.y));
}

/* The two ends of the bar, and the end of the stem. */
static const ua_xy tips[] = {{-60, 15}, {60, 15}, {0, 120}};

/* From one of the block's own points to the same point of a block at `other`. */
static ua_xy way_to(ua_pose block, ua_pose other, ua_xy point)
{
    return minus(ua_pose_to_local(block, ua_pose_to_world(other, point)), point);
}

enum { PRESENT_FEATURES = 34, FEATURES_A_PAST_STEP = 8 };

int64_t ua_pusht_feature_count(int64_t history)
{
    return PRESENT_FEATURES + FEATURES_A_PAST_STEP * (history - 1);
}

void ua_pusht_features(const float *states, int64_t history, float *f)
{
    const float *now = states + (history - 1) * UA_PUSHT_STATE;
    const ua_pose block = block_in(now), goal = ua_pusht_goal();
    const ua_xy agent = ua_pose_to_local(block, agent_in(now)), centre = {0, UA_PUSHT_CENTRE_Y};

    /* The agent: from the block's centre, from its tips, and from the nearest point of each box. */
    f = put(f, minus(agent, centre), 70);
    for (int i = 0; i < UA_COUNT(tips); i++)
        f = put_near(f, minus(agent, tips[i]), 30);
    for (int i = 0; i < UA_PUSHT_BOXES; i++) {
        const ua_xy low = ua_pusht_boxes[i][LOW_CORNER], high = ua_pusht_boxes[i][HIGH_CORNER];
        const ua_xy nearest = {fmin(fmax(agent.x, low.x), high.x),
                               fmin(fmax(agent.y, low.y), high.y)};
        f = put_near(f, minus(agent, nearest), 25);
    }

    /* The goal: success is a matter of two or three pixels, so it is given on several scales. */
    const ua_xy turn = {goal.cos * block.cos + goal.sin * block.sin,
                        goal.sin * block.cos - goal.cos * block.sin};
    f = put(f, way_to(block, goal, centre), 70);
    f = put_near(f, way_to(block, goal, centre), 10);
    f = put(f, turn, 1);
    f = put_near(f, minus(turn, (ua_xy){1, 0}), 0.1);
    for (int i = 0; i < UA_COUNT(tips); i++) {
        f = put_near(f, way_to(block, goal, tips[i]), 6);
        f = put_near(f, way_to(block, goal, tips[i]), 30);
    }
    f = put(f, minus(ua_pose_to_local(goal, agent_in(now)), centre), 150);

    /* How the agent and the block have moved. */
    for (const float *past = states; past < now; past += UA_PUSHT_STATE) {
        f = put(f, minus(ua_pose_to_local(block, agent_in(past)), agent), 8);
        for (int i = 0; i < UA_COUNT(tips); i++)
            f = put_near(f, way_to(block, block_in(past), tips[i]), 4);
    }
}
