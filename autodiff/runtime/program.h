/* A compiled graph: a list of kernel calls on planned buffers. Running it allocates nothing. */
#ifndef UA_AUTODIFF_RUNTIME_PROGRAM_H
#define UA_AUTODIFF_RUNTIME_PROGRAM_H

#include <stdio.h>

#include "autodiff/runtime/weights.h"

typedef struct {
    double layers;    /* linear and convolution layers: the paper's count */
    double attention; /* attention's own matmuls */
} ua_flops;

static inline double ua_all_flops(ua_flops flops)
{
    return flops.layers + flops.attention;
}

static inline ua_flops ua_add_flops(ua_flops sum, double times, ua_flops more)
{
    return (ua_flops){sum.layers + times * more.layers, sum.attention + times * more.attention};
}

/* The graph owns its memory. */
typedef struct {
    ua_graph *graph;
    ua_call *calls;
    ua_slot *packed; /* by call: where its packed weights are, if it has any */
    int count;
    int64_t activation_bytes;
    ua_flops flops;
} ua_program;

/* Fuses, chooses types, plans memory and prepares the kernels. The graph is changed on the way. */
ua_status ua_program_compile(ua_program *program, ua_graph *g, ua_device *device,
                             ua_weights *weights, ua_dtype precision, ua_error *error);
/* Once, after the pool is committed. */
void ua_program_bind(ua_program *program);

void ua_program_run(const ua_program *program);
/* Calls first .. end - 1 only. */
void ua_program_run_part(const ua_program *program, int first, int end);

/* How many calls must have run before these bytes are no longer read or written. */
int ua_program_done_with(const ua_program *program, ua_slot first, int64_t bytes);

ua_flops ua_call_flops(const ua_call *call);
/* The bytes of its inputs and outputs: the least that it must move. */
int64_t ua_call_bytes(const ua_call *call);

/* One call a line: op, scope, and each tensor's number, type, shape and offset. */
void ua_program_print(const ua_program *program, FILE *stream);

#endif
