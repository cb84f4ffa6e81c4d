#include "data/sine.h"

#include <math.h>

#include "core/normals.h"
#include "core/random.h"

enum { HALF = 50, TESTS = 1000 };
#define TIME_STEP 0.01
#define NOISE 0.01F

static void read_sequence(const ua_pairs *pairs, int64_t row, const ua_draw_key *given, ua_pair out)
{
    const bool is_test = pairs->rows > 0;
    const ua_draw_key key = is_test ? (ua_draw_key){.sample = (uint32_t)row, .stream = 1} : *given;
    const double amplitude = 0.5 + (double)ua_draw_uniform(key, UA_DRAW_DATA, 0);
    const double frequency = 0.5 + 1.5 * (double)ua_draw_uniform(key, UA_DRAW_DATA, 1);
    const double turn = 2 * M_PI * frequency * TIME_STEP, twice_cos = 2 * cos(turn);
    float noise[2 * HALF];
    ua_data_normals(key, UA_COUNT(noise), noise);
    double before = -amplitude * sin(turn), now = 0;
    for (int i = 0; i < 2 * HALF; i++) {
        if (i < HALF)
            out.values[i] = (float)now + NOISE * noise[i];
        else if (out.x)
            out.x[i - HALF] = (float)now + (is_test ? 0 : NOISE * noise[i]);
        const double next = twice_cos * now - before; /* sin(a + d) + sin(a - d) = 2 cos d sin a */
        before = now;
        now = next;
    }
}

ua_pairs ua_sine_generator(void)
{
    return (ua_pairs){.target = UA_SHAPE(1, HALF),
                      .condition.values = UA_SHAPE(1, HALF),
                      .read = read_sequence,
                      .rule = UA_SCALING_NONE};
}

ua_pairs ua_sine_tests(void)
{
    ua_pairs pairs = ua_sine_generator();
    pairs.rows = TESTS;
    return pairs;
}
