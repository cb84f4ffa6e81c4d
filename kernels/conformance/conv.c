/* The three passes of a convolution, with weights taken through conv_plan and conv_pack.
 *
 * Words: image=batch,height,width  channels=in,out  kernel=height,width  stride=
 * pad=top,left,bottom,right. The array that a pass writes is called `out`. */
#include "kernels/conformance/epilogue.h"

typedef struct {
    ua_conv_args conv, packer;
    const float *weights; /* NULL if nothing is packed */
} conv_call;

static void call_conv(ua_device *device, const void *args)
{
    const conv_call *call = args;
    if (call->weights)
        device->kernels->conv_pack(device, &call->packer, call->weights, call->conv.w);
    device->kernels->conv(device, &call->conv);
}

static void plan_and_run(ua_case *c, const ua_conv_args *args)
{
    ua_packing packing = c->device->kernels->conv_plan(c->device, args);
    conv_call call = {*args, *args, NULL};
    if (ua_case_has(c, "other_pass")) { /* equal layouts share one copy */
        ua_conv_args other = *args;
        other.pass = args->pass == UA_CONV_FORWARD ? UA_CONV_INPUT_GRAD : UA_CONV_FORWARD;
        ua_packing its = c->device->kernels->conv_plan(c->device, &other);
        if (its.bytes == packing.bytes && its.layout == packing.layout)
            call.packer = other;
    }
    if (args->w_role != UA_NOT_WEIGHTS && packing.bytes > 0) {
        call.weights = args->w;
        call.conv.w =
            ua_case_buffer(c, "packed", ua_ceil_div(packing.bytes, 4), UA_WORK | UA_ALIGNED)->data;
    }
    ua_case_run(c, &call);
}

ua_conv_geometry ua_case_geometry(ua_case *c)
{
    int64_t image[3] = {1, 1, 1}, channels[2] = {1, 1}, kernel[2] = {3, 3};
    ua_case_list(c, "image", image, 3);
    ua_case_list(c, "channels", channels, 2);
    ua_case_list(c, "kernel", kernel, 2);
    int64_t pad[4] = {kernel[0] / 2, kernel[1] / 2, kernel[0] / 2, kernel[1] / 2};
    ua_case_list(c, "pad", pad, 4);
    int64_t stride = ua_case_int(c, "stride", 1);
    return (ua_conv_geometry){
        .batch = image[0],
        .in_height = image[1],
        .in_width = image[2],
        .in_channels = channels[0],
        .out_height = (pad[0] + image[1] + pad[2] - kernel[0]) / stride + 1,
        .out_width = (pad[1] + image[2] + pad[3] - kernel[1]) / stride + 1,
        .out_channels = channels[1],
        .kernel_height = (int)kernel[0],
        .kernel_width = (int)kernel[1],
        .stride = (int)stride,
        .pad_top = (int)pad[0],
        .pad_left = (int)pad[1],
    };
}

/* The three passes are the three partial derivatives of one sum of products x w y. */
typedef struct {
    ua_conv_geometry g;
    ua_conv_pass pass;
    const double *x, *w, *y; /* the two that the pass reads */
    ua_bounded_sum *sums;    /* one for each element of the third */
} conv_reference;

static void add_tap(const conv_reference *r, int64_t in_pixel, int64_t tap, int64_t out_pixel)
{
    const ua_conv_geometry *g = &r->g;
    for (int64_t out = 0; out < g->out_channels; out++) {
        for (int64_t in = 0; in < g->in_channels; in++) {
            int64_t x = in_pixel * g->in_channels + in, y = out_pixel * g->out_channels + out;
            int64_t w = (out * g->in_channels + in) * g->kernel_height * g->kernel_width + tap;
            if (r->pass == UA_CONV_FORWARD)
                accumulate(&r->sums[y], exact(r->x[x] * r->w[w]));
            else if (r->pass == UA_CONV_INPUT_GRAD)
                accumulate(&r->sums[x], exact(r->w[w] * r->y[y]));
            else
                accumulate(&r->sums[w], exact(r->x[x] * r->y[y]));
        }
    }
}

static void add_all_taps(const conv_reference *r, int64_t images)
{
    const ua_conv_geometry *g = &r->g;
    for (int64_t pixel = 0; pixel < images * g->out_height * g->out_width; pixel++) {
        int64_t image = pixel / g->out_width / g->out_height;
        int64_t top = pixel / g->out_width % g->out_height * g->stride - g->pad_top;
        int64_t left = pixel % g->out_width * g->stride - g->pad_left;
        for (int tap = 0; tap < g->kernel_height * g->kernel_width; tap++) {
            int64_t row = top + tap / g->kernel_width, col = left + tap % g->kernel_width;
            if (row >= 0 && row < g->in_height && col >= 0 && col < g->in_width)
                add_tap(r, (image * g->in_height + row) * g->in_width + col, tap, pixel);
        }
    }
}

