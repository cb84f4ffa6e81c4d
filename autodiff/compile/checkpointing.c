/* Activation checkpointing trades time for memory: the backward pass reads copies of forward nodes,
 * which run as it needs them. */
#include <limits.h>

#include "autodiff/compile/passes.h"
#include "autodiff/ops/ops.h"

enum { LEAST_CHEAP_WIDTH = 512 }; /* features */

/* Marks the tensors that a node outside their segment reads. They are kept. */
static bool *find_kept(ua_graph *g, ua_node_order forward)
{
    bool *kept = ua_graph_alloc(g, g->tensor_count, sizeof *kept);
    for (int n = 0; kept && n < forward.count; n++)
        for (int i = 0; i < UA_MAX_INPUTS; i++) {
            ua_tensor in = forward.nodes[n]->in[i];
            if (in && in->node && in->node->segment != forward.nodes[n]->segment)
                kept[in->id] = true;
        }
    return kept;
}

static void read_copies(ua_tensor *in, const ua_tensor *copies)
{
    for (int i = 0; i < UA_MAX_INPUTS; i++)
        if (in[i] && copies[in[i]->id])
            in[i] = copies[in[i]->id];
}

static const ua_node *add_copy(ua_graph *g, ua_node again, const ua_tensor *copies)
{
    again.order = INT_MAX; /* so it runs only when something needs it */
    read_copies(again.in, copies);
    return ua_graph_add_like(g, &again, again.in, 0); /* the backward pass reads no tangent */
}

void ua_recompute_segments(ua_graph *g, ua_node_order forward, int first_backward)
{
    const int backward_end = g->node_count;
    const bool *kept = find_kept(g, forward);
    ua_tensor *copies = ua_graph_alloc(g, g->tensor_count, sizeof(ua_tensor));
    if (!kept || !copies)
        return;
    for (int n = 0; n < forward.count; n++) {
        const ua_node *node = forward.nodes[n];
        if (node->segment == 0)
            continue;
        const ua_node *copy = add_copy(g, *node, copies);
        for (int i = 0; i < UA_MAX_OUTPUTS; i++)
            if (node->out[i] && !kept[node->out[i]->id])
                copies[node->out[i]->id] = copy->out[i];
    }
    for (int n = first_backward; n < backward_end; n++)
        read_copies(g->nodes[n]->in, copies);
}

/* Their own gradients keep their inputs anyway, and beside a wide GEMM they cost little. */
static bool is_cheap(const ua_node *node)
{
    const bool activates =
        (ua_is_bare_epilogue(node) && node->activation != UA_ACT_NONE) || ua_is_swiglu(node);
    const bool normalises = ua_is_layer_norm(node) || ua_is_qk_norm(node);
    return (activates || normalises) && ua_cols(node->out[0]) >= LEAST_CHEAP_WIDTH;
}

/* The gate of residual + gate branch, whose gradient keeps the branch anyway; or NULL. A sum on a
 * residual that is recomputed must be kept, or the whole stream would be made again at once. */
static const ua_node *gate_of_cheap_sum(const ua_node *sum, const ua_tensor *copies)
{
    ua_tensor residual = sum->in[UA_IN_RESIDUAL];
    if (!ua_is_bare_epilogue(sum) || !residual || copies[residual->id] ||
        ua_cols(sum->out[0]) < LEAST_CHEAP_WIDTH)
        return NULL;
    const ua_node *gate = sum->in[UA_IN_X]->node;
    return gate && ua_is_bare_epilogue(gate) && gate->in[UA_IN_GATE] ? gate : NULL;
}

static void recompute(ua_graph *g, const ua_node *node, ua_tensor *copies)
{
    copies[node->out[0]->id] = add_copy(g, *node, copies)->out[0];
}

void ua_recompute_cheap_nodes(ua_graph *g, ua_node_order forward, int first_backward,
                              bool only_norms)
{
    const int backward_end = g->node_count;
    ua_tensor *copies = ua_graph_alloc(g, g->tensor_count, sizeof(ua_tensor));
    if (!copies)
        return;
    for (int n = 0; n < forward.count; n++) {
        const ua_node *node = forward.nodes[n];
        if (only_norms && !ua_is_layer_norm(node))
            continue;
        const ua_node *gate = gate_of_cheap_sum(node, copies);
        if (gate)
            recompute(g, gate, copies);
        if (gate || is_cheap(node))
            recompute(g, node, copies);
    }
    for (int n = first_backward; n < backward_end; n++)
        read_copies(g->nodes[n]->in, copies);
}
