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
    float *lanes = call->out[0].data;
    runtime->copy(call->device, lanes, call->in[0].data, bytes);
    if (call->in[1].data)
        runtime->copy(call->device, lanes + count, call->in[1].data, call->node->tangents * bytes);
    else
        runtime->zero(call->device, lanes + count, call->node->tangents * bytes);
}

static const ua_op stack_op = {
    .name = "stack",
    .shape = stack_shape,
    .value = stack_value,
    .required = UA_BIT(0),
    .stacked_outputs = UA_BIT(0),
};

ua_tensor ua_stack(ua_graph *g, ua_tensor x, ua_tensor directions, int tangents)
{
    return ua_graph_add(g, (ua_node){&stack_op, {x, directions}, .tangents = tangents}, 0)->out[0];
}

static void tangents_shape(ua_graph *g, const ua_node *node, ua_shape *out)
{
    if (ua_expect(g, node, node->in[0]->shape.rank < UA_MAX_RANK, "room for one more axis"))
        out[0] = ua_shape_batched(node->in[0]->tangents, node->in[0]->shape);
}

static void tangents_value(const ua_call *call)
{
    const float *lanes = call->in[0].data;
    call->device->runtime->copy(call->device, call->out[0].data,
                                lanes + ua_count(call->node->in[0]),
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
