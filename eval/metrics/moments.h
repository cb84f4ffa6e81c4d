/* The mean and covariance of feature vectors, in double. */
#ifndef UA_EVAL_METRICS_MOMENTS_H
#define UA_EVAL_METRICS_MOMENTS_H

#include "core/arena.h"
#include "core/error.h"
#include "eval/metrics/distances.h"

typedef struct {
    int64_t size;
    double *mean;       /* [size] */
    double *covariance; /* [size, size], with the divisor count - 1 */
} ua_gaussian;

/* Zeroed, with the covariance right after the mean; check arena->failed. */
ua_gaussian ua_gaussian_new(ua_arena *arena, int64_t size);

/* Of the chosen vectors, or of all for NULL. Returns how many they are. */
int64_t ua_mean_of(ua_vectors vectors, const bool *chosen, double *mean);

/* Sums over the vectors chosen last, which a choice that includes them only adds to. */
typedef struct {
    ua_vectors vectors;
    bool *counted; /* [vectors.count] */
    int64_t count;
    double *centre, *sums, *outer_products, *block;
} ua_moments;

/* Check arena->failed. */
ua_moments ua_moments_new(ua_arena *arena, ua_vectors vectors);
/* `chosen` is [vectors.count], with at least two set; NULL chooses all. */
void ua_moments_of(ua_moments *moments, const bool *chosen, const ua_gaussian *result);

/* For all vectors, with no sums kept. */
ua_status ua_gaussian_fit(ua_vectors vectors, const ua_gaussian *result, ua_error *error);

#endif
