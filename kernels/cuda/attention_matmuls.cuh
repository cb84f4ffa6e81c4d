/* The two matmuls that attention is made of, by one warp on tensor cores. Each multiplies COUNT
 * left operands by one tile, which it reads once. */
#ifndef UA_KERNELS_CUDA_ATTENTION_MATMULS_CUH
#define UA_KERNELS_CUDA_ATTENTION_MATMULS_CUH

#include "kernels/cuda/attention_tiling.cuh"

namespace attention
{

/* `split` is strict f32: x = high + low, both TF32, and a b is the sum of the partial products
 * other than low low (3xTF32). */
enum class precision { bf16, tf32, split };

/* A lane's WORDS words of an mma's operand. */
template <precision P, int WORDS> struct operand {
    uint32_t high[WORDS], low[WORDS];

    UA_MEMBER void set(int i, uint32_t word)
    {
        if constexpr (P == precision::split) {
            /* Rounds in half the instructions of cvt. It may lose a NaN, but `low` keeps that. */
            high[i] = (word + 0x1000U) & 0xffffe000U;
            low[i] = __float_as_uint(__uint_as_float(word) - __uint_as_float(high[i]));
        } else {
            high[i] = P == precision::tf32 ? ua_cvt_tf32(__uint_as_float(word)) : word;
        }
    }
};

template <precision P>
UA_DEVICE operand<P, 4> left(uint32_t a0, uint32_t a1, uint32_t a2, uint32_t a3)
{
    operand<P, 4> a = {};
    a.set(0, a0);
    a.set(1, a1);
    a.set(2, a2);
    a.set(3, a3);
    return a;
}

template <precision P> UA_DEVICE operand<P, 2> right(uint32_t b0, uint32_t b1)
{
    operand<P, 2> b = {};
    b.set(0, b0);
    b.set(1, b1);
    return b;
}

template <precision P>
UA_DEVICE void multiply_add(float (&c)[4], const operand<P, 4> &a, const operand<P, 2> &b)
{
    if constexpr (P == precision::split) {
        ua_mma_tf32(c, a.low, b.high[0], b.high[1]);
        ua_mma_tf32(c, a.high, b.low[0], b.low[1]);
    }
    if constexpr (P == precision::bf16)
        ua_mma_bf16(c, a.high, b.high[0], b.high[1]);
    else
        ua_mma_tf32(c, a.high, b.high[0], b.high[1]);
}

/* One ldmatrix brings two chunks of 16 tokens: bf16 and f32 fragments have the same words. */
template <precision P, int COUNT, class T>
UA_DEVICE void add_scores_in(sums<T::tokens> *scores, const own_rows<T> *rows,
                             const typename T::element *tile)
{
    int lane = lane_in_warp();
    const auto *lane_row = tile + (lane % 8 + lane / 16 * 8) * T::pitch;
    UNROLL
    for (int k = 0; k < T::steps; k++) {
        bool whole = 2 * k + 1 < T::chunks; /* else the row ends half-way through this step */
        int chunk = 2 * k + (whole ? lane / 8 % 2 : 0);
        operand<P, 4> a[COUNT];
        UNROLL
        for (int m = 0; m < COUNT; m++) {
            const uint32_t *word = rows[m].word[k];
            a[m] = left<P>(word[0], word[1], word[2], word[3]);
        }
        UNROLL
        for (int n = 0; n < T::tokens / 8; n += 2) {
            uint32_t word[4];
            ua_ldmatrix_x4(word, lane_row + 8 * n * T::pitch + chunk * T::per_chunk);
            operand<P, 2> first = right<P>(word[0], whole ? word[1] : 0);
            operand<P, 2> second = right<P>(word[2], whole ? word[3] : 0);
            UNROLL
            for (int m = 0; m < COUNT; m++) {
                multiply_add(scores[m].at[n], a[m], first);
                multiply_add(scores[m].at[n + 1], a[m], second);
            }
        }
    }
}

/* scores[m] [16, tokens] += rows[m] [16, width] tile^T */
template <int COUNT, class T>
UA_DEVICE void add_scores(const problem &p, sums<T::tokens> *scores, const own_rows<T> *rows,
                          const typename T::element *tile)
{
    if constexpr (T::bf16)
        add_scores_in<precision::bf16, COUNT>(scores, rows, tile);
    else if (p.tf32)
        add_scores_in<precision::tf32, COUNT>(scores, rows, tile);
    else
        add_scores_in<precision::split, COUNT>(scores, rows, tile);
}

/* Two accumulators side by side, rounded, are a left operand. */
UA_DEVICE operand<precision::bf16, 4> left_bf16(const float (&a)[4], const float (&b)[4])
{
    return left<precision::bf16>(ua_cvt_bf16x2(a[0], a[1]), ua_cvt_bf16x2(a[2], a[3]),
                                 ua_cvt_bf16x2(b[0], b[1]), ua_cvt_bf16x2(b[2], b[3]));
}

/* One ldmatrix brings a chunk of 32 tokens. */
template <int COUNT, class T>
UA_DEVICE void add_weighted_bf16(sums<T::width> *result, const sums<T::tokens> *weights,
                                 const ua_bf16 *tile)
{
    constexpr precision P = precision::bf16;
    static_assert(T::tokens % 32 == 0);
    UNROLL
    for (int k = 0; k < T::tokens / 8; k += 4) {
        operand<P, 4> first[COUNT], second[COUNT];
        UNROLL
        for (int m = 0; m < COUNT; m++) {
            first[m] = left_bf16(weights[m].at[k], weights[m].at[k + 1]);
            second[m] = left_bf16(weights[m].at[k + 2], weights[m].at[k + 3]);
        }
        UNROLL
        for (int n = 0; n < T::width / 8; n++) {
            uint32_t word[4];
            ua_ldmatrix_x4_trans(word, tile + (8 * k + lane_in_warp()) * T::pitch + 8 * n);
            UNROLL
            for (int m = 0; m < COUNT; m++) {
                multiply_add(result[m].at[n], first[m], right<P>(word[0], word[1]));
                multiply_add(result[m].at[n], second[m], right<P>(word[2], word[3]));
            }
        }
    }
}

/* A lane holds the weights of tokens 2 t and 2 t + 1, where the mma wants terms t and t + 4. The
 * order of a sum's terms is free, so the tile is read in the lane's order and nothing is shuffled.
 */
template <precision P, int COUNT, class T>
UA_DEVICE void add_weighted_f32(sums<T::width> *result, const sums<T::tokens> *weights,
                                const float *tile)
{
    const float *lane_corner = tile + 2 * lane_in_quad() * T::pitch + quad();
    UNROLL
    for (int k = 0; k < T::tokens / 8; k++) {
        operand<P, 4> a[COUNT];
        UNROLL
        for (int m = 0; m < COUNT; m++) {
            const float *w = weights[m].at[k];
            a[m] = left<P>(__float_as_uint(w[0]), __float_as_uint(w[2]), __float_as_uint(w[1]),
                           __float_as_uint(w[3]));
        }
        UNROLL
        for (int n = 0; n < T::width / 8; n++) {
            const float *value = lane_corner + 8 * k * T::pitch + 8 * n;
            operand<P, 2> b = right<P>(__float_as_uint(value[0]), __float_as_uint(value[T::pitch]));
            UNROLL
            for (int m = 0; m < COUNT; m++)
                multiply_add(result[m].at[n], a[m], b);
        }
    }
}

/* result[m] [16, width] += weights[m] [16, tokens] tile */
template <int COUNT, class T>
UA_DEVICE void add_weighted(const problem &p, sums<T::width> *result,
                            const sums<T::tokens> *weights, const typename T::element *tile)
{
    if constexpr (T::bf16)
        add_weighted_bf16<COUNT, T>(result, weights, tile);
    else if (p.tf32)
        add_weighted_f32<precision::tf32, COUNT, T>(result, weights, tile);
    else
        add_weighted_f32<precision::split, COUNT, T>(result, weights, tile);
}

} // namespace attention

#endif
