/* Derivatives as graph transforms. Each adds nodes only where `wrt` reaches the result. */
#ifndef UA_AUTODIFF_TRANSFORMS_H
#define UA_AUTODIFF_TRANSFORMS_H

#include "autodiff/graph.h"

/* What the backward pass computes again, rather than keep it from the forward pass. */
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

/* (d of / d wrt) directions[s], as [S, shape of `of`], for directions [S, shape of wrt].
 *
 * The nodes on the way are replaced by ones that carry the S tangents behind the primal, so the
 * forward pass is shared. Handles stay valid. Take VJPs first, and one JVP of a graph. */
ua_tensor ua_jvp(ua_graph *g, ua_tensor of, ua_tensor wrt, ua_tensor directions);

#endif
