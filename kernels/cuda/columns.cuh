/* Walking down the columns of [outer, rows, cols], and summing them in a fixed order.
 *
 * A thread keeps W columns. A block lies across some columns (x) and deals the rows of one slice
 * among its threads (y). There are as many slices as fill the GPU; if more than one, their sums
 * wait in the workspace for a second launch. */
#ifndef UA_KERNELS_CUDA_COLUMNS_CUH
#define UA_KERNELS_CUDA_COLUMNS_CUH

#include "kernels/cuda/kernel.cuh"

struct ua_columns {
    int64_t outer, rows, cols;
    int width;
    unsigned across, down; /* the block's threads */
    unsigned tiles, slices;
    int64_t slice_rows;
    float *sums[2]; /* [outer, slices, cols] */
};

/* In reduce.cu. ua_add_slices writes sums[i] [outer, cols]. */
ua_columns ua_plan_columns(const ua_cuda *cuda, int64_t outer, int64_t rows, int64_t cols,
                           int width, bool may_slice = true);
void ua_add_slices(ua_cuda *cuda, ua_launch_kind kind, const ua_columns &columns,
                   float *const (&sums)[2]);

static inline ua_grid ua_grid_of(const ua_columns &c, const char *caller = __builtin_FUNCTION())
{
    return {unsigned(c.outer * c.slices * c.tiles),
            {c.across, c.down},
            c.across * c.down * c.width * ua_dtype_bytes(UA_F32),
            caller};
}

/* Launches kernel(args, columns), which calls ua_finish_sum for each of `sums` that is not NULL.
 * `reads` is the cost of reading its inputs. */
template <class Kernel, class Args>
static void ua_sum_columns(ua_cuda *cuda, ua_launch_cost reads, Kernel kernel, const Args &args,
                           ua_columns columns, float *const (&sums)[2],
                           const char *caller = __builtin_FUNCTION())
{
    const int64_t count = columns.outer * columns.slices * columns.cols;
    for (int i = 0; i < 2; i++)
        columns.sums[i] =
            columns.slices > 1 ? static_cast<float *>(cuda->workspace) + i * count : sums[i];
    ua_launch(cuda, ua_cost_of(reads.kind, reads.bytes + ua_bytes(count, sums[0], sums[1])), kernel,
              ua_grid_of(columns, caller), args, columns);
    if (columns.slices > 1)
        ua_add_slices(cuda, reads.kind, columns, sums);
}
#ifdef UA_DRY_RUN /* which has no kernels to take the address of */
#define ua_sum_columns(cuda, reads, kernel, ...) ua_sum_columns(cuda, reads, nullptr, __VA_ARGS__)
#endif

/* A thread past the last column gets column 0 and no rows. */
struct ua_column_walk {
    int64_t outer, col;
    ua_span rows;
};

template <int W> UA_DEVICE ua_column_walk ua_walk(const ua_columns &c)
{
    const unsigned tile = blockIdx.x % c.tiles, part = blockIdx.x / c.tiles;
    const int64_t col = (int64_t(tile) * blockDim.x + threadIdx.x) * W;
    const int64_t first = part % c.slices * c.slice_rows;
    const int64_t end = col < c.cols ? ua_imin(first + c.slice_rows, c.rows) : 0;
    return {part / c.slices, col < c.cols ? col : 0, {first + threadIdx.y, end, blockDim.y}};
}

/* Adds up what the block's threads have summed, and writes it to `sums`, one of c.sums. */
template <int W> UA_DEVICE void ua_finish_sum(const ua_columns &c, float *sums, ua_floats<W> mine)
{
    float *shared = static_cast<float *>(ua_shared_memory()); /* [blockDim.y, tile_cols] */
    const unsigned thread = threadIdx.y * blockDim.x + threadIdx.x, tile_cols = blockDim.x * W;
    const int64_t first = int64_t(blockIdx.x % c.tiles) * tile_cols;
    ua_store(shared, thread * W, mine);
    __syncthreads();
    for (unsigned i = thread; i < tile_cols && first + i < c.cols; i += blockDim.x * blockDim.y) {
        float sum = 0;
        for (unsigned y = 0; y < blockDim.y; y++)
            sum += shared[y * tile_cols + i];
        sums[blockIdx.x / c.tiles * c.cols + first + i] = sum;
    }
    __syncthreads();
}

#endif
