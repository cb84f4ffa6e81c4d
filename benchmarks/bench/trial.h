/* A few steps of training and of sampling on made-up data, all in memory. Two devices that work
 * give nearly the same numbers. */
#ifndef UA_BENCHMARKS_BENCH_TRIAL_H
#define UA_BENCHMARKS_BENCH_TRIAL_H

#include "autodiff/runtime/engine.h"
#include "nn/spec.h"

/* The relative L2 errors of one device against another. */
typedef struct {
    double losses, weights, samples, variances;
} ua_trial_errors;

ua_status ua_trial_compare(ua_compute tested, ua_compute trusted, ua_network_kind network,
                           ua_trial_errors *errors, ua_error *error);

#endif
