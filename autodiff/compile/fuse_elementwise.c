/* Element-wise nodes that run one after another become the steps of one kernel, which keeps their
 * intermediate values out of memory. So a loss and its gradient take one launch. */
#include "autodiff/compile/passes.h"
#include "autodiff/ops/ops.h"

/* Fewer nodes than this are left to their own kernels, which have nothing to interpret. */
enum { FEWEST_NODES = 3 };

typedef struct {
    int last_read;       /* its position in the order */
    int attempt, number; /* the step that gives it, in that attempt at a fused node */
} tensor_state;

typedef struct {
    ua_elementwise_steps steps;
    ua_tensor in[UA_MAX_INPUTS], out[UA_MAX_OUTPUTS];
    int inputs, outputs, nodes, attempt;
} fused_node;

static bool fits(ua_tensor tensor, int64_t count)
{
    return !tensor || (tensor->type == UA_F32 && ua_count(tensor) == count);
}

static bool can_join(const ua_node *node, int64_t count)
{
    bool can = node->op->add_steps && node->tangents == 0;
    for (int i = 0; i < UA_MAX_INPUTS; i++)
        can = can && fits(node->in[i], count);
    for (int i = 0; i < UA_MAX_OUTPUTS; i++)
        can = can && fits(node->out[i], count);
    return can;
}

/* An operand that no earlier step gives is loaded. */
static int step_that_gives(fused_node *f, ua_tensor tensor, tensor_state *state)
{
    if (state->attempt != f->attempt) {
        f->in[f->inputs % UA_MAX_INPUTS] = tensor;
        state->number =
            ua_add_step(&f->steps, (ua_elementwise_step){UA_STEP_LOAD, .a = f->inputs++});
        state->attempt = f->attempt;
    }
    return state->number;
}

/* Adds a node. Those of its outputs that are read from position `end` on are stored. */
static void join(fused_node *f, const ua_node *node, tensor_state *states, int end)
{
    int in[UA_MAX_INPUTS], out[UA_MAX_OUTPUTS];
    for (int i = 0; i < UA_MAX_INPUTS; i++)
        in[i] = node->in[i] ? step_that_gives(f, node->in[i], &states[node->in[i]->id]) : -1;
    node->op->add_steps(node, in, out, &f->steps);
    for (int i = 0; i < UA_MAX_OUTPUTS; i++) {
        if (!node->out[i])
            continue;
        tensor_state *state = &states[node->out[i]->id];
        *state = (tensor_state){state->last_read, f->attempt, out[i]};
        if (state->last_read >= end) {
            f->out[f->outputs % UA_MAX_OUTPUTS] = node->out[i];
            ua_add_step(&f->steps,
                        (ua_elementwise_step){UA_STEP_STORE, .a = out[i], .b = f->outputs++});
        }
    }
    f->nodes++;
}

/* Whether the nodes at these positions make a fused node that is worthwhile, and not too large. */
static bool try_to_join(fused_node *f, ua_node_order order, int first, int end,
                        tensor_state *states)
{
    *f = (fused_node){.attempt = f->attempt + 1};
    for (int n = first; n < end; n++)
        if (!order.nodes[n]->op->is_output)
            join(f, order.nodes[n], states, end);
    return f->nodes >= FEWEST_NODES && f->steps.count <= UA_MAX_STEPS &&
           f->inputs <= UA_MAX_STEP_BUFFERS && f->outputs <= UA_MAX_STEP_BUFFERS;
}

/* Output nodes do not end a sequence: they run after it instead. */
static int end_of_sequence(ua_node_order order, int first)
{
    const int64_t count = ua_count(order.nodes[first]->out[0]);
    int end = first;
    while (end < order.count && end - first < UA_MAX_STEPS &&
           (can_join(order.nodes[end], count) || (end > first && order.nodes[end]->op->is_output)))
        end++;
    return end;
}

void ua_fuse_elementwise(ua_graph *g)
{
    const ua_node_order order = ua_numbered_order(g);
    tensor_state *states = ua_graph_alloc(g, g->tensor_count, sizeof *states);
    for (int n = order.count - 1; states && n >= 0; n--)
        for (int i = 0; i < UA_MAX_INPUTS; i++) {
            ua_tensor in = order.nodes[n]->in[i];
            const int position = order.nodes[n]->op->is_output ? order.count : n;
            if (in && position > states[in->id].last_read)
                states[in->id].last_read = position;
        }
    fused_node f = {0};
    for (int first = 0; states && first < order.count; first++) {
        int end = end_of_sequence(order, first);
        while (end > first && !try_to_join(&f, order, first, end, states))
            end--;
        if (end > first) {
            ua_replace_by_elementwise(g, order.nodes[first], &f.steps, f.in, f.out);
            first = end - 1;
        }
    }
}
