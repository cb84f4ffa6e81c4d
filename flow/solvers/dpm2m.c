/* DPM-Solver++(2M) (Lu et al., 2022), of order 2 with one network call a step. Its first-order part
 * is Euler's step. The rest extrapolates the predicted data linearly in log(t / (1 - t)). */
#include <math.h>

#include "flow/solver.h"

static double log_snr(double t)
{
    return log(t / (1 - t));
}

/* The log-SNR is infinite at 0 and 1. So the step after one from 0 is Euler's, which is the
 * formula's limit; and so is the step to 1, as in diffusers. */
static double extrapolation(double before, double t, double next_t)
{
    if (before <= 0 || next_t >= 1)
        return 0;
    const double ratio = (log_snr(next_t) - log_snr(t)) / (log_snr(t) - log_snr(before));
    return (next_t - t) / (1 - t) * ratio / 2;
}

const ua_solver ua_dpm2m = {.stages = 1, .b = {1}, .multistep = extrapolation};
