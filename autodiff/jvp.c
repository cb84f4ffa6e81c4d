/* Forward mode: each node between `wrt` and the result gives way to one with tangent lanes. The
 * primal is lane 0, so whatever else read the old tensor reads the new one unchanged. */
#include "autodiff/compile/passes.h"
#include "autodiff/ops/ops.h"
#include "autodiff/transforms.h"

const ua_node *ua_jvp_stacked(ua_graph *g, const ua_node *node, ua_tensor *in, unsigned dual,
                              int tangents)
{
    for (int i = 0; i < UA_MAX_INPUTS; i++)
        if (in[i] && node->op->stacked_inputs & ~dual & UA_BIT(i))
            in[i] = ua_stack(g, in[i], NULL, tangents);
    return ua_graph_add_like(g, node, in, tangents);
}

/* Of the tensors in `reached`, keeps those that `of` depends on through derivatives. */
static bool *find_path(ua_graph *g, ua_node_order order, ua_tensor of, const bool *reached)
{
    bool *on_path = ua_graph_alloc(g, g->tensor_count, sizeof *on_path);
    if (!reached || !on_path)
        return NULL;
    on_path[of->id] = reached[of->id];
    for (int n = order.count - 1; n >= 0; n--) {
        const ua_node *node = order.nodes[n];
        bool needed = false;
        for (int i = 0; i < UA_MAX_OUTPUTS; i++)
            needed = needed || (node->out[i] && on_path[node->out[i]->id]);
        for (int i = 0; needed && i < UA_MAX_INPUTS; i++)
            if (node->in[i] && !(node->op->constants & UA_BIT(i)))
                on_path[node->in[i]->id] = reached[node->in[i]->id];
    }
    return on_path;
}

typedef struct {
    ua_tensor wrt, stacked_wrt;
    const bool *on_path;
    int tangents;
} forward_pass;

static void widen(ua_graph *g, const forward_pass *pass, const ua_node *node)
{
    bool needed = false;
    for (int i = 0; i < UA_MAX_OUTPUTS; i++)
        if (node->out[i] && pass->on_path[node->out[i]->id] && node->out[i] != pass->wrt) {
            needed = true;
            if (!node->op->jvp || !(node->op->stacked_outputs & UA_BIT(i)))
                ua_graph_fail(g, "%s has no forward-mode rule for output %d", node->op->name, i);
        }
    ua_tensor in[UA_MAX_INPUTS];
    unsigned dual = 0;
    for (int i = 0; needed && i < UA_MAX_INPUTS; i++) {
        in[i] = node->in[i];
        if (!in[i] || !pass->on_path[in[i]->id] || node->op->constants & UA_BIT(i))
            continue;
        if (!(node->op->stacked_inputs & UA_BIT(i)))
            ua_graph_fail(g,
                          "%s has no forward-mode rule for input %d, of shape %s: weights, gates, "
                          "scales and shifts may not depend on the JVP's input",
                          node->op->name, i, ua_shape_text(in[i]->shape).text);
        dual |= UA_BIT(i);
        if (in[i] == pass->wrt)
            in[i] = pass->stacked_wrt;
    }
    if (!needed || !node->op->jvp || g->error.status != UA_OK)
        return;
    const ua_node *wide = node->op->jvp(g, node, in, dual, pass->tangents);
    for (int i = 0; i < UA_MAX_OUTPUTS; i++)
        if (node->out[i])
            node->out[i]->replacement = wide->out[i];
}

ua_tensor ua_jvp(ua_graph *g, ua_tensor of, ua_tensor wrt, ua_tensor directions)
{
    if (!of || !wrt || !directions) {
        ua_graph_fail(g, "a JVP needs a result, an input and directions");
        return NULL;
    }
    of = ua_current(of);
    forward_pass pass = {.wrt = ua_current(wrt), .tangents = (int)directions->shape.dim[0]};
    pass.stacked_wrt = ua_stack(g, pass.wrt, directions, pass.tangents);
    ua_node_order order = ua_graph_order(g, &of, 1);
    pass.on_path = find_path(g, order, of, ua_reached_from(g, order, &pass.wrt, 1));
    if (!pass.on_path)
        return NULL;

    const char *scope = g->scope;
    for (int n = 0; n < order.count; n++) {
        g->scope = order.nodes[n]->scope;
        if (order.nodes[n]->tangents > 0)
            ua_graph_fail(g, "the graph already carries tangents");
        widen(g, &pass, order.nodes[n]);
    }
    g->scope = scope;
    if (!pass.on_path[of->id])
        of = ua_stack(g, of, NULL, pass.tangents);
    return ua_tangents_of(g, of == pass.wrt ? pass.stacked_wrt : of);
}
