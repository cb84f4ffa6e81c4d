/* Attention's loads and stores. */
#ifndef UA_KERNELS_CUDA_ATTENTION_MEMORY_CUH
#define UA_KERNELS_CUDA_ATTENTION_MEMORY_CUH

#include "kernels/cuda/attention_tiling.cuh"

#ifdef __CUDA_ARCH__
#define ROLLED _Pragma("unroll 1")
#else
#define ROLLED
#endif

namespace attention
{

/* The 32 bits at row[column]. Unless WHOLE, the row may be misaligned, or end at `last`. */
template <bool WHOLE, class Element>
UA_DEVICE uint32_t load_word(const Element *row, int column, int last)
{
    if constexpr (WHOLE)
        return __ldg(reinterpret_cast<const uint32_t *>(row + column));
    else if constexpr (sizeof(Element) == 4)
        return __float_as_uint(__ldg(row + min(column, last)));
    else
        return __ldg(row + min(column, last)) | uint32_t(__ldg(row + min(column + 1, last))) << 16;
}

template <bool WHOLE, class T>
UA_DEVICE void load_words(own_rows<T> &to, const problem &p, matrix<typename T::element> from,
                          int first_token, int slice)
{
    int first_column = slice * T::width + lane_in_quad() * T::per_chunk / 4;
    UNROLL
    for (int half = 0; half < 2; half++) {
        const auto *row = from.at(min(first_token + quad() + 8 * half, p.tokens - 1), first_column);
        int last = p.size - 1 - first_column;
        UNROLL
        for (int chunk = 0; chunk < 2 * T::steps; chunk++)
            to.word[chunk / 2][chunk % 2 * 2 + half] =
                chunk < T::chunks ? load_word<WHOLE>(row, chunk * T::per_chunk, last) : 0;
    }
}

/* Past the head's end it repeats the last row and column, which needs no branches. Such rows are
 * never stored, and such columns meet the zeros that pad a tile. */
template <class T>
UA_DEVICE void load_rows(own_rows<T> &to, const problem &p, matrix<typename T::element> from,
                         int first_token, int slice)
{
    if (!T::general || (p.aligned && (slice + 1) * T::width <= p.size))
        load_words<true>(to, p, from, first_token, slice);
    else
        load_words<false>(to, p, from, first_token, slice);
}

/* Stores as many of two neighbours as `count` says. If aligned, that is never just one. */
template <bool ALIGNED> UA_DEVICE void store_pair(float *to, int count, float a, float b)
{
    if (ALIGNED && count > 0)
        *reinterpret_cast<float2 *>(to) = float2{a, b};
    if (!ALIGNED && count > 0)
        to[0] = a;
    if (!ALIGNED && count > 1)
        to[1] = b;
}

template <bool ALIGNED> UA_DEVICE void store_pair(ua_bf16 *to, int count, float a, float b)
{
    uint32_t both = ua_cvt_bf16x2(a, b);
    if (ALIGNED && count > 0)
        *reinterpret_cast<uint32_t *>(to) = both;
    if (!ALIGNED && count > 0)
        to[0] = ua_bf16(both);
    if (!ALIGNED && count > 1)
        to[1] = ua_bf16(both >> 16);
}

template <bool ALIGNED, class Element, int WIDTH>
UA_DEVICE void store_pairs(matrix<Element> to, const problem &p, const share &own,
                           const sums<WIDTH> &from)
{
    int first_column = own.slice * WIDTH + 2 * lane_in_quad();
    UNROLL
    for (int half = 0; half < 2; half++) {
        int token = own.first_token + quad() + 8 * half;
        int count = token < p.tokens ? p.size - first_column : 0;
        Element *row = to.at(token, first_column);
        UNROLL
        for (int n = 0; n < WIDTH / 8; n++)
            store_pair<ALIGNED>(row + 8 * n, count - 8 * n, from.at[n][2 * half],
                                from.at[n][2 * half + 1]);
    }
}

/* Writes the warp's slice of its rows. */
template <class Element, int WIDTH>
UA_DEVICE void store_rows(matrix<Element> to, const problem &p, const share &own,
                          const sums<WIDTH> &from)
{
    if (WIDTH == dit_xl_width || p.aligned)
        store_pairs<true>(to, p, own, from);
    else
        store_pairs<false>(to, p, own, from);
}

/* Brings tiles of COUNT matrices through shared memory, one stage loading while the other is used.
 *
 * For each run of T::tokens tokens it visits every slice, and the block's own slice last, so that
 * the tiles that the result needs are there when the scores are complete. Only the first SCORED
 * matrices take part in scores; the others come with that last slice alone.
 * Tiles are padded with zeros. All the block's threads must make the same calls. */
template <class T, int COUNT, int SCORED> class tile_stream
{
    using element = typename T::element;

  public:
    static constexpr int shared_bytes = 2 * COUNT * T::elements * sizeof(element);
    static_assert(shared_bytes <= 48 * 1024, "more would need an attribute, and cost occupancy");

    UA_MEMBER tile_stream(const problem &whole, const share &part,
                          const matrix<element> (&matrices)[COUNT])
        : p(whole), own(part), from(matrices), slice(after(part.slice))
    {
        fetch();
    }

    /* Moves on to the next run of tokens. For each slice, makes `rows` that slice of the warp's
     * rows of `owned` and calls score(tiles), unless the warp has no rows. Returns the last tiles.
     * Rows of a single slice are loaded once, and must be kept from call to call. */
    template <int OWNED, class Score>
    UA_MEMBER const element *visit_slices(own_rows<T> (&rows)[OWNED],
                                          const matrix<element> (&owned)[OWNED], Score score)
    {
        const element *tiles;
        bool last;
        ROLLED
        do {
            last = slice == own.slice;
            if (first_token == 0 || p.slices > 1) {
                UNROLL
                for (int m = 0; m < OWNED; m++)
                    load_rows(rows[m], p, owned[m], own.first_token, slice);
            }
            tiles = next();
            if (own.first_token < p.tokens)
                score(tiles);
        } while (!last);
        return tiles;
    }

  private:
    const problem &p;
    const share &own;
    const matrix<element> (&from)[COUNT];
    int slice, first_token = 0, stage = 0; /* of what is being fetched */

    /* COUNT tiles, back to back. They last until the next call. */
    UA_MEMBER const element *next()
    {
        ua_cp_async_wait<0>();
        __syncthreads(); /* this stage has arrived, and every warp has left the other */
        const element *arrived = stage_tiles();
        stage ^= 1;
        first_token += slice == own.slice ? T::tokens : 0;
        slice = after(slice);
        if (first_token < p.tokens)
            fetch();
        return arrived;
    }

    UA_MEMBER int after(int previous) const
    {
        return previous + 1 < p.slices ? previous + 1 : 0;
    }

    UA_MEMBER element *stage_tiles() const
    {
        return static_cast<element *>(ua_shared_memory()) + stage * COUNT * T::elements;
    }

    /* Calls copy(to, from, exists) for piece number `piece` of each tile that is due. */
    template <int PIECE_SIZE, class Copy> UA_MEMBER void copy_piece(unsigned piece, Copy copy) const
    {
        constexpr unsigned per_row = T::width / PIECE_SIZE;
        int row = int(piece / per_row), offset = int(piece % per_row) * PIECE_SIZE;
        int token = first_token + row, column = slice * T::width + offset;
        bool exists = token < p.tokens && column < p.size;
        element *to = stage_tiles() + row * T::pitch + offset;
        UNROLL
        for (int m = 0; m < COUNT; m++)
            if (m < SCORED || slice == own.slice)
                copy(to + m * T::elements, from[m].at(exists ? token : 0, exists ? column : 0),
                     exists);
    }

    UA_MEMBER void fetch() const
    {
        if (!T::general || p.aligned) {
            ROLLED
            for (unsigned i = threadIdx.x; i < T::tokens * T::chunks; i += block_threads)
                copy_piece<T::per_chunk>(i, [](element *to, const element *chunk, bool exists) {
                    ua_cp_async_16(to, chunk, exists ? 16 : 0);
                });
            ua_cp_async_commit();
        } else {
            ROLLED
            for (unsigned i = threadIdx.x; i < T::tokens * T::width; i += block_threads)
                copy_piece<1>(i, [](element *to, const element *value, bool exists) {
                    *to = exists ? __ldg(value) : element(0);
                });
        }
    }
};

} // namespace attention

#endif
