/* The colour map for uncertainty: from near black through violet, red and orange to pale yellow. */
#ifndef UA_PLOT_COLOURS_H
#define UA_PLOT_COLOURS_H

#include <math.h>

#include "core/base.h"

typedef struct {
    uint8_t red, green, blue; /* sRGB */
} ua_colour;

/* A pixel's value in [-1, 1] as the nearest byte. One beyond an end takes that end's. */
static inline uint8_t ua_byte_of(float value)
{
    return (uint8_t)lround(fmin(fmax(((double)value + 1) * 127.5, 0), 255));
}

/* Values from `low` to `high`, and the colours that stand for them. */
typedef struct {
    double low, high;
    ua_colour colours[256];
} ua_scale;

/* Spans the 1st to the 99.5th percentile of `values`, which it reorders, so that outliers do not
 * wash out the rest. It uses the map from `darkest` to `lightest`, within 0 to 1. */
ua_scale ua_scale_fit(float *values, int64_t count, double darkest, double lightest);
/* A value beyond an end takes that end's colour. */
ua_colour ua_scale_colour(const ua_scale *scale, double value);

#endif
