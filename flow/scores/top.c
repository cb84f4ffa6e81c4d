/* The mean of a sample's largest variances: the paper's score for images. */
#include "flow/score.h"

static void of_batch(ua_recorder *recorder, const ua_flow_state *state, double share)
{
    const int64_t top = ua_share_of(share, ua_shape_count(ua_shape_item(recorder->field.shape)));
    ua_sum_largest(recorder, state->score, state->v.variance, top, 1 / (double)top, (ua_slot){0});
}

const ua_score_rule ua_top_score = {.of_batch = of_batch};
