/* The reference that all norms share: some elements are normalised together. */
#ifndef UA_KERNELS_CONFORMANCE_NORM_SET_H
#define UA_KERNELS_CONFORMANCE_NORM_SET_H

#include "kernels/conformance/case.h"

/* Each array has `count` items. */
typedef struct {
    int64_t count;
    float eps;
    bool rms;       /* the mean is taken to be 0 */
    int64_t *index; /* for the caller: where each is, in one component of x */
    double *x, *moved;
    ua_bounded mean, rstd;
    ua_bounded *n; /* x, normalised */
    ua_bounded *d; /* a direction, and then the derivative of n along it */
} ua_norm_set;

ua_norm_set ua_case_norm_set(ua_case *c, int64_t count, float eps, bool rms);
/* Sets mean, rstd and n from x. */
void ua_norm_set_normalise(ua_norm_set *set);
/* After that, replaces d by the derivative of n along it. */
void ua_norm_set_differentiate(ua_case *c, ua_norm_set *set);

#endif
