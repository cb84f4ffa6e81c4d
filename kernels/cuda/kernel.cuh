/* What kernels are written with: the formulas, wide loads and stores, loops and sums. */
#ifndef UA_KERNELS_CUDA_KERNEL_CUH
#define UA_KERNELS_CUDA_KERNEL_CUH

#include "kernels/cuda/device.cuh"
#include "kernels/cuda/instructions.cuh"

#define UA_DEVICE static __device__ __forceinline__
#define UA_MEMBER __device__ __forceinline__

#ifdef __CUDA_ARCH__
#define UNROLL _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")
#else
#define UNROLL
#define ROLLED
#endif

constexpr int UA_WARP = 32;
constexpr unsigned UA_ALL_LANES = 0xffffffffU;
constexpr int UA_BLOCK = 256;                  /* threads, unless a kernel has a reason */
constexpr int UA_MOST_SHARED_BYTES = 99 << 10; /* of a block, on every GPU from sm_80 on */

/* The formulas, on one float. */

using ua_real = float;
#define UA_FORMULA UA_DEVICE

UA_FORMULA float ua_splat(float x)
{
    return x;
}

UA_FORMULA float ua_exp(float x)
{
    return ua_ex2(1.44269504F * x);
}

UA_FORMULA float ua_sqrt(float x)
{
    return sqrtf(x);
}

UA_FORMULA float ua_abs(float x)
{
    return fabsf(x);
}

UA_FORMULA float ua_reciprocal(float x)
{
    return ua_rcp(x);
}

UA_FORMULA float ua_if_less(float a, float b, float then, float otherwise)
{
    return a < b ? then : otherwise;
}

#include "kernels/formulas.h"

/* A thread takes W consecutive elements at a time, and moves them 16 bytes to an instruction.
 * Kernels come in two widths: a wide one, and W = 1 for odd sizes and addresses. */

constexpr int UA_WIDE = 8;     /* 16 bytes of bf16 */
constexpr int UA_WIDE_F32 = 4; /* for kernels that see only f32 */

/* `wide` if rows of `cols` elements at these addresses allow it, else 1. */
template <class... Pointers> static int ua_width(int wide, int64_t cols, Pointers... at)
{
    return cols % wide == 0 && ua_aligned(16, at...) ? wide : 1;
}

template <int W> struct ua_floats {
    float item[W];

    __device__ __forceinline__ float &operator[](int i)
    {
        return item[i];
    }
};

#define UA_ELEMENTWISE(op)                                                                         \
    template <int W> UA_DEVICE ua_floats<W> operator op(ua_floats<W> a, ua_floats<W> b)            \
    {                                                                                              \
        UNROLL                                                                                     \
        for (int i = 0; i < W; i++)                                                                \
            a[i] = a[i] op b[i];                                                                   \
        return a;                                                                                  \
    }                                                                                              \
    template <int W> UA_DEVICE ua_floats<W> operator op(ua_floats<W> a, float b)                   \
    {                                                                                              \
        UNROLL                                                                                     \
        for (int i = 0; i < W; i++)                                                                \
            a[i] = a[i] op b;                                                                      \
        return a;                                                                                  \
    }
UA_ELEMENTWISE(+)
UA_ELEMENTWISE(-)
UA_ELEMENTWISE(*)
#undef UA_ELEMENTWISE

/* {element(0), ..., element(W - 1)} */
template <int W, class Element> UA_DEVICE ua_floats<W> ua_each(Element element)
{
    ua_floats<W> x;
    UNROLL
    for (int i = 0; i < W; i++)
        x[i] = element(i);
    return x;
}

template <int W> UA_DEVICE float ua_sum(ua_floats<W> x)
{
    UNROLL
    for (int i = 1; i < W; i++)
        x[0] += x[i];
    return x[0];
}

template <int W> struct ua_activated {
    ua_floats<W> value, slope;
};

