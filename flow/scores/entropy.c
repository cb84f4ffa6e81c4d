/* The entropy of a diagonal Gaussian over a sample's features: GenUnc's score. */
#include <math.h>

#include "flow/score.h"

#define FLOOR 1e-3 /* GenUnc adds it to each variance */

static double of_feature(double variance)
{
    return (log(2 * M_PI * (variance + FLOOR)) + 1) / 2;
}

const ua_score_rule ua_entropy_score = {.of_feature = of_feature};
