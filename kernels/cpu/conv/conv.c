/* Convolutions as implicit GEMMs: the matrix of patches is never stored whole. The input's gradient
 * is a convolution too, of the output's gradient dilated by the stride, with mirrored taps. */
#include "kernels/cpu/conv/winograd.h"
#include "kernels/cpu/gemm/gemm.h"

static const ua_micro_kernel *const plain = &ISA(ua_f32_kernel);

typedef struct {
    const ua_conv_args *conv;
    const float *weights;
} weights_source;

static int64_t taps_of(const ua_conv_geometry *g)
{
    return (int64_t)g->kernel_height * g->kernel_width;
}

static ua_patches patches_of(const ua_conv_args *args)
{
    const ua_conv_geometry *g = &args->geometry;
    if (args->pass == UA_CONV_INPUT_GRAD)
        return (ua_patches){g->out_height,
                            g->out_width,
                            g->out_channels,
                            g->in_height,
                            g->in_width,
                            g->kernel_width,
                            1,
                            g->stride,
                            g->kernel_height - 1 - g->pad_top,
                            g->kernel_width - 1 - g->pad_left};
    return (ua_patches){g->in_height, g->in_width,     g->in_channels, g->out_height,
                        g->out_width, g->kernel_width, g->stride,      1,
                        g->pad_top,   g->pad_left};
}

static ua_array read_image(const ua_conv_args *args)
{
    return args->pass == UA_CONV_INPUT_GRAD ? args->y : args->x;
}

static int64_t written_channels(const ua_conv_args *args)
{
    const ua_conv_geometry *g = &args->geometry;
    return args->pass == UA_CONV_INPUT_GRAD ? g->in_channels : g->out_channels;
}

static int64_t patch_size(const ua_conv_args *args)
{
    return taps_of(&args->geometry) * patches_of(args).channels;
}

static ua_operand panels_of(ua_device *device, const ua_conv_args *args, void *packed)
{
    return ISA(ua_panels)(device, plain, patch_size(args),
                          (ua_array){packed, read_image(args).type});
}

ua_packing ISA(ua_cpu_conv_plan)(ua_device *device, const ua_conv_args *args)
{
    ua_dtype type = read_image(args).type;
    if (args->pass == UA_CONV_WEIGHTS_GRAD || ua_suits_winograd(args)) {
        ua_cpu_reserve(ua_cpu_of(device), patch_size(args));
        if (ua_suits_winograd(args))
            ISA(ua_winograd_plan)(device, args);
        return (ua_packing){0};
    }
    return (ua_packing){
        ua_panels_bytes(plain, panels_of(device, args, NULL), written_channels(args)),
        2 * type + args->pass};
}

/* B[tap, read channel; written channel], from weights [out, in, tap]. */
static void read_weights(const void *source, ua_range rows, ua_range cols, float *to)
{
    const weights_source *s = source;
    const ua_conv_geometry *g = &s->conv->geometry;
    const bool forward = s->conv->pass == UA_CONV_FORWARD;
    const int64_t taps = taps_of(g), channels = forward ? g->in_channels : g->out_channels;
    const int64_t out_stride = g->in_channels * taps, col_stride = forward ? out_stride : taps;
    for (int64_t row = rows.begin; row < rows.end; row++, to += TILE_COLS) {
        int64_t tap = row / channels, channel = row % channels;
        const float *from =
            s->weights + (forward ? channel * taps + tap : channel * out_stride + taps - 1 - tap);
        for (int64_t col = cols.begin; col < cols.end; col++)
            to[col - cols.begin] = from[col * col_stride];
    }
}

void ISA(ua_cpu_conv_pack)(ua_device *device, const ua_conv_args *args, const float *weights,
                           void *packed)
{
    weights_source source = {args, weights};
    const ua_operand panels = panels_of(device, args, packed);
    ISA(ua_pack_panels)(device, plain, patch_size(args), written_channels(args), read_weights,
                        &source, &panels);
}

/* Each output channel's gradient, from [tap, in] to [in, tap]. */
static void put_taps_last(const void *job, ua_range out_channels, int thread)
{
    const ua_conv_args *args = args_of(job);
    const int64_t taps = taps_of(&args->geometry), channels = args->geometry.in_channels;
    ua_array copy = floats(scratch_of(job, thread));
    for (int64_t out = out_channels.begin; out < out_channels.end; out++) {
        ua_array row = advanced(floats(args->w), out * taps * channels);
        copy_run(copy, row, taps * channels);
        ISA(ua_transpose)(row, taps, copy, channels, taps, channels, false);
    }
}

void ISA(ua_cpu_conv)(ua_device *device, const ua_conv_args *args)
{
    const ua_conv_geometry *g = &args->geometry;
    const ua_patches patches = patches_of(args);
    const int64_t pixels = g->batch * patches.patch_rows * patches.patch_cols;
    const int64_t size = patch_size(args), channels = written_channels(args);
    ua_operand image = {.storage = UA_PATCHES, .array = read_image(args), .patches = &patches};

    ISA(ua_cpu_conv_plan)(device, args);
    if (ua_suits_winograd(args)) {
        ISA(ua_winograd)(device, args);
    } else if (args->pass == UA_CONV_WEIGHTS_GRAD) {
        ua_gemm gemm = {
            .kernel = plain,
            .depth = pixels,
            .a = {.storage = UA_TRANSPOSED, .array = args->y, .stride = channels},
            .b = image,
            .out = {.rows = channels, .cols = size, .y = floats(args->w), .scale = 1},
        };
        ISA(ua_gemm_run)(device, &gemm);
    } else {
        ua_gemm gemm = {
            .kernel = plain,
            .depth = size,
            .a = image,
            .b = panels_of(device, args, args->w),
            .out = {.rows = pixels,
                    .cols = channels,
                    .tangents = args->tangents,
                    .y = args->pass == UA_CONV_FORWARD ? args->y : args->x,
                    .scale = 1,
                    .epilogue = args->epilogue},
        };
        ISA(ua_gemm_run)(device, &gemm);
    }
    if (args->pass == UA_CONV_WEIGHTS_GRAD)
        ua_cpu_run(device, channels, size, put_taps_last, args);
}
