/* One SIMD vector of floats. Everything in simd/ is written against this header and compiled once
 * for each instruction set; only this header knows their instructions. */
#ifndef UA_KERNELS_CPU_SIMD_VECTOR_H
#define UA_KERNELS_CPU_SIMD_VECTOR_H

#include <math.h>

#include "kernels/layers.h"

/* WIDTH floats a vector; a GEMM's tile of TILE_ROWS x TILE_VECTORS fills the registers. ISA(name)
 * keeps apart the builds of a function that files share. */
#if defined(UA_ISA_AVX512)
#include <immintrin.h>
#define ISA(name) name##_avx512
enum { WIDTH = 16, TILE_VECTORS = 4 };
#elif defined(UA_ISA_AVX2)
#include <immintrin.h>
#define ISA(name) name##_avx2
enum { WIDTH = 8, TILE_VECTORS = 2 };
#elif defined(UA_ISA_NEON)
#include <arm_neon.h>
#define ISA(name) name##_neon
enum { WIDTH = 4, TILE_VECTORS = 4 };
#else
#define ISA(name) name##_portable
enum { WIDTH = 4, TILE_VECTORS = 2 };
#endif
enum { TILE_ROWS = 6, TILE_COLS = TILE_VECTORS * WIDTH, UNROLLS_TILES = WIDTH == 8 };

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")

typedef float vec __attribute__((vector_size(4 * WIDTH)));
typedef int32_t ivec __attribute__((vector_size(4 * WIDTH))); /* also a comparison's result */
typedef uint32_t uvec __attribute__((vector_size(4 * WIDTH)));
typedef uint16_t half_vec __attribute__((vector_size(2 * WIDTH)));
typedef vec loose_vec __attribute__((aligned(4), may_alias));
typedef uint32_t loose_word __attribute__((may_alias));

INLINE vec splat(float x)
{
    return x - (vec){0};
}

/* A word of memory in every lane, whatever its bits mean. On Zen 4 the integer broadcast is a mere
 * load, while the floating-point one also takes a turn on the arithmetic units. */
INLINE vec splat_word(const float *word)
{
#ifdef UA_ISA_AVX512
    vec x;
    __asm__("vpbroadcastd %1, %0" : "=v"(x) : "m"(*(const loose_word *)word));
    return x;
#else
    return (vec)(*(const loose_word *)word | (uvec){0});
#endif
}

/* sum + a b, in sum's own register and in the order written. Left to itself, GCC reorders an
 * unrolled tile until AVX2's sixteen registers no longer hold it. */
INLINE vec add_product(vec sum, vec a, vec b)
{
#ifdef UA_ISA_AVX2
    __asm__ volatile("vfmadd231ps %2, %1, %0" : "+x"(sum) : "x"(a), "x"(b));
    return sum;
#else
    return sum + a * b;
#endif
}

/* Hides where a pointer came from, so that the compiler spends no registers on its offsets. */
INLINE const float *opaque(const float *pointer)
{
    __asm__("" : "+r"(pointer));
    return pointer;
}

