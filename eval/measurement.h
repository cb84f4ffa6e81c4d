/* A measured number and its standard error, which comes from half-sampling: a mean over a random
 * half of n items varies about the whole's as the whole's varies about the truth. */
#ifndef UA_EVAL_MEASUREMENT_H
#define UA_EVAL_MEASUREMENT_H

#include <math.h>

#include "io/json.h"

enum { UA_MAX_RESAMPLES = 256 };

/* Either is NaN where it was not measured. A 95% interval is value +- 1.96 standard_error. */
typedef struct {
    double value, standard_error;
} ua_measurement;
#define UA_NOT_MEASURED ((ua_measurement){(double)NAN, (double)NAN})

/* Whether item `index` of `count` is in half number `half`. */
bool ua_in_half(uint64_t seed, int64_t half, int64_t count, int64_t index);

/* values[0] is the whole's, and values[1 .. resamples] are the halves'. */
ua_measurement ua_measurement_of(const double *values, int64_t resamples);

/* Sets `key`, and `key`_error if there is one. A NaN is null. */
bool ua_measurement_put(json_t *object, const char *key, ua_measurement measurement);

#endif
