/* What the files of simd/ offer each other. */
#ifndef UA_KERNELS_CPU_SIMD_SIMD_H
#define UA_KERNELS_CPU_SIMD_SIMD_H

#include "kernels/cpu/cpu.h"
#include "kernels/cpu/simd/maths.h"

#define UA_CPU_ENTRIES(X) UA_PLANNING_ENTRIES(X) UA_LAYER_KERNELS(X) UA_METHOD_KERNELS(X)
#define UA_CPU_DECLARE(name, arguments) ua_##name##_entry ISA(ua_cpu_##name);
UA_CPU_ENTRIES(UA_CPU_DECLARE)

INLINE const void *args_of(const void *job)
{
    return ((const ua_cpu_job *)job)->args;
}

INLINE float *scratch_of(const void *job, int thread)
{
    return ua_cpu_scratch(((const ua_cpu_job *)job)->cpu, thread);
}

/* Flat arrays are shared out in runs of RUN elements; these are the elements of some runs. */
enum { RUN = 1024 };
INLINE ua_range elements_of(ua_range runs, int64_t count)
{
    return (ua_range){runs.begin * RUN, ua_imin(runs.end * RUN, count)};
}

/* A block of a pointwise kernel's input, which a GEMM may still hold in its cache. */
typedef struct {
    ua_array z; /* its first element */
    int64_t row_stride, component_stride;
    ua_range rows, cols;
} ua_block;

/* Applies `pointwise` to that block, reading block->z in place of pointwise->x. */
void ISA(ua_finish_block)(const ua_pointwise_args *pointwise, const ua_block *block);

/* to[c, r] = from[r, c]. Rows of `to` are zero-filled up to a multiple of WIDTH if `padded`. */
void ISA(ua_transpose)(ua_array to, int64_t to_stride, ua_array from, int64_t from_stride,
                       int64_t rows, int64_t cols, bool padded);

#endif
