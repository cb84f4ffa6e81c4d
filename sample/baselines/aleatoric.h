/* The baseline AU: how far the velocity varies when the predicted end is noised again
 * (docs/baselines.md). */
#ifndef UA_SAMPLE_BASELINES_ALEATORIC_H
#define UA_SAMPLE_BASELINES_ALEATORIC_H

#include "sample/step.h"

/* After a late step's first stage. Sets the state's spread, adds its share to the variance, and
 * with AU's guidance sets the state's push. */
void ua_aleatoric_stage(ua_script *script, const ua_method *method, const ua_flow_state *state,
                        ua_step_plan step);

#endif
