/* Strassen's seven matmuls (1969) in place of eight, for one strip of A and one block of B:
 *
 *     M1 = (A11 + A22)(B11 + B22)     M5 = (A11 + A12) B22           C11 = M1 + M4 - M5 + M7
 *     M2 = (A21 + A22) B11            M6 = (A21 - A11)(B11 + B12)    C12 = M3 + M5
 *     M3 = A11 (B12 - B22)            M7 = (A12 - A22)(B21 + B22)    C21 = M2 + M4
 *     M4 = A22 (B21 - B11)                                           C22 = M1 - M2 + M3 + M6
 *
 * Each M is one register tile, so a strip has two tiles' rows and a block two panels.
 *
 * A sum loses the digits of its smaller part. So each row and column is first scaled, exactly, to a
 * root mean square near 1, and the error is that of sums of size |a| |b|, in norms. That is much
 * worse than a plain GEMM's if one side is huge just where the other is tiny. So operands with
 * outliers are refused, as are those that would carry a NaN to outputs that do not depend on it. */
#ifndef UA_KERNELS_CPU_GEMM_STRASSEN_OPERANDS_H
#define UA_KERNELS_CPU_GEMM_STRASSEN_OPERANDS_H

#include "kernels/cpu/gemm/prefetch.h"

enum {
    OPERANDS = 7,
    STRIP_ROWS = 2 * TILE_ROWS,
    BLOCK_COLS = 2 * TILE_COLS,
    DEPTH_UNIT = 2 * WIDTH
};

/* The left factors are [OPERANDS, depth / DEPTH_UNIT, TILE_ROWS, WIDTH], so they are read in order,
 * and the hardware prefetches them. */
typedef struct {
    _Alignas(64) float sizes[STRIP_ROWS]; /* what each row was divided by */
    bool refused;
    _Alignas(64) float factors[];
} ua_strip_operands;

/* The right factors are [OPERANDS, depth / 2 + 1, TILE_COLS]. The spare step avoids cache-set
 * conflicts between them. */
typedef struct {
    _Alignas(64) float sizes[BLOCK_COLS];
    bool refused;
    _Alignas(64) float factors[];
} ua_block_operands;

INLINE int64_t ua_strip_operands_floats(int64_t depth)
{
    return (int64_t)(sizeof(ua_strip_operands) / sizeof(float)) + OPERANDS * depth / 2 * TILE_ROWS;
}

INLINE int64_t ua_block_operands_floats(int64_t depth)
{
    return (int64_t)(sizeof(ua_block_operands) / sizeof(float)) +
           OPERANDS * (depth / 2 + 1) * TILE_COLS;
}

/* The depth is a multiple of DEPTH_UNIT, and there are at most STRIP_ROWS rows. */
void ISA(ua_form_strip_operands)(const float *a, int64_t a_row, int64_t rows, int64_t depth,
                                 ua_strip_operands *to);
/* From two panels [depth, TILE_COLS]. */
void ISA(ua_form_block_operands)(const float *b, int64_t panel_stride, int64_t depth,
                                 ua_block_operands *to);

/* c [rows, BLOCK_COLS] = plus + A B. `plus` is optional, and may be c. */
typedef struct {
    int64_t rows, depth;
    const float *plus;
    float *c;
    int64_t plus_row, c_row;
    region ahead[OPERANDS]; /* to prefetch, one with each matmul */
} ua_strip_sums;

void ISA(ua_multiply_operands)(const ua_strip_operands *a, const ua_block_operands *b,
                               const ua_strip_sums *sums);

#endif