/* Scaled so that z is near 1, and returned as rounded to the pass's precision. */
static const double *prepare_weights(ua_case *c, ua_buffer *w, int64_t outputs, ua_dtype precision)
{
    double *weights = UA_CASE_NEW(c, double, w->count);
    for (int64_t i = 0; w->value && i < w->count; i++) {
        ua_buffer_set(w, i, w->value[i] * sqrt((double)outputs / (double)w->count));
        weights[i] = ua_round_to(precision, w->value[i]);
    }
    return weights;
}

/* The roundings that ua_conv_args allows a GPU in bf16, beyond those of ua_expect_gemm. A 1 x 1
 * convolution is a GEMM there, and gets no more than a GEMM does. */
static void allow_for_cudnn(const ua_case_epilogue *e, const conv_reference *r, ua_bounded *z,
                            const ua_buffer *out)
{
    const ua_conv_geometry *g = &r->g;
    if (g->kernel_height * g->kernel_width * g->stride == 1)
        return;
    for (int64_t i = 0; out->type == UA_F32 && i < out->count; i++)
        z[i] = rounded(z[i], UA_BF16_ERROR);
    const bool rounds_bias = out->type == UA_BF16 && r->pass == UA_CONV_FORWARD &&
                             e->components > 1 && !e->args.gate && !e->args.pre.data &&
                             e->args.activation == UA_ACT_NONE;
    if (rounds_bias)
        ua_allow_rounded_bias(e, z);
}

static void check_conv(ua_case *c)
{
    static const char *const passes[] = {"forward", "input", "weights", NULL};
    ua_conv_geometry g = ua_case_geometry(c);
    ua_conv_pass pass = (ua_conv_pass)ua_case_choice(c, "pass", passes);
    bool to_y = pass == UA_CONV_FORWARD, to_x = pass == UA_CONV_INPUT_GRAD, to_w = !to_x && !to_y;
    int tangents = (int)ua_case_int(c, "tangents", 0);
    int64_t images = (1 + tangents) * g.batch;
    ua_buffer *x =
        ua_case_buffer(c, to_x ? "out" : "x", images * g.in_height * g.in_width * g.in_channels,
                       (to_x ? UA_OUT : UA_IN) | UA_ARRAY);
    ua_buffer *y =
        ua_case_buffer(c, to_y ? "out" : "y", images * g.out_height * g.out_width * g.out_channels,
                       (to_y ? UA_OUT : UA_IN) | UA_ARRAY);
    ua_buffer *w = ua_case_buffer(c, to_w ? "out" : "w",
                                  g.out_channels * g.in_channels * g.kernel_height * g.kernel_width,
                                  to_w ? UA_OUT : UA_IN);
    ua_buffer *out = to_y ? y : to_x ? x : w;
    ua_dtype precision = to_x ? y->type : x->type;
    int64_t cols = to_x ? g.in_channels : g.out_channels;
    ua_case_epilogue epilogue =
        ua_case_declare_epilogue(c, tangents, out->count / cols / (1 + tangents), cols);

    conv_reference reference = {g,        pass,
                                x->value, prepare_weights(c, w, cols, precision),
                                y->value, UA_CASE_NEW(c, ua_bounded_sum, out->count)};
    add_all_taps(&reference, images);
    ua_bounded *z = UA_CASE_NEW(c, ua_bounded, out->count);
    for (int64_t i = 0; i < out->count; i++) {
        z[i] = total(reference.sums[i]);
        z[i].error += product_error(c, precision) * reference.sums[i].magnitude;
    }
    if (epilogue.on_gpu && precision == UA_BF16)
        allow_for_cudnn(&epilogue, &reference, z, out);
    ua_expect_gemm(&epilogue, z, out);

    ua_weights_role role = ua_case_has(c, "trained") ? UA_TRAINED_WEIGHTS : UA_FROZEN_WEIGHTS;
    plan_and_run(c, &(ua_conv_args){g, pass, tangents, as_array(x), as_array(y), w->data,
                                    to_w ? UA_NOT_WEIGHTS : role, epilogue.args});
}

#define EACH_PASS "pass=forward|input|weights f32|bf16 "
#define BOTH_PASSES "pass=forward|input "

