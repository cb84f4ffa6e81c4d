/* How attention is divided among blocks and warps.
 *
 * A warp owns 16 tokens of one head and keeps their rows in registers. All the head's tokens stream
 * past them through shared memory, a tile at a time.
 *
 * A head that is too wide for a warp's registers is spanned by up to four warps. Each takes a part
 * of the columns, and they add up their scores through shared memory, so no matmul is repeated. A
 * head that is wider still is cut into slices: a block sums its scores over all the slices, and
 * writes one slice of the result. */
#ifndef UA_KERNELS_CUDA_ATTENTION_TILING_CUH
#define UA_KERNELS_CUDA_ATTENTION_TILING_CUH

#include "kernels/cuda/kernel.cuh"

namespace attention
{

constexpr int warp_tokens = 16, narrow_warps = 4, wide_warps = 8, widest_span = 4;
constexpr int usual_width = 64, dit_xl_width = 72; /* a warp's columns */
constexpr float log2_e = 1.44269504F;

/* A tile is [TOKENS, a slice], counted in chunks of 16 bytes. Its rows lie an odd number of chunks
 * apart, so that no access to it has a bank conflict. A slice is WIDTH columns for each of up to
 * SPAN warps. */
template <class Element, int WIDTH, int TOKENS, int SPAN = 1> struct tiling {
    using element = Element;
    static constexpr bool bf16 = sizeof(Element) == 2, wide = SPAN > 1;
    static constexpr bool general = WIDTH == usual_width; /* else only for whole, aligned heads */
    static constexpr int width = WIDTH, tokens = TOKENS;
    static constexpr int most_threads = (wide ? wide_warps : narrow_warps) * UA_WARP;
    static constexpr int per_chunk = 16 / sizeof(Element), chunks = WIDTH / per_chunk;
    static constexpr int steps = (chunks + 1) / 2; /* an mma goes two chunks deep */
    static constexpr int pitch = (SPAN * chunks | 1) * per_chunk, elements = TOKENS * pitch;
};

/* What every kernel is given. */
struct problem {
    int batch, tokens, heads, size;
    int width, span;                    /* a slice is `span` parts of `width` columns */
    int block_tokens;                   /* that a block owns */
    int token_blocks, slices, tangents; /* `tangents` is at least 1: it counts copies of the grid */
    float scale;                        /* 1 / sqrt(size) */
    bool aligned;                       /* every row of every head starts and ends on a chunk */
    bool bf16, tf32;
    void *qkv, *out, *d_out, *d_qkv;
    float *log_sums, *deltas;
};

/* False if the device has failed, as it does here for sizes that overflow a problem's ints. */
bool describe(ua_cuda *cuda, const ua_attention_args *args, problem *p);

/* Calls launch(T()) with the tiling T that suits the problem. A tile has BF16_TOKENS tokens in
 * bf16, or 32 if it is wide, and half as many in f32, so that it takes about the same memory. */
template <int BF16_TOKENS, class Launch> static void with_tiling(const problem &p, Launch launch)
{
    if (p.bf16 && p.span > 1)
        launch(tiling<ua_bf16, usual_width, 32, widest_span>());
    else if (p.span > 1)
        launch(tiling<float, usual_width, 16, widest_span>());
    else if (p.bf16 && p.width == dit_xl_width)
        launch(tiling<ua_bf16, dit_xl_width, BF16_TOKENS>());
    else if (p.bf16)
        launch(tiling<ua_bf16, usual_width, BF16_TOKENS>());
    else if (p.width == dit_xl_width)
        launch(tiling<float, dit_xl_width, BF16_TOKENS / 2>());
    else
        launch(tiling<float, usual_width, BF16_TOKENS / 2>());
}

static inline ua_grid grid_of(const problem &p, int shared_bytes, const char *name)
{
    return {unsigned(p.token_blocks * p.slices * p.tangents * p.heads * p.batch),
            unsigned(p.block_tokens / warp_tokens * p.span * UA_WARP), shared_bytes, name};
}

/* Of a launch that moves `arrays` of [batch, tokens, heads, size] and the rows' statistics, and
 * does `matmuls` of the size of q k^T. */
static inline ua_launch_cost cost_of(const problem &p, int arrays, int matmuls)
{
    const int64_t rows = int64_t(p.batch) * p.tokens * p.heads;
    const ua_array qkv = {p.qkv, p.bf16 ? UA_BF16 : UA_F32};
    return {UA_LAUNCH_ATTENTION,
            ua_bytes(arrays * rows * p.size, qkv) + ua_bytes(rows, p.log_sums, p.deltas),
            2.0 * matmuls * rows * p.size * p.tokens,
            p.bf16   ? UA_UNIT_BF16
            : p.tf32 ? UA_UNIT_TF32
                     : UA_UNIT_3XTF32};
}

/* This warp's share of a problem. Blocks that read the same head are neighbours, for the cache. */
struct share {
    int span; /* the problem's, but a constant unless the tiling is wide */
    int warp, first_token, part, slice, tangent, head, sample;

