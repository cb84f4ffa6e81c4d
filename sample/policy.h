/* A policy in control of some robots: it keeps what each has seen, and plans a chunk of actions for
 * all at once. Once created it allocates nothing. */
#ifndef UA_SAMPLE_POLICY_H
#define UA_SAMPLE_POLICY_H

#include "data/robot/policy_view.h"
#include "sample/predictor.h"

typedef struct {
    ua_policy_view view;
    int64_t robots;
    int64_t planned; /* the actions in a chunk, of which view.spec.execute are to be carried out */

    /* The last plan, in the robot's units. */
    float *actions, *variance; /* [robots, planned, action] */
    const float *uncertainty;  /* [robots]: the sampler's score */

    int64_t *seen;     /* [robots]: steps observed since the reset */
    float *states;     /* [robots, history, state] */
    float *conditions; /* [robots, a condition's row] */
    ua_predictor *predictor;
    ua_arena arena;
} ua_policy;

/* Refuses a model that was not trained on demonstrations. */
ua_status ua_policy_view_of(const ua_model *model, ua_policy_view *view, ua_error *error);

/* Settles the method. The model must outlive the policy. */
ua_status ua_policy_create(ua_compute compute, ua_model *model, ua_method *method, int64_t robots,
                           ua_policy **policy, ua_error *error);
void ua_policy_destroy(ua_policy *policy);

/* Starts new episodes. The first step observed then stands for the steps before it too. */
void ua_policy_reset(ua_policy *policy);
/* `picture` is [image, image, 3], and is read only by a policy that sees. */
void ua_policy_observe(ua_policy *policy, int64_t robot, const float *state,
                       const uint8_t *picture);

/* Robot i's noise is a function of the seed, its episode's number first + i, and the chunk's. */
typedef struct {
    uint64_t seed;
    uint32_t first, chunk;
} ua_plan_key;

ua_status ua_policy_plan(ua_policy *policy, ua_plan_key key, ua_error *error);

#endif
