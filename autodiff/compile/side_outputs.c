/* On a GPU, a light node that reads a large tensor costs a pass over memory. Where the kernel that
 * writes the tensor offers a side output (op.h), the node's result becomes that output instead.
 * Results only ever move to an earlier node, so no cycle can form. */
#include "autodiff/compile/passes.h"
#include "autodiff/ops/ops.h"

/* Gives `writer` the reader's output `from` as its own output `to`. If it has that already, as when
 * two biases have one gradient, they share it. */
static void adopt(ua_node *writer, int to, ua_node *reader, int from)
{
    ua_tensor result = reader->out[from];
    if (!writer->out[to]) {
        writer->out[to] = result;
        result->node = writer;
    } else if (ua_shape_equal(writer->out[to]->shape, result->shape)) {
        result->replacement = writer->out[to];
    } else {
        return;
    }
    reader->out[from] = NULL;
}

static bool is_there_before(ua_tensor operand, const ua_node *node)
{
    return !operand->node || operand->node->order < node->order;
}

/* Whether `tensor` has a row for each of the groups into which the writer divides its rows. */
static bool has_groups_of(ua_tensor tensor, const ua_node *writer)
{
    ua_tensor groups = writer->in[writer->op->side.grouped_as];
    return groups && ua_count(tensor) == ua_count(groups) && ua_cols(tensor) == ua_cols(groups);
}

/* Whether the node only copies its input, but for the epilogue's operand `with`, if that is not 0.
 */
static bool only_copies(const ua_node *node, int with)
{
    bool only = ua_is_bare_epilogue(node) && node->activation == UA_ACT_NONE &&
                !node->out[UA_OUT_PRE] && node->tangents == 0;
    for (int i = UA_IN_X + 1; i < UA_MAX_INPUTS; i++)
        only = only && (node->in[i] != NULL) == (i == with);
    return only;
}

static void fuse_split(ua_node *writer, ua_node *reader, const ua_readers *all)
{
    const int rest = writer->op->side.rest;
    if (!rest || writer->out[rest] || !ua_cuts_columns_in_two(reader) ||
        reader->in[0] != writer->out[0] || all[writer->out[0]->id].count > 1)
        return;
    writer->out[0] = NULL;
    adopt(writer, 0, reader, 0);
    adopt(writer, rest, reader, 1);
}

static void fuse_gate(ua_node *writer, ua_node *reader, const ua_readers *all)
{
    (void)all;
    const ua_side_outputs *side = &writer->op->side;
    ua_tensor gate = reader->in[UA_IN_GATE];
    if (side->gated && !writer->out[side->gated] && reader->in[0] == writer->out[0] &&
        only_copies(reader, UA_IN_GATE) && has_groups_of(gate, writer) &&
        is_there_before(gate, writer)) {
        writer->in[side->gate] = gate;
        adopt(writer, side->gated, reader, UA_OUT_Y);
    }
}

static void fuse_dots(ua_node *writer, ua_node *reader, const ua_readers *all)
{
    (void)all;
    const ua_side_outputs *side = &writer->op->side;
    ua_tensor times = reader->in[1], dots = reader->out[0];
    if (side->dots && !writer->out[side->dots] && reader->in[0] == writer->out[0] && dots &&
        ua_groups_summed(reader) == ua_rows(dots) && times && has_groups_of(dots, writer) &&
        is_there_before(times, writer)) {
        writer->in[side->times] = times;
        adopt(writer, side->dots, reader, 0);
    }
}

/* Only an epilogue with slope_at has sums: no GEMM library fuses it, so it is a pass already. */
static void fuse_sums(ua_node *writer, ua_node *reader, const ua_readers *all)
{
    const ua_side_outputs *side = &writer->op->side;
    const bool of_bias = ua_is_linear_weights_grad(reader);
    ua_tensor sums = reader->out[of_bias];
    if (side->sums && reader->in[0] == writer->out[side->gated] &&
        (!writer->op->has_epilogue || writer->in[UA_IN_SLOPE_AT]) &&
        (of_bias || (ua_groups_summed(reader) == 1 && !reader->in[1])) && sums &&
        ua_count(sums) == ua_cols(reader->in[0]) && all[sums->id].count > 0)
        adopt(writer, side->sums, reader, of_bias);
}

/* An addend that is itself a sum, and that nothing else reads, need not be written. */
static void fuse_addends(ua_node *reader, const ua_readers *all)
{
    const int first = reader->op->addend, second = reader->op->side.second_addend;
    const ua_node *sum = second && reader->in[first] ? reader->in[first]->node : NULL;
    if (sum && only_copies(sum, UA_IN_RESIDUAL) &&
        ua_count(sum->in[UA_IN_RESIDUAL]) == ua_count(sum->in[UA_IN_X]) &&
        all[reader->in[first]->id].count == 1) {
        reader->in[first] = sum->in[UA_IN_X];
        reader->in[second] = sum->in[UA_IN_RESIDUAL];
    }
}

static void fuse_cast(ua_node *writer, ua_node *reader, const ua_readers *all)
{
    (void)all;
    const int copy = writer->op->side.copy;
    if (copy && !writer->out[copy] && reader->in[0] == writer->out[0] && only_copies(reader, 0))
        adopt(writer, copy, reader, UA_OUT_Y);
}

/* Offers each node to the one that writes its first input. */
static void try_each(ua_graph *g, void (*fuse)(ua_node *, ua_node *, const ua_readers *))
{
    const ua_node_order order = ua_numbered_order(g);
    const ua_readers *all = ua_count_readers(g, order);
    for (int n = 0; all && n < order.count; n++) {
        ua_node *reader = order.nodes[n], *writer = reader->in[0] ? reader->in[0]->node : NULL;
        if (writer && writer->tangents == 0 && reader->tangents == 0)
            fuse(writer, reader, all);
    }
}

/* Sums come last, because they may be of a piece or of the gated result. */
void ua_fuse_side_outputs(ua_graph *g)
{
    const ua_node_order order = ua_numbered_order(g);
    const ua_readers *all = ua_count_readers(g, order);
    for (int n = 0; all && n < order.count; n++)
        fuse_addends(order.nodes[n], all);
    try_each(g, fuse_split);
    try_each(g, fuse_gate);
    try_each(g, fuse_dots);
    try_each(g, fuse_sums);
}

/* The epilogue's pass would read the GEMM's result, and write both `pre` and y. Apart, the library
 * writes `pre` with its bias, and the pass only y. Equal types keep y as precise as it was. */
static void separate_activation(ua_graph *g, ua_node *gemm)
{
    ua_tensor y = gemm->out[UA_OUT_Y], pre = gemm->out[UA_OUT_PRE];
    if (!gemm->op->has_epilogue || !gemm->op->flops || !pre || pre->type != y->type ||
        gemm->activation == UA_ACT_NONE || gemm->tangents > 0 || gemm->in[UA_IN_SLOPE_AT] ||
        gemm->in[UA_IN_GATE] || gemm->in[UA_IN_RESIDUAL])
        return;
    g->scope = gemm->scope;
    y->replacement = ua_activation_of(g, pre, gemm->activation);
    if (!y->replacement)
        return;
    y->replacement->type = y->type;
    y->replacement->node->order = gemm->order;
    gemm->activation = UA_ACT_NONE;
    gemm->out[UA_OUT_Y] = pre;
    gemm->out[UA_OUT_PRE] = NULL;
}

void ua_drop_copies(ua_graph *g)
{
    try_each(g, fuse_cast);
    const ua_node_order order = ua_numbered_order(g);
    for (int n = 0; n < order.count; n++)
        separate_activation(g, order.nodes[n]);
}