INLINE ivec lane_numbers(void)
{
    static const int32_t numbers[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    ivec lanes;
    memcpy(&lanes, numbers, sizeof lanes);
    return lanes;
}

INLINE vec choose(ivec mask, vec then, vec otherwise)
{
    return (vec)((mask & (ivec)then) | (~mask & (ivec)otherwise));
}

INLINE vec if_less(vec a, vec b, vec then, vec otherwise)
{
#ifdef UA_ISA_AVX512
    return _mm512_mask_blend_ps(_mm512_cmp_ps_mask(a, b, _CMP_LT_OQ), otherwise, then);
#elif defined(UA_ISA_AVX2)
    return _mm256_blendv_ps(otherwise, then, _mm256_cmp_ps(a, b, _CMP_LT_OQ));
#else
    return choose(a < b, then, otherwise);
#endif
}

/* b, if either is NaN. */
INLINE vec larger(vec a, vec b)
{
#if defined(UA_ISA_AVX512)
    return _mm512_max_ps(a, b);
#elif defined(UA_ISA_AVX2)
    return _mm256_max_ps(a, b);
#else
    return if_less(b, a, a, b);
#endif
}

INLINE vec smaller(vec a, vec b)
{
#if defined(UA_ISA_AVX512)
    return _mm512_min_ps(a, b);
#elif defined(UA_ISA_AVX2)
    return _mm256_min_ps(a, b);
#else
    return if_less(a, b, a, b);
#endif
}

/* Loops step by WIDTH and pass `left`, the number of elements still to go. Lanes past it load as
 * zero, and are not stored. */
INLINE vec first_lanes(vec x, int64_t left, float filler)
{
    return left >= WIDTH ? x : choose(lane_numbers() < (int32_t)left, x, splat(filler));
}

INLINE vec load(const float *from, int64_t left)
{
    if (__builtin_expect(left >= WIDTH, 1))
        return *(const loose_vec *)from;
#if defined(UA_ISA_AVX512)
    return _mm512_maskz_loadu_ps((__mmask16)((1U << left) - 1), from);
#elif defined(UA_ISA_AVX2)
    return _mm256_maskload_ps(from, (__m256i)(lane_numbers() < (int32_t)left));
#else
    vec x = {0};
    memcpy(&x, from, (size_t)left * sizeof(float));
    return x;
#endif
}

INLINE void store(float *to, vec x, int64_t left)
{
    if (__builtin_expect(left >= WIDTH, 1)) {
        *(loose_vec *)to = x;
        return;
    }
#if defined(UA_ISA_AVX512)
    _mm512_mask_storeu_ps(to, (__mmask16)((1U << left) - 1), x);
#elif defined(UA_ISA_AVX2)
    _mm256_maskstore_ps(to, (__m256i)(lane_numbers() < (int32_t)left), x);
#else
    memcpy(to, &x, (size_t)left * sizeof(float));
#endif
}

INLINE void add_to(float *to, vec x, int64_t left)
{
    store(to, load(to, left) + x, left);
}

/* The nearest bf16, ties to even, still as an f32. */
INLINE vec round_to_bf16(vec x)
{
    uvec bits = (uvec)x;
    uvec rounded = (bits + 0x7fffU + ((bits >> 16) & 1U)) & 0xffff0000U;
#ifdef UA_ISA_AVX512
    return _mm512_mask_mov_ps((vec)rounded, _mm512_cmp_ps_mask(x, x, _CMP_UNORD_Q), splat(NAN));
#else
    return choose((ivec)(bits & 0x7fffffffU) > 0x7f800000, splat(NAN), (vec)rounded);
#endif
}

INLINE vec load_bf16(const ua_bf16 *from, int64_t left)
{
    half_vec bf16 = {0};
    if (__builtin_expect(left >= WIDTH, 1))
        memcpy(&bf16, from, sizeof bf16);
    else
#ifdef UA_ISA_AVX512
        bf16 = (half_vec)_mm256_maskz_loadu_epi16((__mmask16)((1U << left) - 1), from);
#else
        memcpy(&bf16, from, (size_t)left * sizeof(ua_bf16));
#endif
#if defined(UA_ISA_AVX512)
    return (vec)((uvec)_mm512_cvtepu16_epi32((__m256i)bf16) << 16);
#elif defined(UA_ISA_AVX2)
    return (vec)((uvec)_mm256_cvtepu16_epi32((__m128i)bf16) << 16);
#else
        return (vec)(__builtin_convertvector(bf16, uvec) << 16);
#endif
}

INLINE void store_bf16(ua_bf16 *to, vec x, int64_t left)
{
    uvec bits = (uvec)round_to_bf16(x) >> 16;
#ifdef UA_ISA_AVX512
    const __m256i bf16 = _mm512_cvtepi32_epi16((__m512i)bits);
    if (__builtin_expect(left >= WIDTH, 1))
        memcpy(to, &bf16, sizeof bf16);
    else
        _mm256_mask_storeu_epi16(to, (__mmask16)((1U << left) - 1), bf16);
#else
    half_vec bf16 = __builtin_convertvector(bits, half_vec);
    if (__builtin_expect(left >= WIDTH, 1))
        memcpy(to, &bf16, sizeof bf16);
    else
        memcpy(to, &bf16, (size_t)left * sizeof(ua_bf16));
#endif
}

INLINE vec get(ua_array array, int64_t at, int64_t left)
{
    return array.type == UA_BF16 ? load_bf16((const ua_bf16 *)array.data + at, left)
                                 : load((const float *)array.data + at, left);
}

INLINE void put(ua_array array, int64_t at, vec x, int64_t left)
{
    if (array.type == UA_BF16)
        store_bf16((ua_bf16 *)array.data + at, x, left);
    else
        store((float *)array.data + at, x, left);
}

INLINE ua_array floats(const float *data)
{
    return (ua_array){(void *)data, UA_F32};
}

INLINE ua_array advanced(ua_array array, int64_t elements)
{
    return (ua_array){(char *)array.data + elements * ua_dtype_bytes(array.type), array.type};
}

INLINE void copy_run(ua_array to, ua_array from, int64_t count)
{
    int64_t i = 0;
    if (to.type == UA_F32 && from.type == UA_F32) /* a loop that tests nothing else */
        for (; i + WIDTH <= count; i += WIDTH)
            store((float *)to.data + i, load((const float *)from.data + i, WIDTH), WIDTH);
    for (; i < count; i += WIDTH)
        put(to, i, get(from, i, count - i), count - i);
}

INLINE void zero_run(ua_array to, int64_t count)
{
    memset(to.data, 0, (size_t)(count * ua_dtype_bytes(to.type)));
}

INLINE float sum_of(vec x)
{
#if defined(UA_ISA_AVX512)
    return _mm512_reduce_add_ps(x);
#elif defined(UA_ISA_AVX2)
    __m128 four = _mm256_castps256_ps128(x) + _mm256_extractf128_ps(x, 1);
    __m128 two = four + _mm_movehl_ps(four, four);
    return two[0] + two[1];
#else
    return (x[0] + x[2]) + (x[1] + x[3]);
#endif
}

INLINE float largest_of(vec x)
{
#ifdef UA_ISA_AVX512
    return _mm512_reduce_max_ps(x);
#else
    float largest = x[0];
    for (int i = 1; i < WIDTH; i++)
        largest = x[i] > largest ? x[i] : largest;
    return largest;
#endif
}

INLINE bool any_above(vec x, float bound)
{
#ifdef UA_ISA_AVX512
    return _mm512_cmp_ps_mask(x, splat(bound), _CMP_GT_OQ) != 0;
#elif defined(UA_ISA_AVX2)
    return _mm256_movemask_ps((vec)(x > bound)) != 0;
#else
    return largest_of(x) > bound;
#endif
}

#ifndef UA_ISA_AVX2
/* The lanes of a and b in turn: pair[0] from their first halves, pair[1] from the second. */
INLINE void interleave(vec a, vec b, vec pair[2])
{
#if defined(UA_ISA_AVX512)
    ivec lanes = lane_numbers(), first = (lanes >> 1) + ((lanes & 1) << 4);
    pair[0] = _mm512_permutex2var_ps(a, (__m512i)first, b);
    pair[1] = _mm512_permutex2var_ps(a, (__m512i)(first + 8), b);
#else
    pair[0] = (vec){a[0], b[0], a[1], b[1]};
    pair[1] = (vec){a[2], b[2], a[3], b[3]};
#endif
}

#endif

/* log2(WIDTH) perfect shuffles transpose a square. */
INLINE void transpose(vec square[WIDTH])
{
#ifdef UA_ISA_AVX2 /* half the shuffles, and only the last round crosses the halves */
    vec pairs[WIDTH], fours[WIDTH];
    UNROLL
    for (int i = 0; i < WIDTH; i += 2) {
        pairs[i] = _mm256_unpacklo_ps(square[i], square[i + 1]);
        pairs[i + 1] = _mm256_unpackhi_ps(square[i], square[i + 1]);
    }
    UNROLL
    for (int i = 0; i < WIDTH; i += 2) {
        const int first = i / 4 * 4 + i % 4 / 2;
        fours[i] = _mm256_shuffle_ps(pairs[first], pairs[first + 2], 0x44);
        fours[i + 1] = _mm256_shuffle_ps(pairs[first], pairs[first + 2], 0xee);
    }
    UNROLL
    for (int i = 0; i < 4; i++) {
        square[i] = _mm256_permute2f128_ps(fours[i], fours[i + 4], 0x20);
        square[i + 4] = _mm256_permute2f128_ps(fours[i], fours[i + 4], 0x31);
    }
#else
    UNROLL
    for (int span = WIDTH; span > 1; span /= 2) {
        vec next[WIDTH];
        UNROLL
        for (int i = 0; i < WIDTH / 2; i++)
            interleave(square[i], square[i + WIDTH / 2], next + 2 * i);
        UNROLL
        for (int i = 0; i < WIDTH; i++)
            square[i] = next[i];
    }
#endif
}

INLINE vec square_root(vec x)
{
#if defined(UA_ISA_AVX512)
    return _mm512_sqrt_ps(x);
#elif defined(UA_ISA_AVX2)
    return _mm256_sqrt_ps(x);
#elif defined(UA_ISA_NEON)
    return vsqrtq_f32(x);
#else
    return (vec){sqrtf(x[0]), sqrtf(x[1]), sqrtf(x[2]), sqrtf(x[3])};
#endif
}

/* For finite x that is not zero. */
INLINE vec reciprocal(vec x)
{
#ifdef UA_ISA_AVX512
    vec guess = _mm512_rcp14_ps(x); /* one Newton step doubles its 14 bits */
    return guess + guess * (1.0F - x * guess);
#else
    return 1.0F / x;
#endif
}

/* x 2^n, for a whole n from -127, which may give 0, to 128, which may give infinity. */
INLINE vec times_power_of_two(vec x, vec n)
{
#ifdef UA_ISA_AVX512
    return _mm512_scalef_ps(x, n);
#else
    return x * (vec)((uvec)(n + (0x1p23F + 127.0F)) << 23);
#endif
}

#endif
