#include "tests/emulation/gemm.h"

using namespace emulation;

namespace
{

/* A tile of sums fits the registers. Summing `depth` terms at a time also keeps the rounding error
 * of a long sum near that of a GPU's, which splits it too. */
constexpr int tile_rows = 6, tile_columns = 16, depth = 256;
using tile_row = float __attribute__((vector_size(tile_columns * sizeof(float))));

/* Unsanitised for speed: the callers have checked the buffers' extents. */
__attribute__((no_sanitize("address", "undefined"))) void
add_tile(float *c, int64_t c_stride, matrix_view a, const tile_row *panel, int64_t rows,
         int64_t columns, int64_t terms)
{
    tile_row sums[tile_rows] = {};
    for (int64_t p = 0; p < terms; p++)
#pragma GCC unroll 6
        for (int i = 0; i < tile_rows; i++)
            sums[i] += a.data[(i < rows ? i : 0) * a.row_stride + p * a.column_stride] * panel[p];
    for (int64_t i = 0; i < rows; i++)
        for (int64_t j = 0; j < columns; j++)
            c[i * c_stride + j] += sums[i][j];
}

} // namespace

std::vector<float> emulation::widened(elements from, int64_t count, bool tf32)
{
    std::vector<float> values(static_cast<size_t>(count));
    for (int64_t i = 0; i < count; i++)
        values[size_t(i)] = tf32 ? rounded_to_tf32(from[i]) : from[i];
    return values;
}

void emulation::add_gemm(float *c, matrix_view a, matrix_view b, int64_t m, int64_t n, int64_t k)
{
    tile_row panel[depth];
    for (int64_t first = 0; first < k; first += depth)
        for (int64_t left = 0; left < n; left += tile_columns) {
            int64_t terms = ua_imin(depth, k - first), columns = ua_imin(tile_columns, n - left);
            const float *corner = b.data + first * b.row_stride + left * b.column_stride;
            for (int64_t p = 0; p < terms; p++)
                for (int j = 0; j < tile_columns; j++)
                    panel[p][j] = j < columns ? corner[p * b.row_stride + j * b.column_stride] : 0;
            for (int64_t top = 0; top < m; top += tile_rows) {
                matrix_view strip = a;
                strip.data += top * a.row_stride + first * a.column_stride;
                add_tile(c + top * n + left, n, strip, panel, ua_imin(tile_rows, m - top), columns,
                         terms);
            }
        }
}
