/* The straight line from noise to data: the optimal-transport path of Lipman et al. (2023). */
#include "flow/path.h"

static ua_path_point at(const ua_beta_schedule *betas, double t)
{
    (void)betas;
    return (ua_path_point){.alpha = t, .beta = 1 - t, .d_alpha = 1, .d_beta = -1};
}

const ua_path ua_linear_path = {.at = at};
