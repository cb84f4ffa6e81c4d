/* The GEMM of last resort, for what cuBLASLt refuses: tiles in shared memory, and no tensor cores.
 */
#include "kernels/cuda/cublas.cuh"
#include "kernels/cuda/kernel.cuh"

constexpr int TILE = 32, PITCH = TILE + 1; /* a column of a tile then lies in all the banks */
constexpr int TILE_ROWS_AT_ONCE = UA_BLOCK / TILE, ROWS_A_THREAD = TILE / TILE_ROWS_AT_ONCE;

/* a as [m, k], or b as [n, k]. */
struct gemm_operand {
    ua_array data;
    int64_t rows;
    int k_first; /* it is stored as [k, rows] */
};

/* tile[r][i] = x[row + r, step + i], or 0 past the edges. A warp reads consecutive addresses. */
UA_DEVICE void load_tile(float *tile, gemm_operand x, int64_t k, int64_t row, int64_t step)
{
    for (int64_t at : ua_across_block(TILE * TILE)) {
        const int64_t r = x.k_first ? at % TILE : at / TILE, i = x.k_first ? at / TILE : at % TILE;
        const int64_t from = x.k_first ? (step + i) * x.rows + row + r : (row + r) * k + step + i;
        tile[r * PITCH + i] =
            row + r < x.rows && step + i < k ? ua_sum(ua_load<1>(x.data, from)) : 0;
    }
}

static __global__ void multiply_tiles(gemm_operand a, gemm_operand b, int64_t k, ua_array d)
{
    float *a_tile = static_cast<float *>(ua_shared_memory()), *b_tile = a_tile + TILE * PITCH;
    const int64_t across = (b.rows + TILE - 1) / TILE;
    const int64_t row = blockIdx.x / across * TILE, col = blockIdx.x % across * TILE;
    const int r = threadIdx.x / TILE * ROWS_A_THREAD, c = threadIdx.x % TILE;
    const bool inside = row + r < a.rows && col + c < b.rows;
    float sums[ROWS_A_THREAD] = {};
    for (int64_t step = 0; step < k; step += TILE) {
        load_tile(a_tile, a, k, row, step);
        load_tile(b_tile, b, k, col, step);
        __syncthreads();
        for (int i = 0; inside && i < TILE && step + i < k; i++) {
            const float factor = b_tile[c * PITCH + i];
            UNROLL
            for (int j = 0; j < ROWS_A_THREAD; j++)
                sums[j] += a_tile[(r + j) * PITCH + i] * factor;
        }
        __syncthreads();
    }
    UNROLL
    for (int j = 0; j < ROWS_A_THREAD; j++)
        if (inside && row + r + j < a.rows)
            ua_store(d, (row + r + j) * b.rows + col + c, ua_floats<1>{sums[j]});
}

void ua_cuda_plain_gemm(ua_cuda *cuda, const ua_cublas_problem &p, ua_cublas_operands with)
{
    const gemm_operand a = {{const_cast<void *>(with.a), p.inputs}, p.m, p.a_transposed};
    const gemm_operand b = {{const_cast<void *>(with.b), p.inputs}, p.n, !p.b_transposed};
    const ua_array d = {with.d, p.output};
    const int64_t tiles = ua_ceil_div(p.m, TILE) * ua_ceil_div(p.n, TILE);
    const int64_t bytes = ua_bytes((p.m + p.n) * p.k, a.data) + ua_bytes(p.m * p.n, d);
    const ua_launch_cost cost = {UA_LAUNCH_GEMM, bytes, 2.0 * p.m * p.n * p.k, UA_UNIT_F32};
    ua_launch(cuda, cost, multiply_tiles, {unsigned(tiles), UA_BLOCK, 2 * TILE * PITCH * 4}, a, b,
              p.k, d);
}