/* One branch for all W elements. */
template <int W> UA_DEVICE ua_activated<W> ua_activate(ua_activation activation, ua_floats<W> x)
{
    ua_activated<W> y = {x, ua_floats<W>{} + 1.0F};
    UNROLL
    for (int known = UA_ACT_NONE + 1; known < UA_ACT_COUNT; known++) {
        if (activation != known)
            continue;
        UNROLL
        for (int i = 0; i < W; i++) {
            ua_with_slope one = ua_activate(ua_activation(known), x[i]);
            y.value[i] = one.value, y.slope[i] = one.slope;
        }
    }
    return y;
}

/* Loads and stores. */

template <int W> UA_DEVICE ua_floats<W> ua_load(const float *from, int64_t at)
{
    ua_floats<W> x;
    if constexpr (W == 1) {
        x[0] = from[at];
    } else {
        UNROLL
        for (int i = 0; i < W; i += 4) {
            float4 four = *reinterpret_cast<const float4 *>(from + at + i);
            x[i] = four.x, x[i + 1] = four.y, x[i + 2] = four.z, x[i + 3] = four.w;
        }
    }
    return x;
}

/* An array's type is no template parameter, so one kernel serves every mix of types. The wide load
 * selects instead of branching, which lets the compiler keep several in flight. */
template <int W> UA_DEVICE ua_floats<W> ua_load(ua_array from, int64_t at)
{
    static_assert(W == 1 || W == UA_WIDE);
    const bool bf16 = from.type == UA_BF16;
    const void *address = static_cast<const char *>(from.data) + at * ua_dtype_bytes(from.type);
    if constexpr (W == 1) {
        return {{bf16 ? ua_from_bf16(*static_cast<const ua_bf16 *>(address))
                      : *static_cast<const float *>(address)}};
    } else {
        uint4 low = static_cast<const uint4 *>(address)[0], high = {};
        if (!bf16)
            high = static_cast<const uint4 *>(address)[1];
        auto pick = [=](uint32_t widened, uint32_t word) {
            return __uint_as_float(bf16 ? widened : word);
        };
        constexpr uint32_t top = 0xffff0000U;
        return {{pick(low.x << 16, low.x), pick(low.x & top, low.y), pick(low.y << 16, low.z),
                 pick(low.y & top, low.w), pick(low.z << 16, high.x), pick(low.z & top, high.y),
                 pick(low.w << 16, high.z), pick(low.w & top, high.w)}};
    }
}

template <int W> UA_DEVICE ua_floats<W> ua_load(const ua_bf16 *from, int64_t at)
{
    return ua_load<W>(ua_array{const_cast<ua_bf16 *>(from), UA_BF16}, at);
}

/* Zeros for an optional buffer that is absent. */
template <int W> UA_DEVICE ua_floats<W> ua_load_optional(const float *from, int64_t at)
{
    return from ? ua_load<W>(from, at) : ua_floats<W>{};
}

template <int W> UA_DEVICE ua_floats<W> ua_load_optional(ua_array from, int64_t at)
{
    return from.data ? ua_load<W>(from, at) : ua_floats<W>{};
}

template <int W> UA_DEVICE void ua_store(float *to, int64_t at, ua_floats<W> x)
{
    if constexpr (W == 1) {
        to[at] = x[0];
    } else {
        UNROLL
        for (int i = 0; i < W; i += 4)
            *reinterpret_cast<float4 *>(to + at + i) = {x[i], x[i + 1], x[i + 2], x[i + 3]};
    }
}

template <int W> UA_DEVICE void ua_store(ua_bf16 *to, int64_t at, ua_floats<W> x)
{
    static_assert(W == 1 || W == 8);
    if constexpr (W == 1)
        to[at] = ua_bf16(ua_cvt_bf16x2(x[0], 0.0F));
    else
        *reinterpret_cast<uint4 *>(to + at) = {ua_cvt_bf16x2(x[0], x[1]), ua_cvt_bf16x2(x[2], x[3]),
                                               ua_cvt_bf16x2(x[4], x[5]),
                                               ua_cvt_bf16x2(x[6], x[7])};
}

template <int W> UA_DEVICE void ua_store(ua_array to, int64_t at, ua_floats<W> x)
{
    if (to.type == UA_BF16)
        ua_store(static_cast<ua_bf16 *>(to.data), at, x);
    else
        ua_store(static_cast<float *>(to.data), at, x);
}