    UA_MEMBER share(const problem &p, bool wide) : span(wide ? p.span : 1)
    {
        unsigned rest = blockIdx.x;
        auto digit = [&](unsigned base) {
            unsigned value = rest % base;
            rest /= base;
            return int(value);
        };
        /* The shuffle lets the compiler know that a branch on it cannot split the warp. */
        warp = __shfl_sync(UA_ALL_LANES, int(threadIdx.x) / UA_WARP, 0);
        first_token = digit(p.token_blocks) * p.block_tokens + warp / span * warp_tokens;
        part = warp % span;
        slice = digit(p.slices);
        tangent = 1 + digit(p.tangents);
        head = digit(p.heads);
        sample = int(rest);
    }

    /* Where this warp's part of a slice begins. */
    UA_MEMBER int first_column(int of_slice, int width) const
    {
        return (of_slice * span + part) * width;
    }

    /* Of the warps with these tokens, one writes their statistics. */
    UA_MEMBER bool leads() const
    {
        return slice == 0 && part == 0;
    }
};

UA_DEVICE int lane_in_warp()
{
    return int(threadIdx.x % UA_WARP);
}

/* A fragment's row is in the hands of a quad of lanes: g and t of instructions.cuh. */
UA_DEVICE int quad()
{
    return lane_in_warp() / 4;
}

UA_DEVICE int lane_in_quad()
{
    return lane_in_warp() % 4;
}

UA_DEVICE float quad_sum(float x)
{
    x += __shfl_xor_sync(UA_ALL_LANES, x, 1);
    return x + __shfl_xor_sync(UA_ALL_LANES, x, 2);
}

UA_DEVICE float quad_max(float x)
{
    x = fmaxf(x, __shfl_xor_sync(UA_ALL_LANES, x, 1));
    return fmaxf(x, __shfl_xor_sync(UA_ALL_LANES, x, 2));
}

/* [16, COLUMNS] as accumulators: at[n][i] is in row g + 8 (i / 2), column 8 n + 2 t + i % 2. */
template <int COLUMNS> struct sums {
    float at[COLUMNS / 8][4];

    /* Calls visit(n, i) for each element that this lane holds. */
    template <class Visit> static UA_MEMBER void each(Visit visit)
    {
        UNROLL
        for (int n = 0; n < COLUMNS / 8; n++)
            UNROLL
        for (int i = 0; i < 4; i++)
            visit(n, i);
    }

    static UA_MEMBER int column(int n, int i)
    {
        return 8 * n + 2 * lane_in_quad() + i % 2;
    }

    UA_MEMBER void scale_rows(const float (&factor)[2])
    {
        each([&](int n, int i) { at[n][i] *= factor[i / 2]; });
    }

    /* For scores: the columns from `count` on are padding, and must get no weight. */
    UA_MEMBER void mask_from(int count)
    {
        if (count < COLUMNS)
            each([&](int n, int i) { at[n][i] = column(n, i) < count ? at[n][i] : -INFINITY; });
    }
};

/* A warp's part of its 16 rows, as left operands: word[k][i] is word t of chunk 2 k + i / 2 of row
 * g + 8 (i % 2). */
template <class Tiling> struct own_rows {
    uint32_t word[Tiling::steps][4];
};

/* One head's [tokens, size] in global memory. */
template <class Element> struct matrix {
    Element *data;
    int stride;

    UA_MEMBER Element *at(int token, int column) const
    {
        return data + int64_t(token) * stride + column;
    }
};

enum { Q, K, V };

/* From an array that is stacked [batch, tokens, parts, heads, size]. */
template <class Element>
UA_DEVICE matrix<Element> head_of(const problem &p, const share &own, void *array, int component,
                                  int part = 0, int parts = 1)
{
    int stride = parts * p.heads * p.size;
    int64_t first_row = (int64_t(component) * p.batch + own.sample) * p.tokens;
    int first_column = (part * p.heads + own.head) * p.size;
    return {static_cast<Element *>(array) + first_row * stride + first_column, stride};
}

/* Where a head starts in an array that is [batch, heads, tokens]. */
UA_DEVICE int64_t first_statistic(const problem &p, const share &own)
{
    return (int64_t(own.sample) * p.heads + own.head) * p.tokens;
}

} // namespace attention

#endif
