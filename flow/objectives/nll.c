/* Beta-NLL of the conditional velocity: the paper's ablation without the correction. */
#include "flow/objective.h"

static ua_tensor loss(ua_graph *g, ua_loss_inputs in)
{
    return ua_beta_nll(g, ua_squared_error(g, in.u, in.u_c), in.log_sigma, in.beta);
}

const ua_objective ua_nll = {loss, .trains_sigma = true};
