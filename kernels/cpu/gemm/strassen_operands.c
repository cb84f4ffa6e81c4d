#include "kernels/cpu/gemm/strassen_operands.h"

#include "kernels/cpu/gemm/norms.h"

/* A fraction of a column's size. A step of B that is below it in all columns is refused, because it
 * may meet a huge step of A, as the weights of an outlying feature do. */
#define SMALL_STEP 0.0625F

/* A power of two near the root mean square, or 0 if there are outliers. */
INLINE vec size_of(averages x)
{
    return (1.0F - has_outliers(x)) * power_of_two_below(x.rms);
}

/* False for 0, for NaN, and where the squares may have left the range of f32. */
static bool are_usable(const float *sizes, int64_t count)
{
    bool usable = true;
    for (int64_t i = 0; i < count; i++)
        usable &= sizes[i] > 0x1p-56F && sizes[i] < 0x1p56F;
    return usable;
}

/* Rows 2 i and 2 i + 1 are a pair. A last row without a partner is paired with itself. */
void ISA(ua_form_strip_operands)(const float *a, int64_t a_row, int64_t rows, int64_t depth,
                                 ua_strip_operands *to)
{
    const int64_t half = depth / 2, operand_floats = half * TILE_ROWS;
    const float *row[STRIP_ROWS];
    vec scale[STRIP_ROWS];
    for (int64_t i = 0; i < STRIP_ROWS; i++) {
        row[i] = a + ua_imin(i, rows - 1) * a_row;
        const vec size = size_of(averages_of_row(row[i], depth));
        to->sizes[i] = size[0];
        scale[i] = inverse_of_power(size);
    }
    to->refused = !are_usable(to->sizes, STRIP_ROWS);
    float *factor = to->factors;
    for (int64_t step = 0; !to->refused && step < half; step += WIDTH)
        for (int i = 0; i < STRIP_ROWS; i += 2, factor += WIDTH) {
            const vec a11 = scale[i] * load(row[i] + step, WIDTH);
            const vec a12 = scale[i] * load(row[i] + half + step, WIDTH);
            const vec a21 = scale[i + 1] * load(row[i + 1] + step, WIDTH);
            const vec a22 = scale[i + 1] * load(row[i + 1] + half + step, WIDTH);
            const vec left[OPERANDS] = {a11 + a22, a21 + a22, a11,      a22,
                                        a11 + a12, a21 - a11, a12 - a22};
            UNROLL
            for (int t = 0; t < OPERANDS; t++)
                store(factor + t * operand_floats, left[t], WIDTH);
        }
}

static void measure_panel(const float *panel, int64_t depth, float *sizes)
{
    norms even[TILE_VECTORS] = {0}, odd[TILE_VECTORS] = {0};
    for (const float *end = panel + depth * TILE_COLS; panel < end; panel += 2 * TILE_COLS) {
        UNROLL
        for (int j = 0; j < TILE_VECTORS; j++) {
            even[j] = norms_with(even[j], load(panel + j * WIDTH, WIDTH));
            odd[j] = norms_with(odd[j], load(panel + TILE_COLS + j * WIDTH, WIDTH));
        }
    }
    UNROLL
    for (int j = 0; j < TILE_VECTORS; j++)
        store(sizes + j * WIDTH, size_of(averages_of(joined_norms(even[j], odd[j]), depth)), WIDTH);
}

