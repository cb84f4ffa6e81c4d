#include "flow/variance.h"

UA_DEFINE_REGISTRY(UA_VARIANCE_RULES, ua_variance_rule, ua_variance_rules, ua_variance_rule_names);
const char *const ua_covariance_names[] = {"jvp", "none", "mc", NULL};
