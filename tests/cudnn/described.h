/* The back end's planning code and the real cuDNN, on GPUs that are only described. */
#ifndef UA_TESTS_CUDNN_DESCRIBED_H
#define UA_TESTS_CUDNN_DESCRIBED_H

#ifdef __cplusplus
extern "C" {
#endif

#include "kernels/dry_run.h"

/* Why cuDNN cannot do this, or NULL. It must be called first. */
const char *described_open(void);

/* A note_convolution for a dry run. It notes the bare form of a fused problem too. */
void described_note(void *context, const struct ua_conv_problem *problem);

typedef enum { NO_FAULT, WRONG_PADDING, F32_FROM_BF16 } planted_fault;

typedef struct {
    int noted;   /* problems, whether or not an earlier call has planned them */
    int refused; /* over all GPUs; being left to the slow reference engine counts too */
} described_totals;

/* Plans on each GPU what was noted since the last call, and prints the name of each refusal. */
described_totals described_plan(planted_fault fault);

/* Prints the counts for each GPU and precision. */
void described_close(void);

#ifdef __cplusplus
}
#endif

#endif
