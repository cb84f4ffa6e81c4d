/* Isotonic regression: the least-squares fit among non-decreasing functions. */
#ifndef UA_EVAL_CALIBRATION_ISOTONIC_H
#define UA_EVAL_CALIBRATION_ISOTONIC_H

#include "core/error.h"

typedef struct {
    float x, y;
} ua_knot;

/* Replaces the points by the function's knots, in order: both ends of each level run. */
ua_status ua_isotonic_regress(ua_knot *points, int64_t count, int64_t *knots, ua_error *error);

#endif
