/* The variance of each value over a few draws, on the host, by Welford's update. */
#ifndef UA_SAMPLE_BASELINES_WELFORD_H
#define UA_SAMPLE_BASELINES_WELFORD_H

#include "core/arena.h"

typedef struct {
    int64_t count, draws;
    double *mean, *squares; /* [count] */
} ua_welford;

static inline ua_welford ua_welford_create(ua_arena *arena, int64_t count)
{
    return (ua_welford){count, 0, UA_NEW(arena, double, count), UA_NEW(arena, double, count)};
}

/* Draw 0 starts anew. */
static inline void ua_welford_add(ua_welford *s, int64_t draw, const float *values)
{
    s->draws = draw + 1;
    for (int64_t i = 0; i < s->count; i++) {
        const double value = (double)values[i], before = draw > 0 ? s->mean[i] : value;
        s->mean[i] = before + (value - before) / (double)s->draws;
        s->squares[i] = draw > 0 ? s->squares[i] + (value - before) * (value - s->mean[i]) : 0;
    }
}

/* Its divisor is the number of draws, as in GenUnc. */
static inline double ua_welford_variance(const ua_welford *s, int64_t i)
{
    return s->squares[i] / (double)s->draws;
}

#endif
