/* The two ends of a JVP: putting tangents behind a primal, and taking them off. */
#include "autodiff/op.h"
#include "autodiff/ops/ops.h"

static void stack_shape(ua_graph *g, const ua_node *node, ua_shape *out)
{
    out[0] = node->in[0]->shape;
    ua_expect(g, node,
              node->in[0]->type == UA_F32 &&
                  (!node->in[1] || ua_shape_equal(ua_shape_item(node->in[1]->shape), out[0])),
              "directions [S, ...] of a real tensor's shape");
}

static void stack_value(const ua_call *call)
{
    const int64_t count = ua_count(call->node->in[0]);
    const int64_t bytes = count * (int64_t)sizeof(float);
    const ua_runtime *runtime = call->device->runtime;
    float *stacked = call->out[0].data;
    runtime->copy(call->device, stacked, call->in[0].data, bytes);
    if (call->in[1].data)
        runtime->copy(call->device, stacked + count, call->in[1].data,
                      call->node->tangents * bytes);
    else
        runtime->zero(call->device, stacked + count, call->node->tangents * bytes);
}

/* Outside the JVP that made it, a stacked tensor is its primal. */
static void stack_vjp(ua_graph *g, ua_backward *pass)
{
    (void)g;
    pass->d_in[0] = pass->d_out[0];
    pass->wanted &= UA_BIT(0);
}

static ua_tensor stack_unfused(ua_graph *g, const ua_node *node)
{
    (void)g;
    return node->in[0];
}

static const ua_op stack_op = {
    .name = "stack",
    .shape = stack_shape,
    .value = stack_value,
    .vjp = stack_vjp,
    .unfused = stack_unfused,
    .required = UA_BIT(0),
    .stacked_outputs = UA_BIT(0),
};

ua_tensor ua_stack(ua_graph *g, ua_tensor x, ua_tensor directions, int tangents)
{
    return ua_graph_add(g, (ua_node){&stack_op, {x, directions}, .tangents = tangents}, 0)->out[0];
}

const ua_node *ua_jvp_stacked(ua_graph *g, const ua_node *node, ua_tensor *in, unsigned dual,
                              int tangents)
{
    if (dual & ~node->op->stacked_inputs)
        return NULL;
    for (int i = 0; i < UA_MAX_INPUTS; i++)
        if (in[i] && node->op->stacked_inputs & ~dual & UA_BIT(i))
            in[i] = ua_stack(g, in[i], NULL, tangents);
    return ua_graph_add_like(g, node, in, tangents);
}

static void tangents_shape(ua_graph *g, const ua_node *node, ua_shape *out)
{
    if (ua_expect(g, node, node->in[0]->shape.rank < UA_MAX_RANK,
                  "a rank that allows one more axis"))
        out[0] = ua_shape_batched(node->in[0]->tangents, node->in[0]->shape);
}

static void tangents_value(const ua_call *call)
{
    const float *stacked = call->in[0].data;
    call->device->runtime->copy(call->device, call->out[0].data,
                                stacked + ua_count(call->node->in[0]),
                                ua_count(call->node->out[0]) * (int64_t)sizeof(float));
}

static const ua_op tangents_op = {
    .name = "tangents",
    .shape = tangents_shape,
    .value = tangents_value,
    .required = UA_BIT(0),
};

ua_tensor ua_tangents_of(ua_graph *g, ua_tensor stacked)
{
    return ua_graph_add(g, (ua_node){&tangents_op, .in = {stacked}}, 0)->out[0];
}
