/* Convolutions. A 1 x 1 convolution is a GEMM. The others take the first route that cuDNN allows:
 * cuDNN with the epilogue fused, cuDNN and then a pointwise pass, or our plain kernel and that
 * pass.
 *
 * An array is staged in scratch where cuDNN cannot take it as it is:
 *  - All its operands have one type. So a bf16 pass writes bf16, which the epilogue then widens.
 *  - It plans without seeing addresses, and its tensor-core kernels need them aligned to 16 bytes.
 *  - For a padding that it lacks, x is copied into a frame of zeros. */
#include "kernels/cuda/cudnn.cuh"
#include "kernels/cuda/kernel.cuh"

/* Layouts of packed weights, after matmul.cu's. Both are [out, taps, in]. */
enum { LAYOUT_F32 = 2, LAYOUT_BF16 };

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

static ua_dtype precision_of(const ua_conv_args &args)
{
    return args.pass == UA_CONV_INPUT_GRAD ? args.y.type : args.x.type;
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

struct route {
    enum { FUSED, BARE, PLAIN } kind;
    ua_conv_problem whole; /* bare, over all components */
    bool framed;
    int64_t x = -1, w = -1, y = -1, bias = -1, workspace = 0; /* offsets in scratch, if staged */
};

/* The padding after the last pixel. With a stride, several give the same output. This is the one
 * nearest to `before`, since more engines take a padding that is alike on both sides. */
static int64_t far_padding(int64_t in, int64_t out, int kernel, int stride, int before)
{
    const int64_t least = (out - 1) * stride + kernel - before - in;
    return ua_imax(least, ua_imin(before, least + stride - 1));
}

static route describe(const ua_cuda *cuda, const ua_conv_args &args)
{
    const ua_conv_geometry &g = args.geometry;
    const ua_dtype type = precision_of(args);
    route r = {};
    ua_conv_problem &p = r.whole;
    p = {(1 + args.tangents) * g.batch,
         g.in_height,
         g.in_width,
         g.in_channels,
         g.out_height,
         g.out_width,
         g.out_channels,
         g.kernel_height,
         g.kernel_width,
         g.stride,
         g.pad_top,
         g.pad_left,
         far_padding(g.in_height, g.out_height, g.kernel_height, g.stride, g.pad_top),
         far_padding(g.in_width, g.out_width, g.kernel_width, g.stride, g.pad_left),
         args.pass,
         type,
         cuda->device.tf32 && type == UA_F32,
         p.BARE};
    /* Without tensor cores, only cuDNN's slowest engine takes unequal paddings before Hopper. */
    const bool unequal = p.pad_bottom != p.pad_top || p.pad_right != p.pad_left;
    r.framed = p.pad_bottom < 0 || p.pad_right < 0 || (unequal && type == UA_F32 && !p.tf32);
    if (r.framed) {
        p.in_height = (p.out_height - 1) * p.stride + p.kernel_height;
        p.in_width = (p.out_width - 1) * p.stride + p.kernel_width;
        p.pad_top = p.pad_left = p.pad_bottom = p.pad_right = 0;
    }
    return r;
}

/* A bias goes to the primal only, so a fused route gives the tangents a call of their own. */
static ua_conv_problem primal_part(const route &r, const ua_conv_args &args)
{
    ua_conv_problem p = r.whole;
    p.batch = args.geometry.batch;
    p.epilogue = args.epilogue.residual.data ? p.RESIDUAL_AND_BIAS : p.BIAS;
    return p;
}

static ua_conv_problem tangent_part(const route &r, const ua_conv_args &args)
{
    ua_conv_problem p = r.whole;
    p.batch -= args.geometry.batch;
    return p;
}

/* Whether cuDNN can do the primal's whole epilogue, straight into y. */
static bool suits_fusion(const route &r, const ua_conv_args &args)
{
    const ua_epilogue &e = args.epilogue;
    const ua_conv_problem p = primal_part(r, args);
    const int64_t per_16_bytes = 16 / ua_dtype_bytes(p.type);
    const bool whole_residual =
        e.residual_stacked || e.residual_rows * p.out_channels == p.y_count();
    return p.pass == UA_CONV_FORWARD && r.y < 0 && e.bias && !e.pre.data && !e.gate &&
           e.activation == UA_ACT_NONE && ua_aligned(16, e.bias, e.residual.data) &&
           (!e.residual.data || (whole_residual && e.residual.type == p.type)) &&
           (args.tangents == 0 || (p.x_count() | p.y_count()) % per_16_bytes == 0);
}

/* The workspace that the fused route needs, or -1. */
static int64_t plan_fused(ua_cuda *cuda, const route &r, const ua_conv_args &args)
{
    const int64_t primal = suits_fusion(r, args) ? ua_cudnn_plan(cuda, primal_part(r, args)) : -1;
    if (primal < 0 || args.tangents == 0)
        return primal;
    const int64_t tangents = ua_cudnn_plan(cuda, tangent_part(r, args));
    return tangents < 0 ? -1 : ua_imax(primal, tangents);
}

/* False if the device has failed, or the call must wait for the warm-up. */
static bool plan_route(ua_cuda *cuda, const ua_conv_args &args, route *r)
{
    *r = describe(cuda, args);
    const ua_conv_problem &p = r->whole;
    auto stage = [&](int64_t *offset, int64_t count) {
        *offset = r->workspace;
        r->workspace += ua_round_up(count * ua_dtype_bytes(p.type), 256);
    };
    if (r->framed || args.x.type != p.type || !ua_aligned(16, args.x.data))
        stage(&r->x, p.x_count());
    if (args.y.type != p.type || !ua_aligned(16, args.y.data))
        stage(&r->y, p.y_count());
    if (p.pass == UA_CONV_WEIGHTS_GRAD)
        stage(&r->w, p.w_count());

    int64_t workspace_bytes = plan_fused(cuda, *r, args);
    r->kind = route::FUSED;
    if (workspace_bytes < 0) {
        workspace_bytes = ua_cudnn_plan(cuda, p);
        r->kind = workspace_bytes < 0 ? route::PLAIN : route::BARE;
    } else if (p.type == UA_BF16) {
        stage(&r->bias, p.out_channels);
    }
    const int64_t bytes = r->workspace + ua_imax(workspace_bytes, 0);
    return !ua_cuda_postponed(cuda, bytes <= cuda->scratch_bytes) && ua_cuda_reserve(cuda, bytes);
}

ua_packing ua_cuda_conv_plan(ua_device *device, const ua_conv_args *args)
{
    if (is_gemm(args->geometry)) {
        ua_matmul_args gemm = as_gemm(*args);
        return ua_cuda_matmul_plan(device, &gemm);
    }
    /* The addresses are not known yet. A program's will be aligned, as the workspace is. */
    ua_cuda *cuda = ua_cuda_of(device);
    ua_conv_args aligned = *args;
    ua_epilogue &e = aligned.epilogue;
    aligned.x.data = aligned.y.data = cuda->workspace;
    e.bias = e.bias ? static_cast<float *>(cuda->workspace) : nullptr;
    e.residual.data = e.residual.data ? cuda->workspace : nullptr;
    route r;
    plan_route(cuda, aligned, &r);
    if (args->pass == UA_CONV_WEIGHTS_GRAD)
        return {};
    return {r.whole.w_count() * ua_dtype_bytes(r.whole.type),
            r.whole.type == UA_BF16 ? LAYOUT_BF16 : LAYOUT_F32};
}

/* [out, rows, cols] to [out, cols, rows] */
static void transpose_filters(ua_device *device, ua_launch_kind kind, int64_t out, int64_t rows,
                              int64_t cols, ua_array from, ua_array to)
{
    ua_cuda_gather_as(device, kind, {3, {out, cols, rows}, {rows * cols, 1, cols}, from, to});
}

void ua_cuda_conv_pack(ua_device *device, const ua_conv_args *args, const float *weights,
                       void *packed)
{
    const ua_conv_geometry &g = args->geometry;
    if (is_gemm(g)) {
        ua_matmul_args gemm = as_gemm(*args);
        return ua_cuda_matmul_pack(device, &gemm, weights, packed);
    }
    transpose_filters(device, UA_LAUNCH_WEIGHT_CAST, g.out_channels, g.in_channels,
                      g.kernel_height * g.kernel_width, {const_cast<float *>(weights), UA_F32},
                      {packed, precision_of(*args)});
}

static void *advanced(const void *data, int64_t bytes)
{
    return const_cast<char *>(static_cast<const char *>(data)) + bytes;
}

static bool run_fused(ua_cuda *cuda, const ua_conv_args &args, const route &r, ua_conv_operands on)
{
    const ua_epilogue &e = args.epilogue;
    const ua_conv_problem p = primal_part(r, args);
    if (r.bias >= 0) {
        const ua_array bias = {const_cast<float *>(e.bias), UA_F32};
        const ua_array rounded = {advanced(cuda->scratch, r.bias), UA_BF16};
        ua_cuda_gather_as(&cuda->device, UA_LAUNCH_WEIGHT_CAST,
                          {1, {p.out_channels}, {1}, bias, rounded});
        on.bias = rounded.data;
    }
    if (!ua_cudnn_run(cuda, p, on))
        return false;
    if (args.tangents == 0)
        return true;

    const int64_t y_bytes = p.y_count() * ua_dtype_bytes(p.type);
    on.x = advanced(on.x, p.x_count() * ua_dtype_bytes(p.type));
    on.y = advanced(on.y, y_bytes);
    if (!ua_cudnn_run(cuda, tangent_part(r, args), on))
        return false;
    if (e.residual_stacked) {
        const ua_array y = {on.y, p.type};
        ua_epilogue rest = {};
        rest.residual = {advanced(on.residual, y_bytes), p.type};
        rest.residual_rows = args.tangents * p.y_count() / p.out_channels;
        ua_cuda_finish(&cuda->device, {rest.residual_rows, p.out_channels, 0, y, y, 1, 0, rest});
    }
    return true;
}

/* False if cuDNN refused to run. The inputs are then unchanged. */
static bool run_route(ua_cuda *cuda, const ua_conv_args &args, const route &r)
{
    const ua_conv_geometry &g = args.geometry;
    const ua_conv_problem &p = r.whole;
    auto place = [&](int64_t offset, void *unstaged) {
        const bool staged = offset >= 0 && cuda->scratch;
        return ua_array{staged ? advanced(cuda->scratch, offset) : unstaged, p.type};
    };
    const images x = {args.x, g.in_height, g.in_width}, y = {args.y, g.out_height, g.out_width};
    const images its_x = {place(r.x, args.x.data), p.in_height, p.in_width};
    const images its_y = {place(r.y, args.y.data), p.out_height, p.out_width};
    const ua_array its_w = place(r.w, args.w);
    const ua_conv_operands on = {its_x.pixels.data,           its_w.data,
                                 its_y.pixels.data,           args.epilogue.bias,
                                 args.epilogue.residual.data, place(r.workspace, nullptr).data};
    const int down = r.framed ? g.pad_top : 0, right = r.framed ? g.pad_left : 0;

    if (p.pass != UA_CONV_INPUT_GRAD)
        reframe(cuda, x, its_x, p.batch, g.in_channels, down, right);
    if (p.pass != UA_CONV_FORWARD)
        reframe(cuda, y, its_y, p.batch, g.out_channels, 0, 0);
    if (r.kind == route::FUSED)
        return run_fused(cuda, args, r, on);
    if (r.kind == route::PLAIN)
        ua_plain_conv(cuda, p, on);
    else if (!ua_cudnn_run(cuda, p, on))
        return false;

    if (p.pass == UA_CONV_FORWARD) {
        ua_cuda_finish(&cuda->device, {g.batch * y.height * y.width, g.out_channels, args.tangents,
                                       its_y.pixels, args.y, 1, 0, args.epilogue});
    } else if (p.pass == UA_CONV_INPUT_GRAD) {
        if (r.framed)
            reframe(cuda, its_x, x, p.batch, g.in_channels, -down, -right);
        ua_cuda_finish(&cuda->device,
                       {g.batch * x.height * x.width, g.in_channels, args.tangents,
                        r.framed ? args.x : its_x.pixels, args.x, 1, 0, args.epilogue});
    } else {
        transpose_filters(&cuda->device, UA_LAUNCH_LAYOUT, g.out_channels,
                          g.kernel_height * g.kernel_width, g.in_channels, its_w, {args.w, UA_F32});
    }
    return true;
}

void ua_cuda_conv(ua_device *device, const ua_conv_args *args)
{
    if (is_gemm(args->geometry)) {
        ua_matmul_args gemm = as_gemm(*args);
        return ua_cuda_matmul(device, &gemm);
    }
    /* cuDNN's refusals are remembered, so each turn takes a step down. */
    for (route r; plan_route(ua_cuda_of(device), *args, &r);)
        if (run_route(ua_cuda_of(device), *args, r))
            return;
}
