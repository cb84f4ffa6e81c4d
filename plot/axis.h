/* What the sources behind plot.h share: an axis fitted to its data, with its ticks. */
#ifndef UA_PLOT_AXIS_H
#define UA_PLOT_AXIS_H

#include "core/text.h"
#include "plot/plot.h"

enum { UA_MAX_TICKS = 24 };

typedef struct {
    bool log;
    double low, high; /* of the values, or of their base-10 logarithms */
    int count;
    double ticks[UA_MAX_TICKS];
} ua_ruler;

ua_ruler ua_ruler_fit(const ua_panel *panel, bool vertical);
/* 0 at the low end and 1 at the high one. NaN for a value that cannot be shown. */
double ua_ruler_fraction(const ua_ruler *ruler, double value);

static inline double ua_series_x(const ua_series *series, int64_t i)
{
    return series->x ? series->x[i] : (double)i;
}

#endif
