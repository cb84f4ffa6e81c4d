/* Runs a device's runtime and every entry of its kernel table against references in double.
 *
 * A case passes if each output element is within its own tolerance, the inputs and the bytes around
 * every buffer are unchanged, and a second, replayed run gives the same bits. */
#ifndef UA_KERNELS_CONFORMANCE_CONFORMANCE_H
#define UA_KERNELS_CONFORMANCE_CONFORMANCE_H

#include "kernels/comm/collective.h"

typedef struct {
    const char *group;     /* the kernel: "matmul" */
    char description[320]; /* "m=17 n=33 k=9 bf16 bias, misaligned" */
    bool passed;
    double error, tolerance; /* of the element that used the largest share of its tolerance */
    char failure[192];       /* "c[12] is 0.5, not 0.25"; empty if it passed */
} ua_conformance_result;

/* A zeroed struct asks for the quick cases of every group. */
typedef struct {
    const char *group; /* NULL for all */
    bool thorough;     /* adds cases large enough to cross cache blocks: seconds on a CPU */
    bool tf32;         /* the device was created with this option */
    bool unguarded;    /* leaves out the guard bytes, so that a sanitiser sees stray reads */
    int first;         /* the index at which each group starts, to go on after a breakdown */
    /* Optional; before each case. A case's placements share its index in its group. */
    void (*start)(void *context, const ua_conformance_result *result, int index);
    void (*report)(void *context, const ua_conformance_result *result); /* optional; each case */
    void *context;
} ua_conformance_options;

typedef struct {
    int cases, failed;
} ua_conformance_totals;

/* The name of group `index`, counting from 0; NULL past the last. */
const char *ua_conformance_group(int index);

/* A wrong result is counted in `totals`, and is no error. It is an error if the group is unknown,
 * memory runs out or the device fails; the message then names the case. */
ua_status ua_conformance_run(ua_device *device, const ua_conformance_options *options,
                             ua_conformance_totals *totals, ua_error *error);

/* The same for the collectives, each run directly and then replayed. All ranks call it. */
ua_status ua_conformance_run_transfers(ua_device *device, const ua_ranks *ranks,
                                       const ua_conformance_options *options,
                                       ua_conformance_totals *totals, ua_error *error);

/* What the table's residual_norm does, in two other kernels. It stands in where that is NULL. */
void ua_unfused_residual_norm(ua_device *device, const ua_residual_norm_args *args);

#endif
