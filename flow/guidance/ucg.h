/* U-CG (eq:uncertainty_classifier_guidance) adds b_t w grad_x f(sigma^2) to the velocity, for the
 * guided sigma. */
#ifndef UA_FLOW_GUIDANCE_UCG_H
#define UA_FLOW_GUIDANCE_UCG_H

#include "flow/guidance.h"

extern const char *const ua_ucg_function_names[];

/* b_t w, with b_t = (1 - t) / t. That is unbounded at t = 0, so the weight is 0 there. */
double ua_ucg_weight(double t, double w);
/* grad_x f, given the branches' log sigma and what guidance made of them. */
ua_tensor ua_ucg_gradient(ua_graph *g, ua_tensor x, ua_tensor log_sigma, ua_guided_tensors guided);

#endif
