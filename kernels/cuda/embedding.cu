/* Sinusoids of a scalar, and rows of a table. */
#include "kernels/cuda/kernel.cuh"

struct wave {
    float frequency, cosine, sine;
    int64_t cos_at, sin_at; /* in y's primal */
};

/* Multiples of 2 pi are removed in double, which spares sincosf's slow path and its local
 * memory. */
UA_DEVICE wave wave_of(const ua_sinusoids_args &args, int64_t row, int64_t i)
{
    wave w;
    w.frequency = ua_frequency(args.log_first, args.log_step, float(i));
    double turns = double(args.x[row] * w.frequency) * (0.5 * M_1_PI);
    sincospif(2 * float(turns - rint(turns)), &w.sine, &w.cosine);
    w.cos_at = (2 * row + args.sin_first) * args.frequencies + i;
    w.sin_at = (2 * row + !args.sin_first) * args.frequencies + i;
    return w;
}

static __global__ void __launch_bounds__(UA_BLOCK) sinusoids_kernel(ua_sinusoids_args args)
{
    const int64_t count = args.rows * args.frequencies;
    for (int64_t at : ua_across_grid(count)) {
        const int64_t row = at / args.frequencies;
        const wave w = wave_of(args, row, at % args.frequencies);
        ua_set(args.y, w.cos_at, w.cosine);
        ua_set(args.y, w.sin_at, w.sine);
        for (int component = 1; component <= args.tangents; component++) {
            const float d_angle = w.frequency * args.x[component * args.rows + row];
            ua_set(args.y, component * 2 * count + w.cos_at, -w.sine * d_angle);
            ua_set(args.y, component * 2 * count + w.sin_at, w.cosine * d_angle);
        }
    }
}

static __global__ void __launch_bounds__(UA_BLOCK) sinusoids_grad_kernel(ua_sinusoids_args args)
{
    for (int64_t row : ua_rows_of_warp(args.rows)) {
        float sum = 0;
        for (int64_t i : ua_across_warp(args.frequencies)) {
            const wave w = wave_of(args, row, i);
            sum += w.frequency *
                   (w.cosine * ua_get(args.y, w.sin_at) - w.sine * ua_get(args.y, w.cos_at));
        }
        sum = ua_warp_reduce(sum);
        if (threadIdx.x % UA_WARP == 0)
            args.dx[row] = sum;
    }
}

void ua_cuda_sinusoids(ua_device *device, const ua_sinusoids_args *args)
{
    ua_cuda *cuda = ua_cuda_of(device);
    const int64_t rows = (1 + args->tangents) * args->rows;
    const int64_t bytes = ua_bytes(rows, args->x) + ua_bytes(2 * rows * args->frequencies, args->y);
    ua_launch(cuda, ua_cost_of(UA_LAUNCH_LAYOUT, bytes), sinusoids_kernel,
              ua_grid_of(cuda, args->rows * args->frequencies), *args);
}

void ua_cuda_sinusoids_grad(ua_device *device, const ua_sinusoids_args *args)
{
    ua_cuda *cuda = ua_cuda_of(device);
    const int64_t bytes = ua_bytes(args->rows, args->x, args->dx) +
                          ua_bytes(2 * args->rows * args->frequencies, args->y);
    ua_launch(cuda, ua_cost_of(UA_LAUNCH_LAYOUT, bytes), sinusoids_grad_kernel,
              ua_grid_of(cuda, args->rows * UA_WARP), *args);
}

UA_DEVICE int64_t entry_of(const ua_embed_args &args, int64_t row)
{
    const int32_t index = args.index[row];
    return index < 0 ? args.entries - 1 : index;
}

template <int W> static __global__ void __launch_bounds__(UA_BLOCK) embed_kernel(ua_embed_args args)
{
    for (int64_t at : ua_across_grid<W>(args.rows * args.cols))
        ua_store(
            args.y, at,
            ua_load<W>(args.table, entry_of(args, at / args.cols) * args.cols + at % args.cols));
}

/* Each entry collects its rows, in order. Scattering the rows instead would need atomics. */
template <int W>
static __global__ void __launch_bounds__(UA_BLOCK) embed_grad_kernel(ua_embed_args args)
{
    for (int64_t at : ua_across_grid<W>(args.entries * args.cols)) {
        const int64_t entry = at / args.cols, col = at % args.cols;
        ua_floats<W> sum = {};
        for (int64_t row = 0; row < args.rows; row++)
            if (entry_of(args, row) == entry)
                sum = sum + ua_load<W>(args.y, row * args.cols + col);
        ua_store(args.table, at, sum);
    }
}

void ua_cuda_embed(ua_device *device, const ua_embed_args *args)
{
    ua_cuda *cuda = ua_cuda_of(device);
    int width = ua_width(UA_WIDE_F32, args->cols, args->table, args->y);
    const int64_t bytes =
        ua_bytes(args->rows, args->index) + ua_bytes(args->rows * args->cols, args->table, args->y);
    ua_launch(cuda, ua_cost_of(UA_LAUNCH_LAYOUT, bytes),
              width > 1 ? embed_kernel<UA_WIDE_F32> : embed_kernel<1>,
              ua_grid_of(cuda, args->rows * args->cols / width), *args);
}

void ua_cuda_embed_grad(ua_device *device, const ua_embed_args *args)
{
    ua_cuda *cuda = ua_cuda_of(device);
    int width = ua_width(UA_WIDE_F32, args->cols, args->table, args->y);
    const int64_t bytes = ua_bytes(args->rows, args->index) +
                          ua_bytes(args->rows * args->cols, args->y) +
                          ua_bytes(args->entries * args->cols, args->table);
    ua_launch(cuda, ua_cost_of(UA_LAUNCH_LAYOUT, bytes),
              width > 1 ? embed_grad_kernel<UA_WIDE_F32> : embed_grad_kernel<1>,
              ua_grid_of(cuda, args->entries * args->cols / width), *args);
}
