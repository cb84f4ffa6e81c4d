/* Vectors of words that each hold two bf16, the first in the low half. AVX-512 multiplies them at
 * twice the rate of f32 where ua_cpu.has_bf16_dot holds, and only there may these be called. The
 * other instruction sets emulate it, for the tests. */
#ifndef UA_KERNELS_CPU_GEMM_BF16_PAIRS_H
#define UA_KERNELS_CPU_GEMM_BF16_PAIRS_H

#include "kernels/cpu/simd/vector.h"

/* sum + a.first b.first + a.second b.second */
INLINE vec add_pair_products(vec sum, vec a, vec b)
{
#ifdef UA_ISA_AVX512
    __asm__("vdpbf16ps %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
    return sum;
#else
    sum += (vec)((uvec)a << 16) * (vec)((uvec)b << 16);
    return sum + (vec)((uvec)a & 0xffff0000U) * (vec)((uvec)b & 0xffff0000U);
#endif
}

/* The lanes of `early` and then of `late`, rounded, two to a word. */
INLINE vec pair_neighbours(vec early, vec late)
{
    vec words;
#ifdef UA_ISA_AVX512
    __asm__("vcvtne2ps2bf16 %1, %2, %0" : "=v"(words) : "v"(early), "v"(late));
#else
    ua_bf16 halves[2 * WIDTH];
    store_bf16(halves, early, WIDTH);
    store_bf16(halves + WIDTH, late, WIDTH);
    memcpy(&words, halves, sizeof words);
#endif
    return words;
}

/* Each lane of `first` with the same lane of `second`, rounded. */
INLINE vec pair_lanes(vec first, vec second)
{
#ifdef UA_ISA_AVX512
    const ivec order = lane_numbers() * 0x10001 + (WIDTH << 16);
    return (vec)_mm512_permutexvar_epi16((__m512i)order, (__m512i)pair_neighbours(first, second));
#else
    return (vec)((uvec)round_to_bf16(first) >> 16 | (uvec)round_to_bf16(second));
#endif
}

/* WIDTH words of a run that has `left` elements to go. */
INLINE vec get_neighbours(ua_array array, int64_t at, int64_t left)
{
    if (array.type == UA_BF16 && left >= 2 * WIDTH) {
        vec words;
        memcpy(&words, advanced(array, at).data, sizeof words);
        return words;
    }
    return pair_neighbours(get(array, at, left),
                           left > WIDTH ? get(array, at + WIDTH, left - WIDTH) : splat(0));
}

#endif
