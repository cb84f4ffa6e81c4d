/* The blocked, threaded GEMM that matmul and the convolutions share. As in BLIS, operands are
 * packed into panels, and a micro-kernel multiplies one register tile at a time. */
#ifndef UA_KERNELS_CPU_GEMM_GEMM_H
#define UA_KERNELS_CPU_GEMM_GEMM_H

#include "kernels/cpu/gemm/tile.h"
#include "kernels/cpu/simd/simd.h"

typedef enum {
    UA_ROW_MAJOR,
    UA_TRANSPOSED,
    UA_PANELS,  /* B only: [ceil(n / panel_cols), words, panel_cols], zero-padded */
    UA_PATCHES, /* a convolution's patches, one a row, gathered as they are needed */
} ua_storage;

/* Patch (y, x) holds, for each tap (i, j), the channels of the source pixel at
 * ((y, x) * stride + (i, j) - pad) / spacing; or zeros, if there is no such pixel. */
typedef struct {
    int64_t height, width, channels; /* of the source */
    int64_t patch_rows, patch_cols;  /* of one image */
    int taps_wide, stride, spacing, pad_top, pad_left;
} ua_patches;

typedef struct {
    ua_storage storage;
    ua_array array;
    int64_t stride; /* between stored rows; for panels, their words */
    bool rounded;   /* f32 values that count as bf16 */
    const ua_patches *patches;
} ua_operand;

/* A micro-kernel and its packing routines. It takes a row of A, or a column of B, as 32-bit words,
 * each of which holds `steps_per_word` steps along k. */
typedef struct {
    int64_t panel_cols, steps_per_word;
    bool reads_stored_rows; /* words are just the elements in order, so A may need no copy */
    int64_t (*words)(int64_t depth);
    /* A's block as [rows, words], and B's as [words, panel_cols], zero-padded to a vector. */
    void (*read_rows)(const ua_operand *a, ua_range rows, ua_range depth, float *to,
                      int64_t to_stride);
    void (*read_panel)(const ua_operand *b, ua_range depth, ua_range cols, float *to);
    void (*multiply)(const ua_tile *tile); /* whose depth is in words */
} ua_micro_kernel;

/* In f32.c, bf16_dot.c and winograd_inner.c. */
extern const ua_micro_kernel ISA(ua_f32_kernel), ISA(ua_bf16_dot_kernel),
                                                     ISA(ua_winograd_inner_kernel);

/* out.y [out.rows, out.cols] = out.epilogue(A B). A's tangents count as further rows. */
typedef struct {
    const ua_micro_kernel *kernel;
    int64_t depth;
    ua_operand a, b;
    ua_pointwise_args out;
    float *a_sums; /* optional, for a transposed A: the sum of each of its rows */
} ua_gemm;

void ISA(ua_gemm_run)(ua_device *device, const ua_gemm *gemm);

/* A block of an operand as f32, with to_stride between rows: rows are not padded. */
void ISA(ua_read_block)(const ua_operand *operand, ua_range rows, ua_range cols, float *to,
                        int64_t to_stride);

/* Weights of depth k as UA_PANELS, in the GEMM's precision; and their size. */
ua_operand ISA(ua_panels)(ua_device *device, const ua_micro_kernel *kernel, int64_t k,
                          ua_array panels);
INLINE int64_t ua_panels_bytes(const ua_micro_kernel *kernel, ua_operand panels, int64_t n)
{
    return panels.stride * ua_round_up(n, kernel->panel_cols) * ua_dtype_bytes(panels.array.type);
}

/* Fills those panels. `read` gives a block of B as the micro-kernel's read_panel does. */
typedef void ua_panel_reader(const void *source, ua_range depth, ua_range cols, float *to);
void ISA(ua_pack_panels)(ua_device *device, const ua_micro_kernel *kernel, int64_t k, int64_t n,
                         ua_panel_reader *read, const void *source, const ua_operand *panels);

/* The words of a packed column before `step`, where a block begins. */
INLINE int64_t ua_words_before(const ua_micro_kernel *kernel, int64_t step, int64_t block_depth)
{
    return step > 0 ? step / block_depth * kernel->words(block_depth) : 0;
}

/* Short rows that lie far apart are prefetched this many ahead, so that their cache misses
 * overlap. */
enum { ROWS_AHEAD = 12 };
INLINE void fetch_row(ua_array row, int64_t count)
{
    UNROLL
    for (int64_t at = 0; at < count * ua_dtype_bytes(row.type); at += 64)
        __builtin_prefetch((const char *)row.data + at);
}

INLINE int64_t length_of(ua_range range)
{
    return range.end - range.begin;
}

/* The part of `whole` that starts at `begin` and has at most `most` items. */
INLINE ua_range part_of(ua_range whole, int64_t begin, int64_t most)
{
    return (ua_range){begin, ua_imin(begin + most, whole.end)};
}

/* The size of equal parts of `count`, none above `most`, in multiples of `unit`. */
INLINE int64_t even_part(int64_t count, int64_t most, int64_t unit)
{
    most = ua_imax(most / unit, 1) * unit;
    return ua_round_up(ua_ceil_div(count, ua_ceil_div(count, most)), unit);
}

/* If so, the sums can go straight to y. */
INLINE bool only_adds_bias(const ua_pointwise_args *out)
{
    const ua_epilogue *e = &out->epilogue;
    return out->y.type == UA_F32 && !e->pre.data && e->activation == UA_ACT_NONE && !e->gate &&
           !e->residual.data;
}

/* The same rows in another component of a stacked matrix. */
INLINE ua_range in_component(const ua_pointwise_args *out, ua_range rows, int component)
{
    return (ua_range){rows.begin + component * out->rows, rows.end + component * out->rows};
}

/* The stride of a copy. An odd number of cache lines avoids cache-set conflicts between its
 * rows. */
INLINE int64_t spaced_row(int64_t words)
{
    return (ua_ceil_div(words, 16) | 1) * 16;
}

/* How large a block of B may be, to stay in the L2. */
INLINE int64_t ua_block_words(const ua_cpu *cpu)
{
    return cpu->cache_bytes * 3 / 8 / (int64_t)sizeof(float);
}

#endif