UA_DEVICE float ua_get(ua_array from, int64_t at)
{
    return ua_load<1>(from, at)[0];
}

UA_DEVICE void ua_set(ua_array to, int64_t at, float x)
{
    ua_store<1>(to, at, {{x}});
}

/* Loops. `for (int64_t at : span)` visits first, first + step, ... while below limit. */

struct ua_span {
    int64_t first, limit, step;

    __device__ __forceinline__ ua_span begin() const
    {
        return *this;
    }

    __device__ __forceinline__ int64_t end() const
    {
        return limit;
    }

    __device__ __forceinline__ bool operator!=(int64_t stop) const
    {
        return first < stop;
    }

    __device__ __forceinline__ int64_t operator*() const
    {
        return first;
    }

    __device__ __forceinline__ void operator++()
    {
        first += step;
    }
};

/* This thread's part of `count` elements that its grid, block or warp divides, W at a time. */
template <int W = 1> UA_DEVICE ua_span ua_across_grid(int64_t count)
{
    return {(int64_t(blockIdx.x) * blockDim.x + threadIdx.x) * W, count,
            int64_t(gridDim.x) * blockDim.x * W};
}

template <int W = 1> UA_DEVICE ua_span ua_across_block(int64_t count)
{
    return {threadIdx.x * W, count, blockDim.x * W};
}

template <int W = 1> UA_DEVICE ua_span ua_across_warp(int64_t count)
{
    return {threadIdx.x % UA_WARP * W, count, UA_WARP * W};
}

/* This warp's share of `count` rows. */
UA_DEVICE ua_span ua_rows_of_warp(int64_t count)
{
    ua_span threads = ua_across_grid(0);
    return {threads.first / UA_WARP, count, threads.step / UA_WARP};
}

/* A grid of up to this many threads, for ua_across_grid and ua_rows_of_warp. It is capped at a few
 * waves of blocks, beyond which the threads loop. */
static inline ua_grid ua_grid_of(const ua_cuda *cuda, int64_t threads,
                                 const char *caller = __builtin_FUNCTION())
{
    int64_t blocks = ua_imin(ua_ceil_div(threads, UA_BLOCK), 64 * cuda->multiprocessors);
    return {unsigned(blocks), UA_BLOCK, 0, caller};
}

/* Sums. Each has a fixed order, and gives every thread the same bits. */

struct ua_plus {
    template <class T> __device__ __forceinline__ T operator()(T a, T b) const
    {
        return a + b;
    }
};

struct ua_larger { /* passes over a NaN */
    __device__ __forceinline__ float operator()(float a, float b) const
    {
        return fmaxf(a, b);
    }
};

template <class T, class Combine = ua_plus> UA_DEVICE T ua_warp_reduce(T x, Combine combine = {})
{
    UNROLL
    for (int distance = UA_WARP / 2; distance > 0; distance /= 2)
        x = combine(x, __shfl_xor_sync(UA_ALL_LANES, x, distance));
    return x;
}

/* In a block of ua_block_per_row. */
template <class T, class Combine = ua_plus> UA_DEVICE T ua_block_reduce(T x, Combine combine = {})
{
    T *of_warp = static_cast<T *>(ua_shared_memory());
    x = ua_warp_reduce(x, combine);
    if (threadIdx.x % UA_WARP == 0)
        of_warp[threadIdx.x / UA_WARP] = x;
    __syncthreads();
    x = of_warp[0];
    for (unsigned warp = 1; warp < blockDim.x / UA_WARP; warp++)
        x = combine(x, of_warp[warp]);
    __syncthreads();
    return x;
}

/* Block r takes row r, with whole warps of up to `threads` threads. */
constexpr int UA_ROW_BLOCK = 512;
static inline ua_grid ua_block_per_row(int64_t rows, int64_t threads,
                                       const char *caller = __builtin_FUNCTION())
{
    int64_t warps = ua_ceil_div(ua_imin(threads, UA_ROW_BLOCK), UA_WARP);
    return {unsigned(rows), unsigned(warps * UA_WARP), warps * 8, caller};
}

#endif
