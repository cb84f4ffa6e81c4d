/* Autocast, for mixed precision. GEMMs and convolutions read bf16. So a tensor is stored as bf16 if
 * only they read it, or if they write it for readers that take either type. Whatever a residual
 * sum, a loss or the caller reads stays f32. */
#include "autodiff/compile/passes.h"
#include "autodiff/ops/ops.h"

enum { READ_BF16 = 1, READ_F32 = 2 };

/* Weights are rounded as they are packed. */
static bool is_weights(const ua_node *node, int input)
{
    return input == UA_IN_WEIGHTS && node->op->pack && node->in[input]->param >= 0;
}

static unsigned demand_of(const ua_node *node, int input)
{
    if (!node->in[input] || node->in[input]->type == UA_I32 || is_weights(node, input) ||
        node->op->any_inputs & UA_BIT(input))
        return 0;
    return node->op->bf16_inputs & UA_BIT(input) ? READ_BF16 : READ_F32;
}

static void choose_types(const ua_node *node, const unsigned *demands)
{
    for (int i = 0; i < UA_MAX_OUTPUTS; i++) {
        if (!node->out[i])
            continue;
        unsigned demand = demands[node->out[i]->id];
        /* A residual sum stays f32 even if only norms read it, as when it is recomputed. */
        bool sum = i == UA_OUT_Y && node->op->has_epilogue && node->in[UA_IN_RESIDUAL];
        bool worthwhile = demand == READ_BF16 || (demand == 0 && node->op->bf16_inputs && !sum);
        if (node->op->bf16_outputs & UA_BIT(i) || (node->op->any_outputs & UA_BIT(i) && worthwhile))
            node->out[i]->type = UA_BF16;
    }
}

static void cast_inputs(ua_graph *g, ua_node *node, ua_tensor *casts)
{
    for (int i = 0; i < UA_MAX_INPUTS; i++) {
        unsigned demand = demand_of(node, i);
        ua_dtype type = demand == READ_BF16 ? UA_BF16 : UA_F32;
        if (demand == 0 || node->in[i]->type == type)
            continue;
        ua_tensor *cast = &casts[node->in[i]->id];
        g->scope = node->scope;
        if (!*cast)
            *cast = ua_cast(g, node->in[i], type);
        node->in[i] = *cast;
    }
}

void ua_autocast(ua_graph *g)
{
    ua_node_order order = ua_graph_order(g, NULL, 0);
    unsigned *demands = ua_graph_alloc(g, g->tensor_count, sizeof *demands);
    ua_tensor *casts = ua_graph_alloc(g, g->tensor_count, sizeof(ua_tensor));
    if (!demands || !casts)
        return;
    for (int n = 0; n < order.count; n++)
        for (int i = 0; i < UA_MAX_INPUTS; i++)
            if (order.nodes[n]->in[i])
                demands[order.nodes[n]->in[i]->id] |= demand_of(order.nodes[n], i);
    for (int n = 0; n < order.count; n++) {
        choose_types(order.nodes[n], demands);
        cast_inputs(g, order.nodes[n], casts);
    }
}
