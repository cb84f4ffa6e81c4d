/* Counter-based random numbers: Philox4x32-10 (Salmon et al., 2011). Compiles as C and CUDA.
 * A draw is a pure function of (seed, purpose, step, sample, stream, element), so it cannot depend
 * on batch size, rank count, device or a resume. */
#ifndef UA_CORE_PHILOX_H
#define UA_CORE_PHILOX_H

#include "core/base.h"

/* What a draw is for. The values are part of every seed's meaning: only append. */
typedef enum {
    UA_DRAW_INIT = 1,
    UA_DRAW_SHUFFLE,
    UA_DRAW_DATA, /* synthetic points, flips */
    UA_DRAW_TIME,
    UA_DRAW_LABEL_DROPOUT,
    UA_DRAW_TRAIN_NOISE,
    UA_DRAW_DROPOUT,
    UA_DRAW_START_NOISE,
    UA_DRAW_PROBE,
    UA_DRAW_STAGE_PROBE,
    UA_DRAW_STATE,
    UA_DRAW_TEST,
} ua_purpose;

typedef struct {
    uint64_t seed;
    uint32_t step;
    uint32_t sample; /* its index in the global batch, or among all generated samples */
    uint32_t stream; /* the probe, or the dropout layer; below 2^24 */
    uint32_t unused;
} ua_draw_key;

typedef struct {
    uint32_t word[4];
} ua_random_block;

UA_SHARED ua_random_block ua_philox(uint64_t seed, uint32_t c0, uint32_t c1, uint32_t c2,
                                    uint32_t c3)
{
    uint32_t k0 = (uint32_t)seed, k1 = (uint32_t)(seed >> 32);
#ifdef __CUDA_ARCH__
#pragma unroll
#elif !defined(__CUDACC__)
#pragma GCC unroll 10
#endif
    for (int round = 0; round < 10; round++) {
        uint64_t p0 = (uint64_t)0xD2511F53U * c0, p1 = (uint64_t)0xCD9E8D57U * c2;
        c0 = (uint32_t)(p1 >> 32) ^ c1 ^ k0;
        c2 = (uint32_t)(p0 >> 32) ^ c3 ^ k1;
        c1 = (uint32_t)p1;
        c3 = (uint32_t)p0;
        k0 += 0x9E3779B9U;
        k1 += 0xBB67AE85U;
    }
    ua_random_block block = {{c0, c1, c2, c3}};
    return block;
}

/* 128 bits of a sample's stream. Element i of the sample takes
 *   a normal    from block i / 4: words (0, 1) give elements 0 and 1, words (2, 3) the others, as
 *               sqrt(-2 ln U(first)) times cos, then sin, of 2 pi U(second);
 *   a sign      from block i / 128: word i / 32 % 4, bit i % 32, where a set bit is -1;
 *   16 bits     from block i / 8: word i / 2 % 4, the low half first. */
UA_SHARED ua_random_block ua_draw_block(ua_draw_key key, ua_purpose purpose, uint32_t block)
{
    return ua_philox(key.seed, block, key.sample, key.step, (uint32_t)purpose << 24 | key.stream);
}

/* U: uniform in (0, 1) on 23 bits, exact in f32, never 0 or 1. */
UA_SHARED float ua_uniform_from(uint32_t word)
{
    return ((float)(int32_t)(word >> 9) + 0.5F) * (1.0F / 8388608.0F);
}

#endif
