/* Winograd's F(4 x 4, 3 x 3) (Lavin and Gray, 2016). A 4 x 4 tile of the output is
 *
 *     y = A^T [sum over channels of (G g G^T) . (B^T d B)] A,
 *
 * for the 6 x 6 input d around it and the taps g: 36 multiplications in place of 144. The matrices
 * interpolate at 0, +-a, +-b and infinity. Below, each is applied along one axis. */
#ifndef UA_KERNELS_CPU_CONV_WINOGRAD_H
#define UA_KERNELS_CPU_CONV_WINOGRAD_H

#include "kernels/cpu/simd/simd.h"

/* For what ua_suits_winograd accepts. The weights are read as they are stored, and a gradient is
 * left as [out, tap, in]. */
void ISA(ua_winograd_plan)(ua_device *device, const ua_conv_args *args);
void ISA(ua_winograd)(ua_device *device, const ua_conv_args *args);

enum { SIDE = 4, POINTS = 6, PLANES = POINTS * POINTS, TAPS = 9 };

/* Points near 1 in size round several times less than the usual 1 and 2. */
#define POINT_A 0.625F
#define POINT_B 1.5F
#define A2 (POINT_A * POINT_A)
#define B2 (POINT_B * POINT_B)
/* One over the product of a point's distances to the others. */
#define OVER_0 (1 / (A2 * B2))
#define OVER_A (1 / (2 * A2 * (A2 - B2)))
#define OVER_B (1 / (2 * B2 * (B2 - A2)))

/* B^T */
INLINE void input_to_points(const vec d[POINTS], vec at[POINTS])
{
    const vec even_a = d[4] - B2 * d[2], odd_a = d[3] - B2 * d[1];
    const vec even_b = d[4] - A2 * d[2], odd_b = d[3] - A2 * d[1];
    at[0] = even_a - A2 * (d[2] - B2 * d[0]);
    at[1] = even_a + POINT_A * odd_a;
    at[2] = even_a - POINT_A * odd_a;
    at[3] = even_b + POINT_B * odd_b;
    at[4] = even_b - POINT_B * odd_b;
    at[5] = (d[5] - B2 * d[3]) - A2 * odd_a;
}

/* G */
INLINE void taps_to_points(const vec g[3], vec at[POINTS])
{
    const vec even_a = OVER_A * g[0] + OVER_A * A2 * g[2],
              even_b = OVER_B * g[0] + OVER_B * B2 * g[2];
    at[0] = OVER_0 * g[0];
    at[1] = even_a + OVER_A * POINT_A * g[1];
    at[2] = even_a - OVER_A * POINT_A * g[1];
    at[3] = even_b + OVER_B * POINT_B * g[1];
    at[4] = even_b - OVER_B * POINT_B * g[1];
    at[5] = g[2];
}

/* A^T */
INLINE void points_to_output(const vec m[POINTS], vec y[SIDE])
{
    const vec even_a = m[1] + m[2], odd_a = m[1] - m[2], even_b = m[3] + m[4], odd_b = m[3] - m[4];
    y[0] = m[0] + even_a + even_b;
    y[1] = POINT_A * odd_a + POINT_B * odd_b;
    y[2] = A2 * even_a + B2 * even_b;
    y[3] = m[5] + A2 * POINT_A * odd_a + B2 * POINT_B * odd_b;
}

/* The weights' gradient is G^T [sum over tiles of (A dy A^T) . (B^T d B)] G. This is A, */
INLINE void output_to_points(const vec y[SIDE], vec at[POINTS])
{
    const vec even_a = y[0] + A2 * y[2], odd_a = y[1] + A2 * y[3];
    const vec even_b = y[0] + B2 * y[2], odd_b = y[1] + B2 * y[3];
    at[0] = y[0];
    at[1] = even_a + POINT_A * odd_a;
    at[2] = even_a - POINT_A * odd_a;
    at[3] = even_b + POINT_B * odd_b;
    at[4] = even_b - POINT_B * odd_b;
    at[5] = y[3];
}

/* and this is G^T. */
INLINE void points_to_taps(const vec m[POINTS], vec g[3])
{
    const vec even_a = m[1] + m[2], even_b = m[3] + m[4];
    g[0] = OVER_0 * m[0] + OVER_A * even_a + OVER_B * even_b;
    g[1] = OVER_A * POINT_A * (m[1] - m[2]) + OVER_B * POINT_B * (m[3] - m[4]);
    g[2] = m[5] + OVER_A * A2 * even_a + OVER_B * B2 * even_b;
}

#endif
