/* Uncertainty without a log sigma head. By Tweedie's formula, the variance of the conditional
 * velocity given x_t is
 *
 *     sigma^2 = (1 + (1 - t) diag J) / t,    J = du / dx,
 *
 * and r * J r estimates diag J for a Rademacher vector r. */
#ifndef UA_FLOW_TWEEDIE_H
#define UA_FLOW_TWEEDIE_H

#include "flow/variance.h"

/* The formula is singular at 0, and magnifies a noise predictor's errors by 1 / t^2. So it is used
 * only from this time on. */
#define UA_TWEEDIE_START 0.1

/* The paper's rule with that sigma, in place of ua_begin_ and ua_finish_variance_update. One J r
 * gives both sigma^2, which is left in state->u_variance, and the covariance V diag J. */
unsigned ua_begin_tweedie_update(const ua_variance_update *update);
void ua_finish_tweedie_update(const ua_variance_update *update);

#endif
