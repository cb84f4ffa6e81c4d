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

/* With Tweedie's sigma, f = -M^2 for M = (1 + (1 - t) r^T J r / n) / t, which estimates the mean of
 * sigma^2 over a sample's n elements. The gradient of r^T J r is the derivative of J^T r along r,
 * so a difference of two VJPs gives it. */
typedef struct {
    ua_tensor offset; /* (1 - t) r */
    ua_tensor vjp;    /* J^T r at x */
    ua_tensor nearby; /* the same at x + UA_TWEEDIE_GAP offset */
} ua_tweedie_vjps;
/* A hundredth of the noise in x_t: small beside the field's features, and large beside f32's
 * rounding. The difference's leading error is odd in r, and so has a mean of 0. */
#define UA_TWEEDIE_GAP 0.01F
/* t^2 grad_x f */
ua_tensor ua_tweedie_ucg_gradient(ua_graph *g, ua_tweedie_vjps of);

#endif
