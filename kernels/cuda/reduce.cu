/* Sums over the middle axis, and the sum of squares. */
#include "kernels/cuda/columns.cuh"

static unsigned power_of_two_for(int64_t count, unsigned most)
{
    unsigned power = 1;
    while (power < count && power < most)
        power *= 2;
    return power;
}

ua_columns ua_plan_columns(const ua_cuda *cuda, int64_t outer, int64_t rows, int64_t cols,
                           int width, bool may_slice)
{
    constexpr int blocks_per_multiprocessor = 16, least_rows_per_thread = 4;
    ua_columns c = {};
    c.outer = outer, c.rows = rows, c.cols = cols, c.width = width;
    c.across = power_of_two_for(cols / width, width > 1 ? 16 : UA_WARP);
    c.down = power_of_two_for(rows, UA_BLOCK / c.across);
    c.tiles = unsigned(ua_ceil_div(cols / width, c.across));
    /* So slices have 16 blocks x 128 columns x 2 sums a multiprocessor: 16 KiB of workspace. */
    int64_t slices = ua_imin(blocks_per_multiprocessor * cuda->multiprocessors / (outer * c.tiles),
                             rows / (least_rows_per_thread * c.down));
    c.slice_rows = ua_ceil_div(rows, may_slice ? ua_imax(slices, 1) : 1);
    c.slices = unsigned(ua_ceil_div(rows, c.slice_rows));
    return c;
}

template <int W>
static __global__ void __launch_bounds__(UA_BLOCK) reduce_kernel(ua_reduce_args args, ua_columns c)
{
    const ua_column_walk walk = ua_walk<W>(c);
    ua_floats<W> sum = {};
    for (int64_t row : walk.rows) {
        const int64_t at = (walk.outer * c.rows + row) * c.cols + walk.col;
        ua_floats<W> x = ua_load<W>(args.x, at);
        sum = sum + (args.times.data ? x * ua_load<W>(args.times, at) : x);
    }
    ua_finish_sum(c, c.sums[0], sum);
}

static void reduce(ua_cuda *cuda, ua_launch_kind kind, const ua_reduce_args &args, bool may_slice)
{
    int width = ua_width(UA_WIDE, args.inner, args.x.data, args.times.data);
    const int64_t bytes = ua_bytes(args.outer * args.count * args.inner, args.x, args.times);
    ua_sum_columns(
        cuda, ua_cost_of(kind, bytes), width > 1 ? reduce_kernel<UA_WIDE> : reduce_kernel<1>, args,
        ua_plan_columns(cuda, args.outer, args.count, args.inner, width, may_slice), {args.y});
}

void ua_add_slices(ua_cuda *cuda, ua_launch_kind kind, const ua_columns &c, float *const (&sums)[2])
{
    for (int i = 0; i < 2; i++)
        if (sums[i])
            reduce(cuda, kind, {c.outer, c.slices, c.cols, {c.sums[i], UA_F32}, {}, sums[i]},
                   false);
}

void ua_cuda_reduce_as(ua_device *device, ua_launch_kind kind, const ua_reduce_args &args)
{
    reduce(ua_cuda_of(device), kind, args, true);
}

void ua_cuda_reduce(ua_device *device, const ua_reduce_args *args)
{
    ua_cuda_reduce_as(device, UA_LAUNCH_REDUCE, *args);
}

template <int W>
static __global__ void __launch_bounds__(UA_ROW_BLOCK)
    squares_kernel(const float *x, int64_t count, float *of_block)
{
    ua_floats<W> squares = {};
    for (int64_t at : ua_across_grid<W>(count)) {
        ua_floats<W> some = ua_load<W>(x, at);
        squares = squares + some * some;
    }
    float sum = ua_block_reduce(ua_sum(squares));
    if (threadIdx.x == 0)
        of_block[blockIdx.x] = sum;
}

static __global__ void __launch_bounds__(UA_ROW_BLOCK)
    total_kernel(const float *of_block, int64_t blocks, float *total)
{
    double sum = 0;
    for (int64_t block : ua_across_block(blocks))
        sum += double(of_block[block]);
    sum = ua_block_reduce(sum);
    if (threadIdx.x == 0)
        *total = float(sum);
}

/* Each sum in f32 is short, and the long one is in double. */
void ua_cuda_sum_squares(ua_device *device, const ua_sum_squares_args *args)
{
    constexpr int64_t terms_per_thread = 16;
    ua_cuda *cuda = ua_cuda_of(device);
    float *of_block = static_cast<float *>(cuda->workspace);
    int width = ua_width(UA_WIDE_F32, args->count, args->x);
    int64_t blocks = ua_imin(ua_ceil_div(args->count / width, terms_per_thread * UA_ROW_BLOCK),
                             UA_CUDA_WORKSPACE / ua_dtype_bytes(UA_F32));
    ua_launch(cuda, ua_cost_of(UA_LAUNCH_OPTIMISER, ua_bytes(args->count, args->x)),
              width > 1 ? squares_kernel<UA_WIDE_F32> : squares_kernel<1>,
              ua_block_per_row(blocks, args->count / width), args->x, args->count, of_block);
    ua_launch(cuda, ua_cost_of(UA_LAUNCH_OPTIMISER, ua_bytes(blocks, of_block)), total_kernel,
              ua_block_per_row(1, blocks), of_block, blocks, args->sum);
}
