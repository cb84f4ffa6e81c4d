/* Convolutions. A 1 x 1 convolution is a GEMM. The others go to cuDNN, with an operand staged in
 * scratch where cuDNN cannot take it as it is:
 *  - It pads opposite sides alike. For other paddings, x is copied into a frame of zeros.
 *  - It plans without seeing addresses, and its tensor-core kernels need them aligned to 16 bytes.
 *  - It has one type for all three arrays. For an f32 result of bf16 inputs, these are widened and
 *    multiplied as TF32, which holds every bf16 exactly. */
#include "kernels/cuda/cudnn.cuh"
#include "kernels/cuda/kernel.cuh"

/* Layouts of packed weights, after matmul.cu's. */
enum { LAYOUT_F32 = 2, LAYOUT_BF16, LAYOUT_WIDENED_BF16 };

struct images {
    ua_array pixels;
    int64_t height, width;
};

/* to[n, row, col] = from[n, row - down, col - right], or 0 outside it. */
template <int W>
static __global__ void __launch_bounds__(UA_BLOCK)
    reframe_kernel(images from, images to, int64_t count, int64_t channels, int down, int right)
{
    for (int64_t at : ua_across_grid<W>(count)) {
        int64_t pixel = at / channels, line = pixel / to.width, image = line / to.height;
        int64_t row = line - image * to.height - down, col = pixel - line * to.width - right;
        int64_t source = (image * from.height + row) * from.width + col;
        bool inside = row >= 0 && row < from.height && col >= 0 && col < from.width;
        ua_store(to.pixels, at,
                 inside ? ua_load<W>(from.pixels, at + (source - pixel) * channels)
                        : ua_floats<W>{});
    }
}

/* [out, in, taps] to [out, taps, in], rounded to the pass's precision. */
static __global__ void __launch_bounds__(UA_BLOCK)
    pack_filter_kernel(const float *weights, ua_array packed, int64_t count, int64_t in_channels,
                       int taps, ua_dtype precision)
{
    for (int64_t at : ua_across_grid(count)) {
        int64_t in = at % in_channels, tap = at / in_channels % taps, out = at / in_channels / taps;
        float weight = weights[(out * in_channels + in) * taps + tap];
        ua_set(packed, at, precision == UA_BF16 ? ua_from_bf16(ua_to_bf16(weight)) : weight);
    }
}

static int64_t weight_count(const ua_conv_geometry &g)
{
    return g.out_channels * g.in_channels * g.kernel_height * g.kernel_width;
}

static int64_t image_count(const ua_conv_args &args)
{
    return (1 + args.tangents) * args.geometry.batch;
}

static ua_dtype precision_of(const ua_conv_args &args)
{
    return args.pass == UA_CONV_INPUT_GRAD ? args.y.type : args.x.type;
}

static ua_dtype cudnn_type(const ua_conv_args &args)
{
    bool all_bf16 =
        args.x.type == UA_BF16 && args.y.type == UA_BF16 && args.pass != UA_CONV_WEIGHTS_GRAD;
    return all_bf16 ? UA_BF16 : UA_F32;
}

static bool is_gemm(const ua_conv_geometry &g)
{
    return g.kernel_height == 1 && g.kernel_width == 1 && g.stride == 1 && g.pad_top == 0 &&
           g.pad_left == 0 && g.out_height == g.in_height && g.out_width == g.in_width;
}

static ua_matmul_args as_gemm(const ua_conv_args &args)
{
    const ua_conv_geometry &g = args.geometry;
    const int64_t pixels = g.batch * g.in_height * g.in_width;
    const bool forward = args.pass == UA_CONV_FORWARD, to_w = args.pass == UA_CONV_WEIGHTS_GRAD;
    const ua_array w = {args.w, to_w ? UA_F32 : precision_of(args)};
    ua_matmul_args gemm = {};
    gemm.m = to_w ? g.out_channels : pixels;
    gemm.n = forward ? g.out_channels : g.in_channels;
    gemm.k = to_w ? pixels : forward ? g.in_channels : g.out_channels;
    gemm.tangents = args.tangents;
    gemm.a = forward ? args.x : args.y;
    gemm.b = to_w ? args.x : w;
    gemm.c = to_w ? w : forward ? args.y : args.x;
    gemm.a_transposed = to_w;
    gemm.b_transposed = forward;
    gemm.b_role = args.w_role;
    gemm.epilogue = args.epilogue;
    return gemm;
}

