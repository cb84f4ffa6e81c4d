#include "flow/guidance/ucg.h"

#include "autodiff/transforms.h"

const char *const ua_ucg_function_names[] = {"mean_std", "mean_variance", "mean_quadratic", NULL};

double ua_ucg_weight(double t, double w)
{
    return t > 0 ? w * (1 - t) / t : 0;
}

ua_tensor ua_ucg_gradient(ua_graph *g, ua_tensor x, ua_tensor log_sigma, ua_guided_tensors guided)
{
    ua_tensor gradient;
    if (!guided.d_log_sigma)
        ua_graph_fail(g, "--ucg cannot be used with this guidance rule");
    ua_vjp(g, (ua_vjp_request){1, &log_sigma, &guided.d_log_sigma, 1, &x, UA_RECOMPUTE_NOTHING},
           &gradient);
    return gradient;
}
