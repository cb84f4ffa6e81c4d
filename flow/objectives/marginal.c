/* Beta-NLL of u_hat. Without labels, its squared error is the mean of cufm's given x_t and the
 * batch, so it has the same minimum with less gradient noise. With labels, its u_hat keeps to one
 * label (docs/method.md). */
#include "flow/objective.h"

static ua_tensor loss(ua_graph *g, ua_loss_inputs in)
{
    return ua_beta_nll(g, ua_squared_error(g, in.u, in.u_hat), in.log_sigma, in.beta);
}

const ua_objective ua_marginal = {loss, .trains_sigma = true, .u_hat = UA_U_HAT_OF_SAME_CONDITION};
