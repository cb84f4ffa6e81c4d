/* The terms that objectives are built from. */
#include "flow/objective.h"

ua_tensor ua_squared_error(ua_graph *g, ua_tensor a, ua_tensor b)
{
    ua_tensor error = ua_subtract(g, a, b);
    return ua_multiply(g, error, error);
}

ua_tensor ua_beta_nll(ua_graph *g, ua_tensor m, ua_tensor log_sigma, float beta)
{
    ua_tensor weight = ua_stop_gradient(g, ua_exp_of(g, ua_affine(g, log_sigma, 2 * beta, 0)));
    ua_tensor precision = ua_exp_of(g, ua_affine(g, log_sigma, -2, 0));
    ua_tensor nll = ua_add(g, ua_affine(g, ua_multiply(g, m, precision), 0.5F, 0), log_sigma);
    return ua_multiply(g, weight, nll);
}
