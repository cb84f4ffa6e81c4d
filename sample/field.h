/* The guided velocity field, as programs on fixed buffers: (x, t, y, c) -> u, and as asked its
 * noise, its JVP and one gradient. All come from one forward pass. */
#ifndef UA_SAMPLE_FIELD_H
#define UA_SAMPLE_FIELD_H

#include "autodiff/ops/ops.h"
#include "autodiff/runtime/engine.h"
#include "nn/network.h"

enum {
    UA_WANT_NOISE = 1, /* lambda, and sigma; or in its place the spread, if the field has one */
    UA_WANT_JVP = 2,
    UA_WANT_PULL = 4, /* pull = U-CG's gradient */
    UA_WANT_VJP = 8,  /* pull = J^T (u - directions) */
    UA_WANT_SETS = 16
};

/* Adds a model's velocity to a graph, for a t of [1]. Tests put fields with closed forms here. */
typedef ua_velocity ua_field_builder(ua_graph *g, const void *context, ua_network_inputs at);
/* From a velocity's features and slope to its variance. */
typedef ua_tensor ua_variance_builder(ua_graph *g, const void *context, ua_velocity velocity);
/* From conditions [B, size] to what the field reads of them: [B, n], and all zeros for "none". */
typedef ua_tensor ua_code_builder(ua_graph *g, const void *context, ua_tensor conditions);

typedef struct {
    ua_engine *engine;
    ua_field_builder *build;
    ua_variance_builder *build_variance; /* optional */
    const void *context;                 /* of both */
    ua_shape shape;                      /* of x: [B, ...] */
    int64_t lanes;                       /* directions of one JVP */
    ua_guide_options guide;
    bool shows_branches; /* the noise comes with each branch's log sigma */

    /* y is [branches, B], and log_sigma [branches, B, ...]; directions and jvp, [lanes, B, ...] */
    ua_slot x, t, y, directions;
    ua_slot u, sigma, spread, log_sigma, lambda, jvp, pull;
    ua_slot code; /* the encoded conditions, [branches x B, n]; no place without them */
    ua_shape code_shape;
    const ua_program *programs[UA_WANT_SETS];
} ua_guided_field;

/* Takes the buffers, once the members before them are set. */
void ua_guided_field_plan(ua_guided_field *field);
/* Compiles the program for this set of wants, unless it is there. Before the engine starts. */
ua_status ua_guided_field_compile(ua_guided_field *field, unsigned wants, ua_error *error);

static inline ua_flops ua_add_flops(ua_flops sum, double times, ua_flops more)
{
    return (ua_flops){sum.layers + times * more.layers, sum.attention + times * more.attention};
}

/* Their context is a ua_model_spec. */
ua_field_builder ua_network_field;
ua_code_builder ua_network_code;

#endif
