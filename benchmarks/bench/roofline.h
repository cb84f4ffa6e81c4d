/* The least time that a GPU needs for some launches, calculated from its data sheet. */
#ifndef UA_BENCHMARKS_BENCH_ROOFLINE_H
#define UA_BENCHMARKS_BENCH_ROOFLINE_H

#include "core/base.h"

typedef enum { UA_UNIT_F32, UA_UNIT_TF32, UA_UNIT_BF16, UA_UNITS } ua_arithmetic_unit;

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

/* One launch takes the longer of its traffic's time and its products'. */
ua_cost ua_launch_cost(const ua_gpu_sheet *gpu, double bytes, double flops,
                       ua_arithmetic_unit unit);
void ua_cost_add(ua_cost *sum, ua_cost cost);

#endif
