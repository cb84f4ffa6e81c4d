/* Walking down the columns of [outer, rows, cols], and summing them in a fixed order.
 *
 * A thread keeps W columns. A block lies across a tile of columns (x) and deals the rows of one
 * slice among its threads (y). There are as many slices as fill the GPU; if more than one, their
 * sums wait in the workspace for a second launch. */
#ifndef UA_KERNELS_CUDA_COLUMNS_CUH
#define UA_KERNELS_CUDA_COLUMNS_CUH

#include "kernels/cuda/kernel.cuh"

/* A kernel's sums are [outer, cols]. The last one is summed over `outer` too. */
constexpr int UA_COLUMN_SUMS = 4, UA_SUM_OF_ALL = UA_COLUMN_SUMS - 1;

struct ua_columns {
    int64_t outer, rows, cols;
    int width;
    unsigned across,
        down;           /* the block: whole warps, with `across` a multiple or a divisor of one */
    unsigned tile_cols; /* at most across x width */
    unsigned tiles, slices;
    int64_t slice_rows;
    unsigned sum_floats;         /* the start of shared memory, which ua_block_sums uses */
    int64_t own_shared_bytes;    /* what the kernel wants after that */
    float *sums[UA_COLUMN_SUMS]; /* [outer, slices, cols] */
};

static inline unsigned ua_power_of_two_for(int64_t count, unsigned most)
{
    unsigned power = 1;
    while (power < count && power < most)
        power *= 2;
    return power;
}

/* One slice, and blocks of up to `threads` across tiles of `tile_cols`, which `width` divides. */
static inline ua_columns ua_tile_columns(int64_t outer, int64_t rows, int64_t cols, int width,
                                         int64_t tile_cols, int threads)
{
    const int64_t wanted = tile_cols / width;
    ua_columns c = {};
    c.outer = outer, c.rows = rows, c.cols = cols, c.width = width;
    c.across = wanted > UA_WARP ? unsigned(ua_round_up(wanted, UA_WARP))
                                : ua_power_of_two_for(wanted, UA_WARP);
    c.down = unsigned(ua_imin(ua_power_of_two_for(ua_imax(rows, UA_WARP / c.across), threads),
                              ua_imax(threads / c.across, 1)));
    c.tile_cols = unsigned(tile_cols);
    c.tiles = unsigned(ua_ceil_div(cols, tile_cols));
    c.slices = 1, c.slice_rows = rows;
    c.sum_floats = c.across * c.down / unsigned(ua_imax(c.across, UA_WARP)) * c.across * width;
    return c;
}

/* The next three are in reduce.cu. */

/* Cuts the rows into slices, for up to this many blocks a multiprocessor. */
void ua_slice_rows(const ua_cuda *cuda, ua_columns *columns, int blocks, int least_rows_per_thread);
/* Tiles and slices, as suits a kernel that only streams. */
ua_columns ua_plan_columns(const ua_cuda *cuda, int64_t outer, int64_t rows, int64_t cols,
                           int width, int least_rows_per_thread = 4);
/* Finishes each of `sums` for which columns.sums holds only the slices' parts. */
void ua_add_slices(ua_cuda *cuda, ua_launch_kind kind, const ua_columns &columns,
                   float *const (&sums)[UA_COLUMN_SUMS]);

static inline ua_grid ua_grid_of(const ua_columns &c, const char *caller = __builtin_FUNCTION())
{
    return {unsigned(c.outer * c.slices * c.tiles),
            {c.across, c.down},
            c.sum_floats * ua_dtype_bytes(UA_F32) + c.own_shared_bytes,
            caller};
}

/* Launches kernel(args, columns), which calls ua_finish_sum for each of `sums` that is not NULL.
 * `cost` is that of its other operands. */
template <class Kernel, class Args>
static void ua_sum_columns(ua_cuda *cuda, ua_launch_cost cost, Kernel kernel, const Args &args,
                           ua_columns columns, float *const (&sums)[UA_COLUMN_SUMS],
                           const char *caller = __builtin_FUNCTION())
{
    const int64_t count = columns.outer * columns.slices * columns.cols;
    float *parts = static_cast<float *>(cuda->workspace);
    for (int i = 0; i < UA_COLUMN_SUMS; i++) {
        columns.sums[i] = sums[i];
        if (sums[i] && (columns.slices > 1 || (i == UA_SUM_OF_ALL && columns.outer > 1)))
            columns.sums[i] = parts, parts += count;
        cost.bytes += ua_bytes(count, sums[i]);
    }
    ua_launch(cuda, cost, kernel, ua_grid_of(columns, caller), args, columns);
    ua_add_slices(cuda, cost.kind, columns, sums);
}
#ifdef UA_DRY_RUN /* which has no kernels to take the address of */
#define ua_sum_columns(cuda, cost, kernel, ...) ua_sum_columns(cuda, cost, nullptr, __VA_ARGS__)
#endif

/* The block's tile is `count` columns from `first`. A thread past them gets `first` and no rows. */
struct ua_column_walk {
    int64_t outer, first, col;
    int count;
    ua_span rows;
};

template <int W> UA_DEVICE ua_column_walk ua_walk(const ua_columns &c)
{
    const unsigned part = blockIdx.x / c.tiles;
    const int64_t first = int64_t(blockIdx.x % c.tiles) * c.tile_cols;
    const int count = int(ua_imin(c.tile_cols, c.cols - first));
    const bool inside = int(threadIdx.x * W) < count;
    const int64_t top = part % c.slices * c.slice_rows;
    const int64_t end = inside ? ua_imin(top + c.slice_rows, c.rows) : 0;
    return {part / c.slices,
            first,
            first + (inside ? threadIdx.x * W : 0),
            count,
            {top + threadIdx.y, end, blockDim.y}};
}

UA_DEVICE unsigned ua_thread_in_block()
{
    return threadIdx.y * blockDim.x + threadIdx.x;
}

/* Adds up what the block's threads have summed, and calls write(i, sum) for each of the tile's
 * first `count` columns. It ends with a barrier. */
template <int W, class Write>
UA_DEVICE void ua_block_sums(int count, ua_floats<W> mine, Write write)
{
    ROLLED
    for (unsigned distance = blockDim.x; distance < UA_WARP; distance *= 2)
        mine = mine +
               ua_each<W>([&](int i) { return __shfl_xor_sync(UA_ALL_LANES, mine[i], distance); });
    float *shared = static_cast<float *>(ua_shared_memory()); /* [lines, blockDim.x W] */
    const unsigned thread = ua_thread_in_block(), threads = blockDim.x * blockDim.y;
    const unsigned line_threads = blockDim.x < UA_WARP ? UA_WARP : blockDim.x;
    if (thread % line_threads < blockDim.x)
        ua_store(shared, (thread / line_threads * blockDim.x + threadIdx.x) * W, mine);
    __syncthreads();
    ROLLED
    for (int i = int(thread); i < count; i += int(threads)) {
        float sum = 0;
        for (unsigned line = 0; line < threads / line_threads; line++)
            sum += shared[line * blockDim.x * W + i];
        write(i, sum);
    }
    __syncthreads();
}

/* Likewise, into `sums`, which is one of c.sums. Nothing if that is NULL. */
template <int W> UA_DEVICE void ua_finish_sum(const ua_columns &c, float *sums, ua_floats<W> mine)
{
    if (!sums)
        return;
    const ua_column_walk walk = ua_walk<W>(c);
    float *to = sums + blockIdx.x / c.tiles * c.cols + walk.first;
    ua_block_sums(walk.count, mine, [&](int i, float sum) { to[i] = sum; });
}

#endif
