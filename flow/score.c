#include "flow/score.h"

#include <math.h>

const ua_score_rule ua_unchosen_score = {0}; /* settling a method puts another in its place */
UA_DEFINE_REGISTRY(UA_SCORES, ua_score_rule, ua_scores, ua_score_names);

/* The nudge keeps 0.1 x 30 from being rounded up to 4. */
int64_t ua_share_of(double share, int64_t count)
{
    return (int64_t)ceil(share * (double)count * (1 - 1e-12));
}
