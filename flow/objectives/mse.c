/* Plain conditional flow matching. */
#include "flow/objective.h"

static ua_tensor loss(ua_graph *g, ua_loss_inputs in)
{
    return ua_squared_error(g, in.u, in.u_c);
}

const ua_objective ua_mse = {.loss = loss};
