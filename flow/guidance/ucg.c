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

ua_tensor ua_tweedie_ucg_gradient(ua_graph *g, ua_tweedie_vjps of)
{
    const ua_shape shape = ua_shape_of(of.offset);
    const int64_t batch = shape.dim[0];
    const float n = (float)ua_shape_count(ua_shape_item(shape));
    ua_tensor trace = ua_sum(g, of.vjp, of.offset, batch, UA_SHAPE(batch));
    ua_tensor mean = ua_activation_of(g, ua_affine(g, trace, 1 / n, 1), UA_ACT_RELU); /* t M */
    return ua_scale_rows(g, ua_subtract(g, of.nearby, of.vjp),
                         ua_affine(g, mean, -2 / (n * UA_TWEEDIE_GAP), 0));
}
