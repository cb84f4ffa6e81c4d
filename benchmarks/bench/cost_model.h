/* A device that computes nothing, and counts what the CUDA back end would launch in its place.
 * Its memory is addresses alone. It knows the kernels of a DiT and the MLPs, and refuses to plan a
 * convolution. tests/emulation/test_cost_model.c holds its launches against the back end's own. */
#ifndef UA_BENCHMARKS_BENCH_COST_MODEL_H
#define UA_BENCHMARKS_BENCH_COST_MODEL_H

#include "benchmarks/bench/roofline.h"
#include "kernels/device.h"

typedef enum {
    UA_TALLY_PRODUCTS,
    UA_TALLY_EPILOGUES, /* those that cuBLASLt cannot do */
    UA_TALLY_BIAS_GRADIENTS,
    UA_TALLY_ATTENTION,
    UA_TALLY_NORMS, /* with the gates and residual sums that they take in */
    UA_TALLY_POINTWISE,
    UA_TALLY_SUMS,
    UA_TALLY_LAYOUT, /* embeddings too */
    UA_TALLY_METHOD, /* the solver, the variance, the targets and the loss */
    UA_TALLY_OPTIMISER,
    UA_TALLY_WEIGHT_CASTS, /* of biases too */
    UA_TALLY_COPIES,       /* within the device; they are no kernels */
    UA_TALLY_KINDS
} ua_tally_kind;
extern const char *const ua_tally_names[UA_TALLY_KINDS];

/* A launch's bytes are those of its operands, each read or written once. */
typedef struct {
    ua_cost of[UA_TALLY_KINDS];
} ua_tally;

/* The GPU's capability decides what cuBLASLt fuses, and its multiprocessors whether a long sum
 * takes a second launch. */
ua_status ua_tally_device_create(const ua_gpu_sheet *gpu, bool tf32, ua_device **device,
                                 ua_error *error);
/* What has been queued since the last call. */
ua_tally ua_tally_take(ua_device *device);
ua_cost ua_tally_total(const ua_tally *tally);

#endif
