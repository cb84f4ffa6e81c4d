/* A convolution, and as two more passes over the same geometry, its gradients. The transposed
 * convolution is the second pass, so each of the first two is the other's VJP. */
#include "autodiff/ops/epilogue.h"

typedef struct {
    ua_conv_geometry geometry;
    ua_conv_pass pass;
    bool series, series_weights; /* stored without the axis of their one row */
    bool is_gradient;
} conv_attributes;

static const ua_op conv_op, weights_grad_op;

static ua_tensor add_pass(ua_graph *g, ua_node node, conv_attributes conv, ua_conv_pass pass)
{
    conv.pass = pass;
    node.op = pass == UA_CONV_WEIGHTS_GRAD ? &weights_grad_op : &conv_op;
    node.attributes = &conv;
    return ua_graph_add(g, node, sizeof conv)->out[0];
}

static ua_conv_pass adjoint_of(ua_conv_pass pass)
{
    return pass == UA_CONV_FORWARD ? UA_CONV_INPUT_GRAD : UA_CONV_FORWARD;
}

static ua_shape written_by(const conv_attributes *conv, ua_conv_pass pass)
{
    const ua_conv_geometry *c = &conv->geometry;
    if (pass == UA_CONV_WEIGHTS_GRAD)
        return conv->series_weights
                   ? UA_SHAPE(c->out_channels, c->in_channels, c->kernel_width)
                   : UA_SHAPE(c->out_channels, c->in_channels, c->kernel_height, c->kernel_width);
    const ua_shape image = pass == UA_CONV_FORWARD
                               ? UA_SHAPE(c->batch, c->out_height, c->out_width, c->out_channels)
                               : UA_SHAPE(c->batch, c->in_height, c->in_width, c->in_channels);
    return conv->series ? UA_SHAPE(image.dim[0], image.dim[2], image.dim[3]) : image;
}

static void shape(ua_graph *g, const ua_node *node, ua_shape *out)
{
    const conv_attributes *conv = node->attributes;
    const ua_conv_geometry *c = &conv->geometry;
    out[0] = written_by(conv, conv->pass);
    if (conv->is_gradient)
        return;
    ua_expect(g, node,
              ua_shape_equal(node->in[UA_IN_X]->shape, written_by(conv, adjoint_of(conv->pass))) &&
                  ua_shape_equal(node->in[UA_IN_WEIGHTS]->shape,
                                 written_by(conv, UA_CONV_WEIGHTS_GRAD)) &&
                  (!conv->series || conv->series_weights),
              "an image [B, H, W, in] and weights [%s, kh, kw]",
              conv->pass == UA_CONV_FORWARD ? "out, in" : "in, out");
    ua_expect(g, node, node->in[UA_IN_WEIGHTS]->param >= 0, "weights that are a parameter");
    ua_expect(g, node, c->out_height > 0 && c->out_width > 0 && c->in_height > 0 && c->in_width > 0,
              "a positive stride, a kernel that fits, and padding smaller than it");
    ua_expect_bias(g, node, ua_shape_cols(out[0]));
}

static ua_conv_args arguments(const ua_call *call)
{
    const conv_attributes *conv = call->node->attributes;
    ua_conv_args args = {conv->geometry, conv->pass, call->node->tangents, .w_role = call->weights};
    if (conv->pass == UA_CONV_WEIGHTS_GRAD) {
        args.y = call->in[0];
        args.x = call->in[1];
        args.w = call->out[0].data;
        return args;
    }
    args.x = conv->pass == UA_CONV_FORWARD ? call->in[UA_IN_X] : call->out[UA_OUT_Y];
    args.y = conv->pass == UA_CONV_FORWARD ? call->out[UA_OUT_Y] : call->in[UA_IN_X];
    args.w = call->in[UA_IN_WEIGHTS].data;
    args.epilogue = ua_epilogue_of(call);
    return args;
}

static void value(const ua_call *call)
{
    ua_conv_args args = arguments(call);
    call->device->kernels->conv(call->device, &args);
}

static void vjp(ua_graph *g, ua_backward *pass)
{
    const ua_node *node = pass->node;
    conv_attributes conv = *(const conv_attributes *)node->attributes;
    ua_tensor x = node->in[UA_IN_X], dy = pass->d_out[UA_OUT_Y];
    const bool forward = conv.pass == UA_CONV_FORWARD;
    if (conv.is_gradient)
        ua_graph_fail(g,
                      "a convolution's gradient has no VJP: second derivatives are not supported");
    conv.is_gradient = true;
    if (node->in[UA_IN_BIAS])
        pass->d_in[UA_IN_BIAS] = ua_sum(g, dy, NULL, 1, node->in[UA_IN_BIAS]->shape);
    pass->d_in[UA_IN_WEIGHTS] = add_pass(g, (ua_node){.in = {forward ? dy : x, forward ? x : dy}},
                                         conv, UA_CONV_WEIGHTS_GRAD);
    pass->d_in[UA_IN_X] =
        add_pass(g, (ua_node){.in = {dy, node->in[UA_IN_WEIGHTS]}}, conv, adjoint_of(conv.pass));
}

