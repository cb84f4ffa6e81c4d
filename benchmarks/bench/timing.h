/* Timings of sampling and training, taken from the same compiled programs that do the real work. */
#ifndef UA_BENCHMARKS_BENCH_TIMING_H
#define UA_BENCHMARKS_BENCH_TIMING_H

#include "benchmarks/bench/workload.h"

enum { UA_MAX_ROUNDS = 1000, UA_MAX_PROFILED_OPS = 48 };

/* One kind of op within a round. Bytes are the least that it must move. */
typedef struct {
    const char *name;
    int64_t calls;
    double seconds, flops, bytes;
} ua_op_profile;

typedef struct {
    int rounds;
    double seconds[UA_MAX_ROUNDS], median;
    int op_count;
    ua_op_profile ops[UA_MAX_PROFILED_OPS]; /* slowest first */
} ua_timing;

/* Of a workload that has been started: one round to warm up, then `rounds` that count. */
ua_status ua_time_rounds(const ua_context *context, ua_workload *workload, int rounds,
                         ua_timing *timing, ua_error *error);
/* After that: runs the networks' programs again, one call at a time, and the optimiser. */
ua_status ua_profile_ops(const ua_workload *workload, ua_timing *timing, ua_error *error);

/* On the CPU, the most that the whole process has held. On a GPU, the planned pool. */
int64_t ua_peak_bytes(const ua_workload *workload);

/* FLOP/s of one large GEMM: what the device can do at best. */
ua_status ua_time_gemm(ua_compute compute, double *rate, ua_error *error);

#endif
