/* The variance-preserving diffusion of Song et al. (2021). With s = 1 - t, its rate rises from 0.1
 * to 20, and alpha = exp(-1/2 the rate's integral up to s). */
#include <math.h>

#include "flow/path.h"

/* d_beta is unbounded at s = 0, so the path ends just before. */
static ua_path_point at(const ua_beta_schedule *betas, double t)
{
    (void)betas;
    const double least = 0.1, most = 20, s = fmax(1 - t, 1e-5), rate = least + s * (most - least);
    const double integral = s * (least + rate) / 2;
    const double alpha = exp(-integral / 2), beta = sqrt(-expm1(-integral));
    const double d_alpha = alpha * rate / 2;
    return (ua_path_point){alpha, beta, d_alpha, .d_beta = -alpha * d_alpha / beta};
}

const ua_path ua_vp_path = {.at = at};
