/* The paper's loss (eq:cufm). Its correction u_hat^2 - u_c^2 takes the variance of u_c about the
 * marginal velocity out of sigma. */
#include "flow/objective.h"

static ua_tensor loss(ua_graph *g, ua_loss_inputs in)
{
    ua_tensor m = ua_squared_error(g, in.u, in.u_c);
    ua_tensor difference = ua_subtract(g, in.u_hat, in.u_c); /* factored, to keep its digits */
    m = ua_add(g, m, ua_multiply(g, difference, ua_add(g, in.u_hat, in.u_c)));
    return ua_beta_nll(g, m, in.log_sigma, in.beta);
}

const ua_objective ua_cufm = {loss, .trains_sigma = true, .u_hat = UA_U_HAT_OF_ALL};
