/* SwiGLU (Shazeer, 2020): silu(a) b, where one linear layer gave both a and b. */
#include "autodiff/op.h"
#include "autodiff/ops/ops.h"

enum { X, DY };    /* the gradient's inputs */
enum { DX, SUMS }; /* and its outputs */

static const ua_op grad_op;

static void shape(ua_graph *g, const ua_node *node, ua_shape *out)
{
    ua_tensor x = node->in[X];
    ua_expect(g, node, ua_cols(x) % 2 == 0, "an even number of features");
    out[0] = node->op == &grad_op ? x->shape : ua_shape_with_cols(x->shape, ua_cols(x) / 2);
}

static void value(const ua_call *call)
{
    ua_tensor x = call->node->in[X];
    ua_swiglu_args args = {ua_rows(x), ua_cols(x) / 2, call->node->tangents, call->in[X],
                           .y = call->out[0]};
    call->device->kernels->swiglu(call->device, &args);
}

static void vjp(ua_graph *g, ua_backward *pass)
{
    ua_node grad = {&grad_op, .in = {pass->node->in[X], pass->d_out[0]}};
    pass->d_in[X] = ua_graph_add(g, grad, 0)->out[DX];
}

static const ua_op swiglu_op = {
    .name = "swiglu",
    .shape = shape,
    .value = value,
    .vjp = vjp,
    .jvp = ua_jvp_stacked,
    .required = UA_BIT(X),
    .stacked_inputs = UA_BIT(X),
    .stacked_outputs = UA_BIT(0),
    .any_inputs = UA_BIT(X),
    .any_outputs = UA_BIT(0),
};

ua_tensor ua_swiglu(ua_graph *g, ua_tensor x)
{
    return ua_graph_add(g, (ua_node){&swiglu_op, .in = {x}}, 0)->out[0];
}

bool ua_is_swiglu(const ua_node *node)
{
    return node->op == &swiglu_op;
}

static void grad_value(const ua_call *call)
{
    ua_tensor dy = call->node->in[DY];
    ua_swiglu_args args = {ua_rows(dy),   ua_cols(dy),         0, call->in[X], call->in[DY],
                           call->out[DX], call->out[SUMS].data};
    call->device->kernels->swiglu_grad(call->device, &args);
}

static const ua_op grad_op = {
    .name = "swiglu_grad",
    .shape = shape,
    .value = grad_value,
    .required = UA_BIT(X) | UA_BIT(DY),
    .any_inputs = UA_BIT(X) | UA_BIT(DY),
    .any_outputs = UA_BIT(DX),
    .side = {.sums = SUMS},
};
