/* Rows of a table, chosen by label. */
#include "autodiff/op.h"
#include "autodiff/ops/ops.h"

enum { TABLE, INDEX }; /* the gradient has the rows' cotangent in the table's place */

static const ua_op grad_op;

static void shape(ua_graph *g, const ua_node *node, ua_shape *out)
{
    ua_expect(g, node, node->in[TABLE]->shape.rank == 2 && node->in[INDEX]->type == UA_I32,
              "a table [entries, cols] and integer labels");
    out[0] = UA_SHAPE(ua_count(node->in[INDEX]), ua_cols(node->in[TABLE]));
}

static ua_embed_args arguments(const ua_call *call, ua_tensor table, float *entries, float *rows)
{
    return (ua_embed_args){ua_count(call->node->in[INDEX]),
                           ua_rows(table),
                           ua_cols(table),
                           call->in[INDEX].data,
                           entries,
                           rows};
}

static void value(const ua_call *call)
{
    ua_embed_args args =
        arguments(call, call->node->in[TABLE], call->in[TABLE].data, call->out[0].data);
    for (int component = 0; component <= call->node->tangents; component++) {
        call->device->kernels->embed(call->device, &args);
        args.table += args.entries * args.cols;
        args.y += args.rows * args.cols;
    }
}

static void vjp(ua_graph *g, ua_backward *pass)
{
    const ua_node *node = pass->node;
    ua_node grad = {
        &grad_op, {pass->d_out[0], node->in[INDEX]}, .attributes = &node->in[TABLE]->shape};
    pass->d_in[TABLE] = ua_graph_add(g, grad, 0)->out[0];
}

static const ua_op embed_op = {
    .name = "embed",
    .shape = shape,
    .value = value,
    .vjp = vjp,
    .jvp = ua_jvp_stacked,
    .required = UA_BIT(TABLE) | UA_BIT(INDEX),
    .constants = UA_BIT(INDEX),
    .stacked_inputs = UA_BIT(TABLE),
    .stacked_outputs = UA_BIT(0),
};

ua_tensor ua_embed(ua_graph *g, ua_tensor table, ua_tensor index)
{
    return ua_graph_add(g, (ua_node){&embed_op, .in = {table, index}}, 0)->out[0];
}

static void grad_shape(ua_graph *g, const ua_node *node, ua_shape *out)
{
    (void)g;
    out[0] = *(const ua_shape *)node->attributes;
}

static void grad_value(const ua_call *call)
{
    ua_embed_args args =
        arguments(call, call->node->out[0], call->out[0].data, call->in[TABLE].data);
    call->device->kernels->embed_grad(call->device, &args);
}

static const ua_op grad_op = {
    .name = "embed_grad",
    .shape = grad_shape,
    .value = grad_value,
    .constants = UA_BIT(INDEX),
};
