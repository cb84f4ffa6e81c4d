/* Squared distances between feature vectors. The device's f32 GEMM gives a lower bound on each
 * distance, and only pairs that it cannot rule out are measured, in double. So a result is that of
 * brute force in double, on any device. */
#ifndef UA_EVAL_METRICS_DISTANCES_H
#define UA_EVAL_METRICS_DISTANCES_H

#include "kernels/device.h"

enum { UA_MAX_FEATURES = 1 << 14, UA_MAX_LOADED = 512 };

/* [count, size] on the host, borrowed. */
typedef struct {
    const float *values;
    int64_t count, size;
} ua_vectors;

static inline const float *ua_vector(ua_vectors vectors, int64_t index)
{
    return vectors.values + index * vectors.size;
}

/* Up to `count` of them. */
static inline ua_vectors ua_vectors_from(ua_vectors vectors, int64_t first, int64_t count)
{
    return (ua_vectors){ua_vector(vectors, first), ua_imin(count, vectors.count - first),
                        vectors.size};
}

double ua_squared_distance(const float *a, const float *b, int64_t size);

typedef struct ua_bounds ua_bounds;

/* For vectors of `size`, against up to `columns` at once. Its memory is bounded. */
ua_status ua_bounds_create(ua_device *device, int64_t size, int64_t columns, ua_bounds **bounds,
                           ua_error *error);
void ua_bounds_destroy(ua_bounds *bounds);

/* Loads as many vectors from `first` on as fit, and returns how many. */
int64_t ua_bounds_load(ua_bounds *bounds, ua_vectors vectors, int64_t first);
/* *low is [loaded, columns.count], and lasts until the next call. */
ua_status ua_bounds_to(ua_bounds *bounds, ua_vectors columns, const float **low, ua_error *error);

#endif
