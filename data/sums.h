/* The mean, the deviation and the range of values that come one at a time. */
#ifndef UA_DATA_SUMS_H
#define UA_DATA_SUMS_H

#include <math.h>

/* Zeroed, it is empty. The sums are taken about the first value, so that they do not cancel. */
typedef struct {
    double count, first, sum, squares, least, most;
} ua_sums;

static inline void ua_sums_add(ua_sums *t, double value)
{
    if (t->count++ == 0)
        t->first = t->least = t->most = value;
    const double step = value - t->first;
    t->sum += step;
    t->squares += step * step;
    t->least = value < t->least ? value : t->least;
    t->most = value > t->most ? value : t->most;
}

static inline double ua_sums_mean(const ua_sums *t)
{
    return t->first + t->sum / t->count;
}

static inline double ua_sums_deviation(const ua_sums *t)
{
    const double mean = t->sum / t->count;
    return sqrt(fmax(t->squares / t->count - mean * mean, 0));
}

#endif
