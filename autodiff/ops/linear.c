/* y = x W^T + b. Its input's gradient, dy W, is the same op reading W the other way. */
#include "autodiff/ops/epilogue.h"

typedef struct {
    bool backward;
} direction;

static const ua_op linear_op, weights_grad_op;

static int64_t out_features(ua_tensor weights)
{
    return weights->shape.dim[0];
}

static int64_t in_features(ua_tensor weights)
{
    return ua_count(weights) / out_features(weights);
}

static ua_tensor add_linear(ua_graph *g, ua_tensor x, ua_tensor weights, ua_tensor bias,
                            bool backward)
{
    ua_node node = {&linear_op, {x, weights, bias}, .attributes = &(direction){backward}};
    return ua_graph_add(g, node, sizeof(direction))->out[UA_OUT_Y];
}

static void shape(ua_graph *g, const ua_node *node, ua_shape *out)
{
    ua_tensor x = node->in[UA_IN_X], weights = node->in[UA_IN_WEIGHTS];
    const bool backward = ((const direction *)node->attributes)->backward;
    const int64_t read = backward ? out_features(weights) : in_features(weights);
    const int64_t written = ua_count(weights) / read;
    ua_expect(g, node, ua_cols(x) == read, "as many features as the weights have inputs");
    ua_expect_bias(g, node, written);
    out[UA_OUT_Y] = ua_shape_with_cols(x->shape, written);
}

static ua_matmul_args arguments(const ua_call *call)
{
    const ua_node *node = call->node;
    return (ua_matmul_args){
        .m = ua_rows(node->in[UA_IN_X]),
        .n = ua_cols(node->out[UA_OUT_Y]),
        .k = ua_cols(node->in[UA_IN_X]),
        .tangents = node->tangents,
        .a = call->in[UA_IN_X],
        .b = {call->in[UA_IN_WEIGHTS].data, call->in[UA_IN_X].type},
        .c = call->out[UA_OUT_Y],
        .b_transposed = !((const direction *)node->attributes)->backward,
        .b_role = call->weights,
        .epilogue = ua_epilogue_of(call),
    };
}

static void value(const ua_call *call)
{
    ua_matmul_args args = arguments(call);
    call->device->kernels->matmul(call->device, &args);
}

static void vjp(ua_graph *g, ua_backward *pass)
{
    const ua_node *node = pass->node;
    ua_tensor dy = pass->d_out[UA_OUT_Y], weights = node->in[UA_IN_WEIGHTS],
              bias = node->in[UA_IN_BIAS];
    if (((const direction *)node->attributes)->backward)
        ua_graph_fail(g,
                      "a linear layer's gradient has no VJP: second derivatives are not supported");
    ua_shape shapes[2] = {weights->shape, ua_shape_of(bias)};
    const ua_node *grads =
        ua_graph_add(g, (ua_node){&weights_grad_op, {dy, node->in[UA_IN_X]}, .attributes = shapes},
                     sizeof shapes);
    pass->d_in[UA_IN_WEIGHTS] = grads->out[0];
    pass->d_in[UA_IN_BIAS] = grads->out[1];
    pass->d_in[UA_IN_X] = add_linear(g, dy, weights, NULL, true);
}

/* Takes the bias out of the GEMM. If the weights have tangents, it uses the product rule: the
 * transpose of W x^T, in which they are the stacked operand, and x's part, whose primal is 0. */
static ua_tensor unfused(ua_graph *g, const ua_node *node)
{
    ua_tensor x = node->in[UA_IN_X], weights = node->in[UA_IN_WEIGHTS];
    if (((const direction *)node->attributes)->backward)
        return NULL;
    if (node->in[UA_IN_BIAS])
        return ua_add_bias(g, ua_linear(g, x, weights, NULL), node->in[UA_IN_BIAS]);
    const int64_t rows = ua_rows(x), in = in_features(weights), out = out_features(weights);
    ua_tensor of_x = ua_linear(g, x, ua_stop_gradient(g, weights), NULL);
    ua_tensor y = ua_linear(g, ua_reshape(g, weights, UA_SHAPE(out, in)),
                            ua_reshape(g, ua_stop_gradient(g, x), UA_SHAPE(rows, in)), NULL);
    y = ua_permute(g, y, UA_SHAPE(out, rows), (int[]){1, 0}, ua_shape_of(of_x));
    return ua_add(g, y, ua_subtract(g, of_x, ua_stop_gradient(g, of_x)));
}

static double flops(const ua_node *node)
{
    return 2.0 * (double)ua_rows(node->in[UA_IN_X]) * (double)ua_count(node->in[UA_IN_WEIGHTS]);
}

static ua_packing plan(const ua_call *call)
{
    ua_matmul_args args = arguments(call);
    return call->device->kernels->matmul_plan(call->device, &args);
}

static void pack(const ua_call *call, const float *weights, void *packed)
{
    ua_matmul_args args = arguments(call);
    call->device->kernels->matmul_pack(call->device, &args, weights, packed);
}

static const ua_op linear_op = {
    .name = "linear",
    .shape = shape,
    .value = value,
    .vjp = vjp,
    .jvp = ua_jvp_stacked,
    .unfused = unfused,
    .flops = flops,
    .plan = plan,
    .pack = pack,
    .required = UA_BIT(UA_IN_X) | UA_BIT(UA_IN_WEIGHTS),
    .stacked_inputs = UA_BIT(UA_IN_X),
    .stacked_outputs = UA_EPILOGUE_OUTPUTS,
    .bf16_inputs = UA_BIT(UA_IN_X) | UA_BIT(UA_IN_WEIGHTS),
    .any_inputs = UA_BIT(UA_IN_SLOPE_AT),
    .any_outputs = UA_EPILOGUE_OUTPUTS,
    .has_epilogue = true,
    .side = {.sums = UA_OUT_SUMS},
};

ua_tensor ua_linear(ua_graph *g, ua_tensor x, ua_tensor weights, ua_tensor bias)
{
    return add_linear(g, x, weights, bias, false);
}

/* (dy, x) -> dW = dy^T x and db = the sum of dy's rows. The attributes are their two shapes. */
static void grad_shape(ua_graph *g, const ua_node *node, ua_shape *out)
{
    (void)g;
    memcpy(out, node->attributes, 2 * sizeof *out);
}

static ua_matmul_args grad_arguments(const ua_call *call)
{
    ua_tensor dy = call->node->in[0], x = call->node->in[1];
    return (ua_matmul_args){.m = ua_cols(dy),
                            .n = ua_cols(x),
                            .k = ua_rows(x),
                            .a = call->in[0],
                            .b = call->in[1],
                            .c = call->out[0],
                            .a_transposed = true,
                            .a_sums = call->out[1].data};
}

static void grad_value(const ua_call *call)
{
    ua_matmul_args args = grad_arguments(call);
    call->device->kernels->matmul(call->device, &args);
}

static double grad_flops(const ua_node *node)
{
    return 2.0 * (double)ua_count(node->in[0]) * (double)ua_cols(node->in[1]);
}

static ua_packing grad_plan(const ua_call *call)
{
    ua_matmul_args args = grad_arguments(call);
    return call->device->kernels->matmul_plan(call->device, &args);
}

static const ua_op weights_grad_op = {
    .name = "linear_weights_grad",
    .shape = grad_shape,
    .value = grad_value,
    .flops = grad_flops,
    .plan = grad_plan,
    .optional_outputs = UA_BIT(1),
    .bf16_inputs = UA_BIT(0) | UA_BIT(1),
};

bool ua_is_linear_weights_grad(const ua_node *node)
{
    return node->op == &weights_grad_op;
}