static const char *const conv_cases[] = {
    EACH_PASS "image=2,5,7 channels=1,1|3,17|9,3|16,8",
    EACH_PASS "image=1,1,1|1,2,2 channels=5,4",
    EACH_PASS "image=2,3,5 channels=33,18 kernel=1,1 stride=1|2",
    EACH_PASS "image=3,11,1 channels=2,9 kernel=5,1",
    EACH_PASS "image=1,4,9 channels=3,5 kernel=1,5|2,3 pad=0,2,0,1",
    EACH_PASS "image=2,6,8|1,7,5 channels=8,16 stride=2",
    /* Padding on the far sides only; on the near sides only; and a last row that nothing reads. */
    EACH_PASS "image=2,6,8 channels=3,7 stride=2 pad=0,0,1,1|2,1,0,0|0,0,0,0",
    EACH_PASS "image=1,8,8 channels=3,8 kernel=4,4 stride=2 pad=1,1,1,1",
    EACH_PASS "image=1,5,6 channels=2,3 pad=1,0,-1,2",
    /* ResNet's stem, Inception's factorised filters, and a series at each of its three strides. */
    EACH_PASS "image=1,10,9 channels=3,8 kernel=7,7 stride=2",
    "f32|bf16 image=1,5,6 channels=8,9 kernel=1,7|7,1 bias act=relu",
    EACH_PASS "image=2,1,8 channels=5,8 kernel=1,5|1,3 stride=1|2",
    EACH_PASS "image=2,1,8 channels=8,5 kernel=1,4 stride=2 pad=0,1,0,1",
    BOTH_PASSES "f32|bf16 image=2,4,3 channels=8,5 trained tangents=0|2 |bias",
    BOTH_PASSES "f32|bf16 image=1,4,4 channels=8,8|16,24 other_pass",
    BOTH_PASSES "bf16 out=f32 image=2,4,3 channels=8,8|3,5 tangents=1 bias",
    /* What a GPU fuses. In the second line, the tangents do not start at an aligned address. */
    "f32|bf16 image=2,4,3 channels=8,8 tangents=0|2 bias residual|residual_stacked",
    "f32|bf16 image=1,3,3 channels=3,5 tangents=0|1 bias residual",
    "f32|bf16 image=2,4,4 channels=8,8 stride=2 pad=0,0,1,1 tangents=1 bias",
    "bf16 out=f32 pass=input image=2,4,3 channels=8,8 pad=1,0,-1,2 bias",
    BOTH_PASSES "out=bf16 image=2,4,3 channels=8,8|3,5 bias",
    BOTH_PASSES "image=2,3,3 channels=4,6 tangents=1 pre|gate|residual|residual_stacked",
    BOTH_PASSES "f32|bf16 image=2,3,4 channels=8,19 act=silu slope_at residual residual_rows=12",
    BOTH_PASSES
    "f32|bf16 image=2,3,4 channels=8,19 tangents=0|1 bias pre act=silu gate gate_rows=12",
    BOTH_PASSES "image=2,4,4 channels=3,2 stride=2 tangents=2 bias act=bound residual_stacked",
    EACH_PASS "image=1,3,3 channels=8,8 each_misaligned",
    "pass=forward f32|bf16 image=2,6,6 channels=3,5 x.nan=45",
    "pass=input f32|bf16 image=2,6,6 channels=3,5 y.nan=75",
    /* Sizes at which a back end may turn to Winograd's method. */
    BOTH_PASSES "f32|bf16 image=1,6,7 channels=32,48",
    "pass=weights f32|bf16 image=2,9,8 channels=32,32",
    BOTH_PASSES "f32|bf16 image=1,6,6 channels=32,32 tangents=1 bias residual|residual_stacked",
    "f32|bf16 image=2,6,6 channels=32,32 tangents=1 bias residual residual_rows=1",
    "pass=forward image=1,6,6 channels=32,32 each_misaligned",
    "f32|bf16 image=2,6,6 channels=8,8 bias |residual x.nan=45 thorough",
    EACH_PASS "image=3,9,6 channels=144,80|48,160 thorough",
    EACH_PASS "image=35,8,7 channels=32,32 thorough",
    EACH_PASS "image=2,17,13 channels=35,37 stride=1|2 thorough",
    EACH_PASS "image=2,4,5 channels=131,67 thorough",
    EACH_PASS "image=5,32,32 channels=3,16 thorough",
    BOTH_PASSES "image=3,16,16 channels=16,32 tangents=1 bias gate gate_rows=256 residual thorough",
    NULL,
};

const ua_group ua_conv_group = {"conv", check_conv, call_conv, conv_cases, false};
