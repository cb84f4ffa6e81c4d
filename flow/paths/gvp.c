/* SiT's generalised variance-preserving path (Ma et al., 2024): alpha = sin(pi t / 2) and
 * beta = cos(pi t / 2). */
#include <math.h>

#include "flow/path.h"

/* The cosine is taken as a sine, so that it is exactly 0 at t = 1. */
static ua_path_point at(const ua_beta_schedule *betas, double t)
{
    (void)betas;
    const double alpha = sin(M_PI_2 * t), beta = sin(M_PI_2 * (1 - t));
    return (ua_path_point){alpha, beta, .d_alpha = M_PI_2 * beta, .d_beta = -M_PI_2 * alpha};
}

const ua_path ua_gvp_path = {.at = at};
