/* The paper's rule (eq:variance_propagation, eq:cov_approx_jvp): V += (h sigma)^2 + 2 h v J v. */
#include "flow/variance.h"

static void add_covariance(const ua_variance_update *update, ua_slot v, ua_slot jv)
{
    ua_add_probe_mean(update, 2 * update->step.span, v, jv);
}

const ua_variance_rule ua_euler_rule = {add_covariance, .takes_mean_variance = true};
