/* Kernels that move elements: gather, join and resample. */
#include "kernels/cuda/kernel.cuh"

template <int W>
static __global__ void __launch_bounds__(UA_BLOCK) gather_kernel(ua_gather_args args, int64_t count)
{
    for (int64_t at : ua_across_grid<W>(count)) {
        int64_t from = 0, rest = at;
        for (int axis = args.rank - 1; axis > 0; axis--) {
            from += rest % args.dim[axis] * args.stride[axis];
            rest /= args.dim[axis];
        }
        ua_store(args.y, at, ua_load<W>(args.x, from + rest * args.stride[0]));
    }
}

/* Each axis costs a division. This drops those of size 1, and joins those that run on in x. */
static ua_gather_args with_fewest_axes(const ua_gather_args &args)
{
    ua_gather_args merged = {1, {1}, {1}, args.x, args.y};
    for (int axis = 0; axis < args.rank; axis++) {
        if (args.dim[axis] == 1)
            continue;
        int last = merged.rank - 1;
        if (merged.dim[last] > 1 && merged.stride[last] != args.dim[axis] * args.stride[axis])
            merged.dim[last = merged.rank++] = 1;
        merged.dim[last] *= args.dim[axis];
        merged.stride[last] = args.stride[axis];
    }
    return merged;
}

void ua_cuda_gather_as(ua_device *device, ua_launch_kind kind, const ua_gather_args &given)
{
    ua_cuda *cuda = ua_cuda_of(device);
    const ua_gather_args args = with_fewest_axes(given);
    const int last = args.rank - 1;
    int64_t count = args.dim[last], read = args.stride[last] > 0 ? count : 1;
    int width = args.stride[last] == 1 ? ua_width(UA_WIDE, count, args.x.data, args.y.data) : 1;
    for (int axis = 0; axis < last; axis++) {
        count *= args.dim[axis];
        read *= args.stride[axis] > 0 ? args.dim[axis] : 1;
        width = ua_width(width, args.stride[axis], args.x.data);
    }
    ua_launch(cuda, ua_cost_of(kind, ua_bytes(read, args.x) + ua_bytes(count, args.y)),
              width > 1 ? gather_kernel<UA_WIDE> : gather_kernel<1>,
              ua_grid_of(cuda, count / width), args, count);
}

void ua_cuda_gather(ua_device *device, const ua_gather_args *args)
{
    ua_cuda_gather_as(device, UA_LAUNCH_LAYOUT, *args);
}

/* blockIdx.y is the piece. */
template <int W>
static __global__ void __launch_bounds__(UA_BLOCK) join_kernel(ua_join_args args, int64_t cols)
{
    const ua_array piece = args.piece[blockIdx.y];
    const int64_t width = args.width[blockIdx.y];
    int64_t start = 0;
    for (unsigned before = 0; before < blockIdx.y; before++)
        start += args.width[before];
    for (int64_t at : ua_across_grid<W>(args.rows * width)) {
        const int64_t in_whole = at / width * cols + start + at % width;
        if (!args.split)
            ua_store(args.whole, in_whole, ua_load_optional<W>(piece, at));
        else if (piece.data)
            ua_store(piece, at, ua_load<W>(args.whole, in_whole));
    }
}

void ua_cuda_join(ua_device *device, const ua_join_args *args)
{
    ua_cuda *cuda = ua_cuda_of(device);
    int64_t cols = 0, widest = 0, bytes = 0;
    int width = UA_WIDE;
    for (int i = 0; i < args->count; i++) {
        cols += args->width[i];
        widest = ua_imax(widest, args->width[i]);
        width = ua_width(width, args->width[i], args->piece[i].data, args->whole.data);
        if (args->piece[i].data || !args->split)
            bytes += ua_bytes(args->rows * args->width[i], args->piece[i], args->whole);
    }
    ua_grid grid = ua_grid_of(cuda, args->rows * widest / width);
    grid.blocks.y = unsigned(args->count);
    ua_launch(cuda, ua_cost_of(UA_LAUNCH_LAYOUT, bytes),
              width > 1 ? join_kernel<UA_WIDE> : join_kernel<1>, grid, *args, cols);
}

template <int W>
static __global__ void __launch_bounds__(UA_BLOCK) resample_kernel(ua_resample_args args)
{
    const int64_t line = args.width * args.channels, right = args.channels, below = 2 * line;
    for (int64_t at : ua_across_grid<W>(args.batch * args.height * line)) {
        /* The block's top left corner, at twice the row and twice the column. */
        const int64_t corner = 2 * (at + at / line * line) - at % args.channels;
        if (args.up) {
            ua_floats<W> pixel = ua_load<W>(args.small, at) * args.scale;
            ua_store(args.large, corner, pixel);
            ua_store(args.large, corner + right, pixel);
            ua_store(args.large, corner + below, pixel);
            ua_store(args.large, corner + below + right, pixel);
        } else {
            auto pair = [&](int64_t left) {
                return ua_load<W>(args.large, left) + ua_load<W>(args.large, left + right);
            };
            ua_store(args.small, at, (pair(corner) + pair(corner + below)) * args.scale);
        }
    }
}

void ua_cuda_resample(ua_device *device, const ua_resample_args *args)
{
    ua_cuda *cuda = ua_cuda_of(device);
    int64_t count = args->batch * args->height * args->width * args->channels;
    int width = ua_width(UA_WIDE, args->channels, args->small.data, args->large.data);
    const int64_t bytes = ua_bytes(count, args->small) + ua_bytes(4 * count, args->large);
    ua_launch(cuda, ua_cost_of(UA_LAUNCH_LAYOUT, bytes),
              width > 1 ? resample_kernel<UA_WIDE> : resample_kernel<1>,
              ua_grid_of(cuda, count / width), *args);
}