/* Takes the bias out of the kernel. The weights must be a parameter, so they take no tangents. */
static ua_tensor unfused(ua_graph *g, const ua_node *node)
{
    const conv_attributes *conv = node->attributes;
    if (!node->in[UA_IN_BIAS])
        return NULL;
    const ua_node bare = {.in = {node->in[UA_IN_X], node->in[UA_IN_WEIGHTS]}};
    return ua_add_bias(g, add_pass(g, bare, *conv, conv->pass), node->in[UA_IN_BIAS]);
}

static double flops(const ua_node *node)
{
    const ua_conv_geometry *c = &((const conv_attributes *)node->attributes)->geometry;
    return 2.0 * (double)(c->batch * c->out_height * c->out_width * c->out_channels) *
           (double)(c->in_channels * c->kernel_height * c->kernel_width);
}

static ua_packing plan(const ua_call *call)
{
    ua_conv_args args = arguments(call);
    return call->device->kernels->conv_plan(call->device, &args);
}

static void pack(const ua_call *call, const float *weights, void *packed)
{
    ua_conv_args args = arguments(call);
    call->device->kernels->conv_pack(call->device, &args, weights, packed);
}

static const ua_op conv_op = {
    .name = "conv",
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
    .bf16_inputs = UA_BIT(UA_IN_X),
    .any_inputs = UA_BIT(UA_IN_SLOPE_AT),
    .any_outputs = UA_EPILOGUE_OUTPUTS,
    .has_epilogue = true,
};

static const ua_op weights_grad_op = {
    .name = "conv_weights_grad",
    .shape = shape,
    .value = value,
    .flops = flops,
    .plan = plan,
    .bf16_inputs = UA_BIT(0) | UA_BIT(1),
};

/* A side of what the pass writes. 0 if the kernel does not fit, or the options make no sense. */
static int64_t written_size(ua_conv_pass pass, int64_t size, int64_t kernel, int stride, int before,
                            int after)
{
    if (stride < 1 || before < 0 || after < 0 || before >= kernel || after >= kernel)
        return 0;
    if (pass == UA_CONV_INPUT_GRAD)
        return (size - 1) * stride + kernel - before - after;
    return size + before + after >= kernel ? (size + before + after - kernel) / stride + 1 : 0;
}

static ua_tensor add_conv(ua_graph *g, ua_node node, ua_conv_pass pass, ua_conv_options o)
{
    ua_shape read = ua_shape_of(node.in[UA_IN_X]), filter = ua_shape_of(node.in[UA_IN_WEIGHTS]);
    conv_attributes conv = {.series = read.rank == 3, .series_weights = filter.rank == 3};
    if (conv.series)
        read = UA_SHAPE(read.dim[0], 1, read.dim[1], read.dim[2]);
    if (conv.series_weights)
        filter = UA_SHAPE(filter.dim[0], filter.dim[1], 1, filter.dim[2]);
    const bool forward = pass == UA_CONV_FORWARD;
    const ua_shape written =
        UA_SHAPE(read.dim[0],
                 written_size(pass, read.dim[1], filter.dim[2], o.stride, o.pad_top, o.pad_bottom),
                 written_size(pass, read.dim[2], filter.dim[3], o.stride, o.pad_left, o.pad_right),
                 filter.dim[forward ? 0 : 1]);
    const int64_t *in = forward ? read.dim : written.dim, *out = forward ? written.dim : read.dim;
    conv.geometry = (ua_conv_geometry){
        .batch = in[0],
        .in_height = in[1],
        .in_width = in[2],
        .in_channels = in[3],
        .out_height = out[1],
        .out_width = out[2],
        .out_channels = out[3],
        .kernel_height = (int)filter.dim[2],
        .kernel_width = (int)filter.dim[3],
        .stride = o.stride,
        .pad_top = o.pad_top,
        .pad_left = o.pad_left,
    };
    return add_pass(g, node, conv, pass);
}

ua_tensor ua_conv(ua_graph *g, ua_tensor x, ua_tensor weights, ua_tensor bias, ua_conv_options o)
{
    return add_conv(g, (ua_node){.in = {x, weights, bias}}, UA_CONV_FORWARD, o);
}

ua_tensor ua_conv_transposed(ua_graph *g, ua_tensor x, ua_tensor weights, ua_tensor bias,
                             ua_conv_options o)
{
    return add_conv(g, (ua_node){.in = {x, weights, bias}}, UA_CONV_INPUT_GRAD, o);
}
