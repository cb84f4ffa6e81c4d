/* y = x, as a constant to both derivatives. Compiling drops the copy where it can. */
#include "autodiff/op.h"
#include "autodiff/ops/ops.h"

static void shape(ua_graph *g, const ua_node *node, ua_shape *out)
{
    ua_expect(g, node, node->in[0]->type == UA_F32, "a real tensor");
    out[0] = node->in[0]->shape;
}

static void value(const ua_call *call)
{
    call->device->runtime->copy(call->device, call->out[0].data, call->in[0].data,
                                ua_count(call->node->in[0]) * (int64_t)sizeof(float));
}

static const ua_op stop_gradient_op = {
    .name = "stop_gradient",
    .shape = shape,
    .value = value,
    .required = UA_BIT(0),
    .constants = UA_BIT(0),
};

ua_tensor ua_stop_gradient(ua_graph *g, ua_tensor x)
{
    return ua_graph_add(g, (ua_node){&stop_gradient_op, .in = {x}}, 0)->out[0];
}

bool ua_is_stop_gradient(const ua_node *node)
{
    return node->op == &stop_gradient_op;
}
