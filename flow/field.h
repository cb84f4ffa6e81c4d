/* The guided velocity field, as programs on fixed buffers: (x, t, y, c) -> u, and as asked its
 * sigma, its JVP and one gradient. All come from one forward pass. */
#ifndef UA_FLOW_FIELD_H
#define UA_FLOW_FIELD_H

#include "autodiff/runtime/engine.h"
#include "flow/guidance.h"
#include "flow/velocity.h"

enum {
    UA_WANT_SIGMA = 1, /* and lambda. A field with build_variance gives u_variance for sigma */
    UA_WANT_JVP = 2,
    UA_WANT_UCG = 4, /* gradient = U-CG's */
    UA_WANT_VJP = 8, /* gradient = J^T (u - directions) */
    UA_WANT_SETS = 16
};

/* From a velocity's features and slope to its variance. */
typedef ua_tensor ua_variance_builder(ua_graph *g, const void *context, ua_velocity velocity);
/* From conditions [B, size] to what the field reads of them: [B, n], and all zeros for "none". */
typedef ua_tensor ua_condition_encoder(ua_graph *g, const void *context, ua_tensor conditions);

typedef struct {
    ua_engine *engine;
    ua_field_builder *build;             /* it is given a t of [1] */
    ua_variance_builder *build_variance; /* optional */
    const void *context;                 /* of both */
    ua_shape shape;                      /* of x: [B, ...] */
    int64_t tangents;                    /* directions of one JVP */
    ua_guidance guidance;
    bool shows_branches; /* sigma comes with each branch's log sigma */

    /* y is [branches, B], and log_sigma [branches, B, ...]; directions and jvp, [tangents, B, ...]
     */
    ua_slot x, t, y, directions;
    ua_slot u, sigma, u_variance, log_sigma, lambda, jvp, gradient;
    ua_slot condition; /* encoded, [branches x B, n]; no place without one */
    ua_shape condition_shape;
    const ua_program *programs[UA_WANT_SETS];
} ua_guided_field;

/* Guidance runs the conditional and the null branch as one batch. */
static inline int ua_branches_of(const ua_guided_field *field)
{
    return field->guidance.rule ? 2 : 1;
}

/* Takes the buffers, once the members before them are set. */
void ua_guided_field_plan(ua_guided_field *field);
/* Compiles the program for this set of wants, unless it is there. Before the engine starts. */
ua_status ua_guided_field_compile(ua_guided_field *field, unsigned wants, ua_error *error);

#endif