/* The problem as cuDNN sees it, and each staged array's place in scratch. */
struct staging {
    ua_cudnn_problem problem;
    int down, right; /* of x in its frame */
    int64_t x = -1, y = -1, w = -1, workspace = 0;
};

static bool pads_alike(int64_t in, int64_t out, int kernel, int stride, int pad)
{
    return in + 2 * pad >= kernel && (in + 2 * pad - kernel) / stride + 1 == out;
}

/* False if the device has failed, or the call must wait for the warm-up. */
static bool plan_staging(ua_cuda *cuda, const ua_conv_args &args, staging *s)
{
    const ua_conv_geometry &g = args.geometry;
    const ua_dtype type = cudnn_type(args);
    bool framed = !pads_alike(g.in_height, g.out_height, g.kernel_height, g.stride, g.pad_top) ||
                  !pads_alike(g.in_width, g.out_width, g.kernel_width, g.stride, g.pad_left);
    int64_t height = framed ? (g.out_height - 1) * g.stride + g.kernel_height : g.in_height;
    int64_t width = framed ? (g.out_width - 1) * g.stride + g.kernel_width : g.in_width;
    int64_t x_count = image_count(args) * height * width * g.in_channels;
    int64_t y_count = image_count(args) * g.out_height * g.out_width * g.out_channels;
    if (ua_imax(x_count, y_count) > INT32_MAX) {
        ua_device_fail(&cuda->device, UA_ERROR_DEVICE,
                       "a convolution over %s elements is beyond cuDNN's 2^31: lower the batch",
                       ua_count_text(ua_imax(x_count, y_count)).text);
        return false;
    }
    s->down = framed ? g.pad_top : 0;
    s->right = framed ? g.pad_left : 0;
    s->problem = {int(image_count(args)),
                  int(height),
                  int(width),
                  int(g.in_channels),
                  int(g.out_height),
                  int(g.out_width),
                  int(g.out_channels),
                  g.kernel_height,
                  g.kernel_width,
                  g.stride,
                  g.pad_top - s->down,
                  g.pad_left - s->right,
                  args.pass,
                  type,
                  cuda->tf32 || precision_of(args) == UA_BF16};

    auto stage = [&](int64_t *offset, int64_t count) {
        *offset = s->workspace;
        s->workspace += ua_round_up(count * ua_dtype_bytes(type), 256);
    };
    if (framed || args.x.type != type || !ua_aligned(16, args.x.data))
        stage(&s->x, x_count);
    if (args.y.type != type || !ua_aligned(16, args.y.data))
        stage(&s->y, y_count);
    if (args.pass == UA_CONV_WEIGHTS_GRAD)
        stage(&s->w, weight_count(g));
    int64_t workspace_bytes = ua_cudnn_plan(cuda, s->problem),
            bytes = s->workspace + workspace_bytes;
    return workspace_bytes >= 0 && !ua_cuda_postponed(cuda, bytes <= cuda->scratch_bytes) &&
           ua_cuda_reserve(cuda, bytes);
}

ua_packing ua_cuda_conv_plan(ua_device *device, const ua_conv_args *args)
{
    if (is_gemm(args->geometry)) {
        ua_matmul_args gemm = as_gemm(*args);
        return ua_cuda_matmul_plan(device, &gemm);
    }
    staging unused;
    plan_staging(ua_cuda_of(device), *args, &unused);
    if (args->pass == UA_CONV_WEIGHTS_GRAD)
        return {};
    ua_dtype type = cudnn_type(*args);
    return {weight_count(args->geometry) * ua_dtype_bytes(type), type == UA_BF16 ? LAYOUT_BF16
                                                                 : precision_of(*args) == UA_BF16
                                                                     ? LAYOUT_WIDENED_BF16
                                                                     : LAYOUT_F32};
}