void ISA(ua_form_block_operands)(const float *b, int64_t panel_stride, int64_t depth,
                                 ua_block_operands *to)
{
    const int64_t half = depth / 2 * TILE_COLS, operand_floats = half + TILE_COLS;
    vec scale[2][TILE_VECTORS];
    for (int side = 0; side < 2; side++) {
        measure_panel(b + side * panel_stride, depth, to->sizes + side * TILE_COLS);
        for (int j = 0; j < TILE_VECTORS; j++)
            scale[side][j] =
                inverse_of_power(load(to->sizes + side * TILE_COLS + j * WIDTH, WIDTH));
    }
    bool even = are_usable(to->sizes, BLOCK_COLS);
    for (int64_t step = 0; even && step < half; step += TILE_COLS) {
        vec upper = splat(0), lower = splat(0);
        UNROLL
        for (int j = 0; j < TILE_VECTORS; j++) {
            const int64_t at = step + j * WIDTH;
            const vec b11 = scale[0][j] * load(b + at, WIDTH);
            const vec b12 = scale[1][j] * load(b + panel_stride + at, WIDTH);
            const vec b21 = scale[0][j] * load(b + half + at, WIDTH);
            const vec b22 = scale[1][j] * load(b + panel_stride + half + at, WIDTH);
            const vec right[OPERANDS] = {b11 + b22, b11,       b12 - b22, b21 - b11,
                                         b22,       b11 + b12, b21 + b22};
            UNROLL
            for (int t = 0; t < OPERANDS; t++)
                store(to->factors + t * operand_floats + at, right[t], WIDTH);
            upper += b11 * b11 + b12 * b12;
            lower += b21 * b21 + b22 * b22;
        }
        even =
            any_above(upper, SMALL_STEP * SMALL_STEP) && any_above(lower, SMALL_STEP * SMALL_STEP);
    }
    to->refused = !even;
}

typedef vec tile_sums[TILE_ROWS][TILE_VECTORS];

INLINE void multiply_tile(const float *a, const float *b, int64_t steps, const int rows,
                          tile_sums result)
{
    tile_sums sum = {0};
    const float *end = a + steps * TILE_ROWS;
    do {
        UNROLL
        for (int step = 0; step < WIDTH; step++) {
            vec b_row[TILE_VECTORS];
            UNROLL
            for (int j = 0; j < TILE_VECTORS; j++)
                b_row[j] = load(b + step * TILE_COLS + j * WIDTH, WIDTH);
            UNROLL
            for (int i = 0; i < rows; i++) {
                const vec a_value = splat(a[i * WIDTH + step]);
                UNROLL
                for (int j = 0; j < TILE_VECTORS; j++)
                    sum[i][j] = add_product(sum[i][j], a_value, b_row[j]);
            }
        }
        a = opaque(a + WIDTH * TILE_ROWS);
        b = opaque(b + WIDTH * TILE_COLS);
    } while (a != end);
    UNROLL
    for (int i = 0; i < rows; i++) {
        UNROLL
        for (int j = 0; j < TILE_VECTORS; j++)
            result[i][j] = sum[i][j];
    }
}

INLINE void write_sums(const ua_strip_operands *a, const ua_block_operands *b,
                       const ua_strip_sums *sums, int64_t row, int64_t col, vec scaled)
{
    const vec z = scaled * a->sizes[row] * load(b->sizes + col, WIDTH);
    store(sums->c + row * sums->c_row + col,
          sums->plus ? z + load(sums->plus + row * sums->plus_row + col, WIDTH) : z, WIDTH);
}

void ISA(ua_multiply_operands)(const ua_strip_operands *a, const ua_block_operands *b,
                               const ua_strip_sums *sums)
{
    const int64_t steps = sums->depth / 2;
    tile_sums m[1 + OPERANDS]; /* numbered as in the equations */
    for (int64_t t = 0; t < OPERANDS; t++) {
        fetch_now(sums->ahead[t]);
        const float *left = a->factors + t * steps * TILE_ROWS;
        const float *right = b->factors + t * (steps + 1) * TILE_COLS;
        if (sums->rows > STRIP_ROWS - 4)
            multiply_tile(left, right, steps, TILE_ROWS, m[1 + t]);
        else
            multiply_tile(left, right, steps, TILE_ROWS - 2, m[1 + t]);
    }
    for (int64_t row = 0, i = 0; row < sums->rows; row += 2, i++) {
        UNROLL
        for (int j = 0; j < TILE_VECTORS; j++) {
            const int64_t left = j * WIDTH, right = TILE_COLS + left;
            write_sums(a, b, sums, row, left, m[1][i][j] + m[4][i][j] - m[5][i][j] + m[7][i][j]);
            write_sums(a, b, sums, row, right, m[3][i][j] + m[5][i][j]);
            if (row + 1 == sums->rows)
                continue;
            write_sums(a, b, sums, row + 1, left, m[2][i][j] + m[4][i][j]);
            write_sums(a, b, sums, row + 1, right,
                       m[1][i][j] - m[2][i][j] + m[3][i][j] + m[6][i][j]);
        }
    }
}
