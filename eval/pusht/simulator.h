/* One episode of Push-T, on Chipmunk2D as upstream's is (through pymunk). */
#ifndef UA_EVAL_PUSHT_SIMULATOR_H
#define UA_EVAL_PUSHT_SIMULATOR_H

#include "core/error.h"
#include "eval/pusht/scene.h"
#include "eval/pusht/starts.h"

/* The reward is the coverage over this, up to 1. More coverage than this is success. */
#define UA_PUSHT_ENOUGH 0.95

typedef struct ua_pusht ua_pusht;

/* The version of Chipmunk2D, or NULL in a build without it. */
const char *ua_pusht_engine(void);
/* Fails in such a build, as ua_pusht_create does. */
ua_status ua_pusht_require(ua_error *error);

ua_status ua_pusht_create(ua_pusht_start start, ua_pusht **world, ua_error *error);
void ua_pusht_destroy(ua_pusht *world);

typedef struct {
    double reward;
    bool success;
} ua_pusht_outcome;

ua_pusht_outcome ua_pusht_outcome_now(const ua_pusht *world);

/* A tenth of a second, in which the agent moves towards `action` [UA_PUSHT_ACTION]. */
void ua_pusht_step(ua_pusht *world, const float *action);

/* [UA_PUSHT_STATE], with the angle from 0 to 2 pi. */
void ua_pusht_state(const ua_pusht *world, float *state);
ua_scene ua_pusht_scene(const ua_pusht *world);

#endif
