/* A dry run of the CUDA back end: its own host code decides what to launch on a described GPU, and
 * each launch is reported instead of made. Every build has it, and it needs no GPU, driver or
 * NVIDIA library. */
#ifndef UA_KERNELS_DRY_RUN_H
#define UA_KERNELS_DRY_RUN_H

#include "kernels/device.h"

/* The rows of `uaflow bench plan`. */
typedef enum {
    UA_LAUNCH_GEMM,
    UA_LAUNCH_CONV,
    UA_LAUNCH_EPILOGUE, /* one that the library could not fuse */
    UA_LAUNCH_BIAS_GRAD,
    UA_LAUNCH_ATTENTION,
    UA_LAUNCH_LAYER_NORM, /* with the gates and residual sums that are fused into it */
    UA_LAUNCH_GROUP_NORM,
    UA_LAUNCH_POINTWISE,
    UA_LAUNCH_REDUCE, /* pooling too */
    UA_LAUNCH_LAYOUT, /* embeddings too */
    UA_LAUNCH_METHOD, /* the solver, the variance, the targets and the loss */
    UA_LAUNCH_OPTIMISER,
    UA_LAUNCH_WEIGHT_CAST, /* of biases too */
    UA_LAUNCH_COPY,        /* a memcpy or memset on the device, which is not a kernel */
    UA_LAUNCH_KINDS
} ua_launch_kind;

/* UA_UNIT_3XTF32 reaches f32's accuracy on tensor cores, with three TF32 operations for each. */
typedef enum {
    UA_UNIT_F32,
    UA_UNIT_TF32,
    UA_UNIT_3XTF32,
    UA_UNIT_BF16,
    UA_UNITS
} ua_arithmetic_unit;

typedef struct {
    ua_launch_kind kind;
    int64_t bytes; /* of its operands, each read or written once */
    double flops;  /* of its matmuls only */
    ua_arithmetic_unit unit;
} ua_launch_cost;

struct ua_conv_problem; /* cuda/cudnn.cuh */

typedef struct {
    int capability; /* 89 for 8.9 */
    int multiprocessors;
    bool tf32;
    void (*report)(void *context, ua_launch_cost cost);
    void *context;
    /* Optional: told of each problem that cuDNN would be asked to plan. */
    void (*note_convolution)(void *context, const struct ua_conv_problem *problem);
} ua_dry_run_options;

/* The device's memory is only addresses, so a download fails. It assumes that cuBLASLt and cuDNN
 * accept every problem, and do each in one launch. tests/cudnn/ checks that cuDNN does accept them.
 */
ua_status ua_dry_run_create(const ua_dry_run_options *options, ua_device **device, ua_error *error);

#endif
