/* exp, log, sin and cos on vectors, to a few units in the last place; and with them the shared
 * formulas. Each reduces its argument to a short interval and sums a Taylor series there. */
#ifndef UA_KERNELS_CPU_SIMD_MATHS_H
#define UA_KERNELS_CPU_SIMD_MATHS_H

#include "kernels/cpu/simd/vector.h"

/* Adding it to |x| < 2^22 leaves the nearest integer in the low bits. */
#define ROUNDER 0x1.8p23F

/* ln 2 in two parts; the first has so few bits that its small multiples are exact. */
#define LN2_HIGH 0x1.62ep-1F
#define LN2_LOW 3.19461849e-5F

INLINE vec absolute(vec x)
{
    return (vec)((uvec)x & 0x7fffffffU);
}

/* x = n ln 2 + r, with |r| <= ln 2 / 2. Zero below -88. */
INLINE vec exponential(vec x)
{
    x = larger(splat(-88.0F), x);
#ifndef UA_ISA_AVX512
    x = smaller(splat(89.0F), x);
#endif
    vec n = (x * (float)M_LOG2E + ROUNDER) - ROUNDER;
    vec r = (x - n * LN2_HIGH) - n * LN2_LOW;
    vec series = (1.0F / 120) + r * (1.0F / 720);
    series = 0.5F + r * ((1.0F / 6) + r * ((1.0F / 24) + r * series));
    return times_power_of_two(1.0F + r * (1.0F + r * series), n);
}

/* x = m 2^n with m near 1, and ln m = 2 atanh((m - 1) / (m + 1)). For normal, positive x. */
INLINE vec logarithm(vec x)
{
    ivec n = ((ivec)x - (ivec)splat((float)M_SQRT1_2)) >> 23;
    vec m = (vec)((ivec)x - n * (1 << 23)), s = (m - 1.0F) / (m + 1.0F), z = s * s;
    vec series = 2.0F + z * ((2.0F / 3) + z * ((2.0F / 5) + z * ((2.0F / 7) + z * (2.0F / 9))));
    return __builtin_convertvector(n, vec) * (float)M_LN2 + s * series;
}

typedef struct {
    vec cos, sin;
} cos_and_sin;

/* x = n pi / 2 + r, with pi / 2 in three parts whose first two have 11 bits. For |x| < 10^4. */
INLINE cos_and_sin turn(vec x)
{
    vec shifted = x * (float)M_2_PI + ROUNDER, n = shifted - ROUNDER;
    vec r = ((x - n * 0x1.92p0F) - n * 0x1.fb4p-12F) - n * 7.54978995e-8F, z = r * r;
    vec odd = (1.0F / 120) + z * ((-1.0F / 5040) + z * (1.0F / 362880));
    vec even = (1.0F / 24) + z * ((-1.0F / 720) + z * (1.0F / 40320));
    odd = r + r * z * ((-1.0F / 6) + z * odd);
    even = 1.0F + z * (-0.5F + z * even);
    uvec quadrant = (uvec)shifted;
    ivec swapped = (ivec)(quadrant & 1U) != 0;
    return (cos_and_sin){(vec)((uvec)choose(swapped, odd, even) ^ (((quadrant + 1U) & 2U) << 30)),
                         (vec)((uvec)choose(swapped, even, odd) ^ ((quadrant & 2U) << 30))};
}

typedef vec ua_real;
#define UA_FORMULA INLINE
#define ua_splat splat
#define ua_exp exponential
#define ua_sqrt square_root
#define ua_abs absolute
#define ua_reciprocal reciprocal
#define ua_if_less if_less
#include "kernels/formulas.h"

#endif
