/* Upstream's seeded starts of Push-T. */
#ifndef UA_EVAL_PUSHT_STARTS_H
#define UA_EVAL_PUSHT_STARTS_H

#include "data/robot/pusht_geometry.h"

/* As a state, but the block is put at its x and y unturned, and then turns about its centre of
 * gravity. That is upstream's `reset_to_state` in the legacy mode of its data and evaluations. */
typedef struct {
    double values[UA_PUSHT_STATE];
} ua_pusht_start;

/* What Diffusion Policy draws from NumPy's RandomState(seed). */
ua_pusht_start ua_pusht_start_of_seed(uint32_t seed);
/* The start that gives this state. */
ua_pusht_start ua_pusht_start_of_state(const float *state);

#endif
