/* What a robot policy sees and predicts: the `policy` section of a config and of a model's
 * metadata. A window is `horizon` steps. The policy observes its first `history`, predicts the
 * actions of all, and carries out `execute` of them, from the last observed step on. */
#ifndef UA_DATA_ROBOT_POLICY_SPEC_H
#define UA_DATA_ROBOT_POLICY_SPEC_H

#include "core/config/options.h"

typedef enum {
    UA_OBSERVE_STATE, /* the state as it was recorded */
    UA_OBSERVE_IMAGE, /* the picture, and the agent's position: the first values of the state */
    UA_OBSERVE_PUSHT, /* Push-T's state, seen from the block (pusht_geometry.h) */
} ua_observe;

typedef struct {
    ua_observe observe;
    int64_t history, horizon, execute;
    int64_t image, crop; /* sides, in pixels */
    int64_t episodes;
    double noise;
} ua_policy_spec;

extern const ua_option ua_policy_option_table[];

/* Refuses values that do not go together. */
ua_status ua_policy_spec_check(const ua_policy_spec *spec, ua_error *error);

#endif
