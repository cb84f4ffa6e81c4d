/* V = (v + h J v)^2 + (h sigma)^2. It costs as much as the paper's rule, and cannot be negative. */
#include "flow/variance.h"

static void add_covariance(const ua_variance_update *update, ua_slot v, ua_slot jv)
{
    ua_recorder *recorder = update->recorder;
    ua_combine(recorder, v, recorder->field.tangents, UA_TERMS({1, v}, {update->step.span, jv}));
    ua_add_probe_mean(update, 1, v, v);
}

const ua_variance_rule ua_squared_rule = {add_covariance, .replaces_variance = true};
