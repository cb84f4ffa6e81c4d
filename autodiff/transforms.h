/* Derivatives as graph transforms. Each adds nodes only where `wrt` reaches the result. */
#ifndef UA_AUTODIFF_TRANSFORMS_H
#define UA_AUTODIFF_TRANSFORMS_H

#include "autodiff/graph.h"

/* Activation checkpointing: what the backward pass recomputes, so that it need not be kept. */
typedef enum {
    UA_RECOMPUTE_NOTHING,
    UA_RECOMPUTE_SEGMENTS, /* all but the tensors that leave a segment */
    UA_RECOMPUTE_NORMS,    /* wide layer norms */
    UA_RECOMPUTE_CHEAP,    /* those, and wide activations and every other gated sum */
} ua_checkpointing;

typedef struct {
    int count;
    const ua_tensor *of, *cotangents; /* a pair with a NULL in it is left out */
    int wrt_count;
    const ua_tensor *wrt;
    ua_checkpointing checkpointing;
} ua_vjp_request;

/* gradients[i] = the sum over j of (d of[j] / d wrt[i])^T cotangents[j]; NULL where that is zero
 * because nothing depends on wrt[i]. */
void ua_vjp(ua_graph *g, ua_vjp_request request, ua_tensor *gradients);

typedef struct {
    ua_tensor of;
    int count;
    const ua_tensor *wrt;
    const ua_tensor *directions; /* each [S, shape of its wrt] */
} ua_jvp_request;

/* The sum over i of (d of / d wrt[i]) directions[i][s], as [S, shape of `of`].
 *
 * A graph's first JVP shares its forward pass, and handles stay valid. Later JVPs, and one whose
 * directions come from that same pass, run it again. VJPs may come before or after, but cannot pass
 * through the result: that would be a second derivative. */
ua_tensor ua_jvp_of(ua_graph *g, ua_jvp_request request);

static inline ua_tensor ua_jvp(ua_graph *g, ua_tensor of, ua_tensor wrt, ua_tensor directions)
{
    return ua_jvp_of(g, (ua_jvp_request){of, 1, &wrt, &directions});
}

#endif
