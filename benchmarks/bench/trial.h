/* A few steps of training and of sampling on made-up data, all in memory. Two devices that work
 * give nearly the same numbers. */
#ifndef UA_BENCHMARKS_BENCH_TRIAL_H
#define UA_BENCHMARKS_BENCH_TRIAL_H

#include "autodiff/runtime/engine.h"
#include "nn/spec.h"

typedef struct {
    const char *name;
    ua_network_kind network;
    ua_shape shape;
    const char *keys;     /* of the model */
    int64_t steps, batch; /* of training; sampling takes as many steps */
} ua_trial;

/* The small ones come first. The others have the paper's layers and its batch for one GPU, but one
 * block where the paper repeats it, since the CPU must keep up. */
enum { UA_SMALL_TRIALS = 3, UA_TRIALS = 5 };
extern const ua_trial ua_trials[UA_TRIALS];

/* The relative L2 errors of one device against another, and the most that rounding explains. */
typedef struct {
    double losses, gradients, weights, samples, variances;
    double tolerance;
} ua_trial_errors;

/* errors[UA_F32] and errors[UA_BF16] are those of `tested` in that precision, against f32 on a CPU
 * with the options `trusted`. `tf32` says whether `tested` was created with that option.
 * *steps_done counts up as the work goes on, for whoever watches for a hang. */
ua_status ua_trial_compare(const ua_trial *trial, ua_device *tested, bool tf32,
                           const ua_device_options *trusted, ua_trial_errors errors[2],
                           int *steps_done, ua_error *error);
bool ua_trial_passed(const ua_trial_errors *errors);
/* The tested side alone, for a dry run. */
ua_status ua_trial_run(const ua_trial *trial, ua_compute compute, ua_error *error);

/* The CPU at its plainest, so that even a CPU is not compared with itself. */
ua_device_options ua_plainest_cpu(void);

#endif
