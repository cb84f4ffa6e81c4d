/* y = a b, element by element. Its kernel takes tangents of both factors. */
#include "autodiff/op.h"
#include "autodiff/ops/ops.h"

enum { A, B };

static void shape(ua_graph *g, const ua_node *node, ua_shape *out)
{
    ua_expect(g, node, ua_shape_equal(node->in[A]->shape, node->in[B]->shape), "equal shapes");
    out[0] = node->in[A]->shape;
}

/* The product rule, in two passes: [a b, da b], and then a db added to the tangents. */
static void value(const ua_call *call)
{
    const ua_node *node = call->node;
    const int64_t rows = ua_rows(node->in[A]), cols = ua_cols(node->in[A]);
    float *a = call->in[A].data, *b = call->in[B].data, *y = call->out[0].data;
    ua_pointwise_args args = {rows,
                              cols,
                              node->tangents,
                              call->in[A],
                              call->out[0],
                              .scale = 1,
                              .epilogue = {.gate = b, .gate_rows = 1}};
    call->device->kernels->pointwise(call->device, &args);
    if (node->tangents == 0)
        return;
    args.tangents--;
    args.x.data = b + rows * cols;
    args.y.data = y + rows * cols;
    args.epilogue = (ua_epilogue){.gate = a,
                                  .gate_rows = 1,
                                  .residual = args.y,
                                  .residual_rows = rows,
                                  .residual_stacked = args.tangents > 0};
    call->device->kernels->pointwise(call->device, &args);
}

static void vjp(ua_graph *g, ua_backward *pass)
{
    pass->d_in[A] = ua_multiply(g, pass->d_out[0], pass->node->in[B]);
    pass->d_in[B] = ua_multiply(g, pass->d_out[0], pass->node->in[A]);
}

static void add_steps(const ua_node *node, const int *in, int *out, ua_elementwise_steps *steps)
{
    (void)node;
    out[0] = ua_add_step(steps, (ua_elementwise_step){UA_STEP_MULTIPLY, in[A], .b = in[B]});
}

static const ua_op multiply_op = {
    .name = "multiply",
    .shape = shape,
    .value = value,
    .vjp = vjp,
    .jvp = ua_jvp_stacked,
    .add_steps = add_steps,
    .required = UA_BIT(A) | UA_BIT(B),
    .stacked_inputs = UA_BIT(A) | UA_BIT(B),
    .stacked_outputs = UA_BIT(0),
};

ua_tensor ua_multiply(ua_graph *g, ua_tensor a, ua_tensor b)
{
    return ua_graph_add(g, (ua_node){&multiply_op, .in = {a, b}}, 0)->out[0];
}