void ua_cuda_conv_pack(ua_device *device, const ua_conv_args *args, const float *weights,
                       void *packed)
{
    ua_cuda *cuda = ua_cuda_of(device);
    const ua_conv_geometry &g = args->geometry;
    if (is_gemm(g)) {
        ua_matmul_args gemm = as_gemm(*args);
        return ua_cuda_matmul_pack(device, &gemm, weights, packed);
    }
    const ua_array filter = {packed, cudnn_type(*args)};
    ua_launch(cuda, ua_cost_of(UA_LAUNCH_WEIGHT_CAST, ua_bytes(weight_count(g), weights, filter)),
              pack_filter_kernel, ua_grid_of(cuda, weight_count(g)), weights, filter,
              weight_count(g), g.in_channels, g.kernel_height * g.kernel_width,
              precision_of(*args));
}

/* Nothing to do for an array that was not staged. */
static void reframe(ua_cuda *cuda, images from, images to, int64_t batch, int64_t channels,
                    int down, int right)
{
    if (from.pixels.data == to.pixels.data)
        return;
    int64_t count = batch * to.height * to.width * channels;
    int width = ua_width(UA_WIDE, channels, from.pixels.data, to.pixels.data);
    const int64_t bytes = ua_bytes(batch * from.height * from.width * channels, from.pixels) +
                          ua_bytes(count, to.pixels);
    ua_launch(cuda, ua_cost_of(UA_LAUNCH_LAYOUT, bytes),
              width > 1 ? reframe_kernel<UA_WIDE> : reframe_kernel<1>,
              ua_grid_of(cuda, count / width), from, to, count, channels, down, right);
}

/* [out, taps, in] to [out, in, taps] */
static void unpack_filter(ua_device *device, const ua_conv_geometry &g, void *packed, void *weights)
{
    int64_t taps = g.kernel_height * g.kernel_width;
    ua_gather_args transpose = {3,
                                {g.out_channels, g.in_channels, taps},
                                {taps * g.in_channels, 1, g.in_channels},
                                {packed, UA_F32},
                                {weights, UA_F32}};
    ua_cuda_gather(device, &transpose);
}

void ua_cuda_conv(ua_device *device, const ua_conv_args *args)
{
    ua_cuda *cuda = ua_cuda_of(device);
    const ua_conv_geometry &g = args->geometry;
    if (is_gemm(g)) {
        ua_matmul_args gemm = as_gemm(*args);
        return ua_cuda_matmul(device, &gemm);
    }
    staging s;
    if (!plan_staging(cuda, *args, &s))
        return;
    const ua_cudnn_problem &p = s.problem;
    auto place = [&](int64_t offset, void *unstaged) {
        return ua_array{offset < 0 ? unstaged : static_cast<char *>(cuda->scratch) + offset,
                        p.type};
    };
    const images x = {args->x, g.in_height, g.in_width}, y = {args->y, g.out_height, g.out_width};
    const images its_x = {place(s.x, args->x.data), p.in_height, p.in_width};
    const images its_y = {place(s.y, args->y.data), p.out_height, p.out_width};
    void *its_w = place(s.w, args->w).data, *workspace = place(s.workspace, nullptr).data;

    if (args->pass != UA_CONV_INPUT_GRAD)
        reframe(cuda, x, its_x, p.batch, g.in_channels, s.down, s.right);
    if (args->pass != UA_CONV_FORWARD)
        reframe(cuda, y, its_y, p.batch, g.out_channels, 0, 0);
    ua_cudnn_run(cuda, p, {its_x.pixels.data, its_w, its_y.pixels.data, workspace});

    if (args->pass == UA_CONV_FORWARD) {
        ua_cuda_finish(device, {g.batch * y.height * y.width, g.out_channels, args->tangents,
                                its_y.pixels, args->y, 1, 0, args->epilogue});
    } else if (args->pass == UA_CONV_INPUT_GRAD) {
        reframe(cuda, its_x, x, p.batch, g.in_channels, -s.down, -s.right);
        ua_cuda_finish(device, {g.batch * x.height * x.width, g.in_channels, args->tangents,
                                args->x, args->x, 1, 0, args->epilogue});
    } else {
        unpack_filter(device, g, its_w, args->w);
    }
}
