/* A roofline cost model: the least time that a GPU needs for some launches, from its data sheet. */
#ifndef UA_BENCHMARKS_BENCH_COST_MODEL_H
#define UA_BENCHMARKS_BENCH_COST_MODEL_H

#include "kernels/dry_run.h"

typedef struct {
    const char *name;
    int capability; /* 89 for 8.9 */
    int multiprocessors;
    double bytes_per_second, flops_per_second[UA_UNITS]; /* without sparsity */
} ua_gpu_sheet;

enum { UA_GPU_SHEETS = 2 };
extern const ua_gpu_sheet ua_gpu_sheets[UA_GPU_SHEETS];

typedef struct {
    int64_t launches;
    double bytes, flops, seconds;
} ua_cost;

typedef struct {
    ua_cost of[UA_LAUNCH_KINDS], total;
} ua_launch_counts;

extern const char *const ua_launch_kind_names[UA_LAUNCH_KINDS];

/* A launch takes the longer of two times: that of its memory traffic, and that of its FLOPs. */
void ua_count_launch(ua_launch_counts *counts, const ua_gpu_sheet *gpu, ua_launch_cost launch);

#endif
