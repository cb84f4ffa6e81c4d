/* Sums over the middle axis, and the sum of squares. */
#include "kernels/cuda/columns.cuh"

void ua_slice_rows(const ua_cuda *cuda, ua_columns *c, int blocks, int least_rows_per_thread)
{
    const int64_t slices = ua_imin(blocks * cuda->multiprocessors / (c->outer * c->tiles),
                                   c->rows / (least_rows_per_thread * c->down));
    c->slice_rows = ua_ceil_div(c->rows, ua_imax(slices, 1));
    c->slices = unsigned(ua_ceil_div(c->rows, c->slice_rows));
}

/* Slices have 16 blocks x 128 columns a multiprocessor: 8 KiB of workspace for each sum. */
ua_columns ua_plan_columns(const ua_cuda *cuda, int64_t outer, int64_t rows, int64_t cols,
                           int width, int least_rows_per_thread)
{
    const int64_t tile_cols = ua_imin(cols, width > 1 ? 16 * width : UA_WARP);
    ua_columns c = ua_tile_columns(outer, rows, cols, width, tile_cols, UA_BLOCK);
    ua_slice_rows(cuda, &c, 16, least_rows_per_thread);
    return c;
}

/* to [count / cols, cols] = the sums of from [count / cols, parts, cols]. A block takes `across`
 * of them, and deals their parts among its threads. */
struct slice_sums {
    struct {
        const float *from;
        float *to;
        int64_t count, parts;
        unsigned across;
    } of[UA_COLUMN_SUMS];
    int64_t cols;
};

/* blockIdx.y is the sum. */
static __global__ void __launch_bounds__(UA_BLOCK) add_slices_kernel(slice_sums all)
{
    const auto sum = all.of[blockIdx.y];
    const int64_t at = int64_t(blockIdx.x) * sum.across + threadIdx.x % sum.across;
    float *shared = static_cast<float *>(ua_shared_memory()), mine = 0;
    if (at < sum.count) {
        const float *from = sum.from + at / all.cols * sum.parts * all.cols + at % all.cols;
        for (int64_t part : ua_span{threadIdx.x / sum.across, sum.parts, UA_BLOCK / sum.across})
            mine += from[part * all.cols];
    }
    shared[threadIdx.x] = mine;
    __syncthreads();
    if (at >= sum.count || threadIdx.x >= sum.across)
        return;
    for (unsigned other = threadIdx.x + sum.across; other < UA_BLOCK; other += sum.across)
        mine += shared[other];
    sum.to[at] = mine;
}

void ua_add_slices(ua_cuda *cuda, ua_launch_kind kind, const ua_columns &c,
                   float *const (&sums)[UA_COLUMN_SUMS])
{
    constexpr int parts_per_thread = 8;
    slice_sums all = {{}, c.cols};
    unsigned count = 0;
    int64_t blocks = 0, bytes = 0;
    for (int i = 0; i < UA_COLUMN_SUMS; i++) {
        if (c.sums[i] == sums[i])
            continue;
        const int64_t outer = i == UA_SUM_OF_ALL ? 1 : c.outer, parts = c.outer / outer * c.slices;
        const unsigned across = UA_BLOCK / ua_power_of_two_for(parts / parts_per_thread, UA_WARP);
        all.of[count++] = {c.sums[i], sums[i], outer * c.cols, parts, across};
        blocks = ua_imax(blocks, ua_ceil_div(outer * c.cols, across));
        bytes += ua_bytes((parts + 1) * outer * c.cols, sums[i]);
    }
    if (count > 0)
        ua_launch(cuda, ua_cost_of(kind, bytes), add_slices_kernel,
                  {{unsigned(blocks), count}, UA_BLOCK, UA_BLOCK * sizeof(float)}, all);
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

void ua_cuda_reduce_as(ua_device *device, ua_launch_kind kind, const ua_reduce_args &args)
{
    ua_cuda *cuda = ua_cuda_of(device);
    int width = ua_width(UA_WIDE, args.inner, args.x.data, args.times.data);
    const int64_t bytes = ua_bytes(args.outer * args.count * args.inner, args.x, args.times);
    ua_sum_columns(cuda, ua_cost_of(kind, bytes),
                   width > 1 ? reduce_kernel<UA_WIDE> : reduce_kernel<1>, args,
                   ua_plan_columns(cuda, args.outer, args.count, args.inner, width), {args.y});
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
