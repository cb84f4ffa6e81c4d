/* The network gives dx/dt in its own time. If that runs backwards, u(x, t) = -net(x, 1 - t). */
#include "autodiff/ops/ops.h"
#include "flow/prediction.h"

static ua_velocity to_velocity(ua_graph *g, const ua_parameterisation *p, ua_field_inputs at,
                               ua_velocity output)
{
    (void)at;
    if (p->reverse_time)
        output.u = ua_affine(g, output.u, -1, 0);
    return output;
}

const ua_prediction ua_velocity_prediction = {to_velocity};
