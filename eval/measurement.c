#include "eval/measurement.h"

#include <math.h>

#include "core/random.h"

enum { FIRST_HALF_EPOCH = 1000 }; /* lower epochs are left to the callers' own shuffles */

bool ua_in_half(uint64_t seed, int64_t half, int64_t count, int64_t index)
{
    return ua_shuffled(seed, (uint32_t)(FIRST_HALF_EPOCH + half), count, index) < count / 2;
}

/* About the halves' own mean: recall, for one, is not the same at half the count. */
ua_measurement ua_measurement_of(const double *values, int64_t resamples)
{
    double mean = 0, squares = 0;
    for (int64_t i = 1; i <= resamples; i++)
        mean += values[i] / (double)resamples;
    for (int64_t i = 1; i <= resamples; i++)
        squares += (values[i] - mean) * (values[i] - mean);
    return (ua_measurement){values[0],
                            resamples > 1 ? sqrt(squares / (double)(resamples - 1)) : (double)NAN};
}

bool ua_measurement_put(json_t *object, const char *key, ua_measurement measurement)
{
    char error_key[64];
    snprintf(error_key, sizeof error_key, "%s_error", key);
    return ua_json_put(object, key, ua_json_real(measurement.value)) &&
           (!isfinite(measurement.standard_error) ||
            ua_json_put(object, error_key, json_real(measurement.standard_error)));
}
