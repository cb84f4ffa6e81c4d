/* The statistics of one row, for the kernels that normalise rows. */
#ifndef UA_KERNELS_CPU_SIMD_ROW_NORM_H
#define UA_KERNELS_CPU_SIMD_ROW_NORM_H

#include "kernels/cpu/simd/simd.h"

typedef struct {
    float mean, rstd;
} row_stats;

/* What a norm subtracts from a row whose lanes add up to `sum`. */
INLINE float centre_of(vec sum, int64_t cols, bool rms)
{
    return rms ? 0 : sum_of(sum) / (float)cols;
}

/* Two passes over a row that the first brought into the L1: no cancellation. */
INLINE row_stats measure(ua_array x, int64_t cols, float eps, bool rms)
{
    vec sum = splat(0), squares = splat(0);
    for (int64_t i = 0; i < cols && !rms; i += WIDTH)
        sum += get(x, i, cols - i);
    float mean = centre_of(sum, cols, rms);
    for (int64_t i = 0; i < cols; i += WIDTH) {
        vec centred = first_lanes(get(x, i, cols - i) - mean, cols - i, 0);
        squares += centred * centred;
    }
    return (row_stats){mean, 1 / sqrtf(sum_of(squares) / (float)cols + eps)};
}

INLINE vec normalised(ua_array x, int64_t i, int64_t left, row_stats stats)
{
    return (get(x, i, left) - stats.mean) * stats.rstd;
}

#endif
