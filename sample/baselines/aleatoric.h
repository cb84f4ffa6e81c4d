/* The baseline AU: how far the velocity varies when the predicted end is noised again
 * (docs/baselines.md). */
#ifndef UA_SAMPLE_BASELINES_ALEATORIC_H
#define UA_SAMPLE_BASELINES_ALEATORIC_H

#include "sample/method.h"

/* In a late step, before x moves. Sets the state's u_variance, adds its share to the variance, and
 * sets the state's au_guidance if there is any. */
void ua_aleatoric_update(ua_recorder *recorder, const ua_method *method, const ua_flow_state *state,
                         ua_step_plan step);

#endif
