/* One GEMM or convolution of oneDNN, ready to run. Hides the differences between oneDNN 2 and 3. */
#ifndef UA_KERNELS_CPU_ONEDNN_PRIMITIVE_H
#define UA_KERNELS_CPU_ONEDNN_PRIMITIVE_H

#include <dnnl.h>

#include "kernels/layers.h"

/* All that decides a primitive. It has no padding, so memcmp compares two. */
typedef struct {
    int64_t convolution; /* else a GEMM */
    int64_t m, n, k, a_transposed, b_transposed;
    int64_t pass, batch, in[3], out[3], kernel[2], stride, pad[2]; /* images: channels, h, w */
    int64_t read_type, written_type;
    int64_t packed, bias;
} ua_dnnl_problem;

/* "Input" and "output" are a matmul's a and c, or a convolution's x and y in every pass. */
enum {
    UA_DNNL_INPUT,
    UA_DNNL_WEIGHTS,
    UA_DNNL_OUTPUT,
    UA_DNNL_BIAS,
    UA_DNNL_SCRATCH,
    UA_DNNL_ROLES
};

typedef struct {
    dnnl_primitive_t compute; /* NULL if oneDNN has only its reference loop for the problem */
    dnnl_exec_arg_t arguments[UA_DNNL_ROLES];
    /* From f32 weights to the layout that `compute` reads; the reverse for a weights' gradient. */
    dnnl_primitive_t reorder;
    dnnl_memory_t plain_weights;
    int64_t weights_bytes, scratch_bytes;
} ua_dnnl_primitive;

/* Fills a zeroed primitive, which must be destroyed even after a failure. */
dnnl_status_t ua_dnnl_create(dnnl_engine_t engine, const ua_dnnl_problem *problem,
                             ua_dnnl_primitive *primitive);
void ua_dnnl_destroy(ua_dnnl_primitive *primitive);
bool ua_dnnl_same_layout(const ua_dnnl_primitive *a, const ua_dnnl_primitive *b);

dnnl_status_t ua_dnnl_run(const ua_dnnl_primitive *primitive, dnnl_stream_t stream,
                          void *const data[UA_DNNL_ROLES]);
dnnl_status_t ua_dnnl_reorder(const ua_dnnl_primitive *primitive, dnnl_stream_t stream, void *plain,
                              void *packed, bool to_plain);

#endif
