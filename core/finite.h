/* Finding values that overflowed. */
#ifndef UA_CORE_FINITE_H
#define UA_CORE_FINITE_H

#include <float.h>
#include <math.h>

#include "core/base.h"

/* The index of the first infinity or NaN, or -1. */
static inline int64_t ua_first_not_finite(const float *values, int64_t count)
{
    int found = 0; /* first without a branch, so in vectors */
#pragma omp simd reduction(| : found)
    for (int64_t i = 0; i < count; i++)
        found |= !(fabsf(values[i]) <= FLT_MAX);
    for (int64_t i = 0; found && i < count; i++)
        if (!isfinite(values[i]))
            return i;
    return -1;
}

#endif
