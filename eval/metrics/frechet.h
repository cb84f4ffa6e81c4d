/* The Frechet distance between Gaussians, squared, as FID is reported:
 *
 *     |m - m_r|^2 + tr S + tr S_r - 2 tr (S S_r)^1/2
 *
 * With S_r = L L^T, the last trace is the sum of the roots of the eigenvalues of L^T S L, which is
 * symmetric. Either covariance may be singular. */
#ifndef UA_EVAL_METRICS_FRECHET_H
#define UA_EVAL_METRICS_FRECHET_H

#include "eval/metrics/moments.h"

typedef struct ua_frechet ua_frechet;

/* Factors the reference once, and keeps no pointer to it. Refuses a matrix that is no covariance.
 */
ua_status ua_frechet_create(const ua_gaussian *reference, ua_frechet **frechet, ua_error *error);
void ua_frechet_destroy(ua_frechet *frechet);

/* The vectors that a Gaussian was fitted to. */
typedef struct {
    ua_vectors vectors;
    const bool *chosen;
    /* Out, [vectors.count]. If the chosen are given other weights, the distance changes, to first
     * order, as the weighted mean of these does. */
    double *values;
} ua_influence;

/* `influence` is optional, and about triples the work. */
ua_status ua_frechet_distance(ua_frechet *frechet, const ua_gaussian *gaussian,
                              const ua_influence *influence, double *distance, ua_error *error);

/* The same distance for 2 to `size` chosen vectors, from their Gram matrix, which is then the
 * smaller one. `scratch` is overwritten. */
ua_status ua_frechet_of_few(ua_frechet *frechet, ua_vectors vectors, const bool *chosen,
                            const ua_gaussian *scratch, double *distance, ua_error *error);

#endif
