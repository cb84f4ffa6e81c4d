/* Attention's loads and stores. */
#ifndef UA_KERNELS_CUDA_ATTENTION_MEMORY_CUH
#define UA_KERNELS_CUDA_ATTENTION_MEMORY_CUH

#include "kernels/cuda/attention_tiling.cuh"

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
                          int first_token, int start)
{
    int first_column = start + lane_in_quad() * T::per_chunk / 4;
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
                         int first_token, int start)
{
    if (!T::general || (p.aligned && start + T::width <= p.size))
        load_words<true>(to, p, from, first_token, start);
    else
        load_words<false>(to, p, from, first_token, start);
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
    int first_column = own.first_column(own.slice, WIDTH) + 2 * lane_in_quad();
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

/* Writes the warp's part of its rows. */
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
 * matrices take part in scores. If tiles are wide, the others come as a stage of their own.
 * Tiles are padded with zeros. All the block's threads must make the same calls. */
template <class T, int COUNT, int SCORED> class tile_stream
{
    using element = typename T::element;
    static constexpr bool in_turns = T::wide && SCORED < COUNT;
    static constexpr int stage_count = in_turns ? SCORED : COUNT;
    static_assert(!in_turns || COUNT == 2 * SCORED);

  public:
    static constexpr int shared_bytes = 2 * stage_count * T::elements * sizeof(element);

    UA_MEMBER tile_stream(const problem &whole, const share &mine,
                          const matrix<element> (&matrices)[COUNT])
        : p(whole), own(mine), from(matrices), slice(after(mine.slice))
    {
        fetch();
    }

    /* Moves on to the next run of tokens. For each slice, makes `rows` the warp's part of its rows
     * of `owned` and calls score(tiles), unless the warp has no rows. Returns the last tiles.
     * Rows of a single slice are loaded once, and must be kept from call to call. That is tested at
     * run time in every tiling: else the compiler keeps each form of an f32 row, and spills. */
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
                    load_rows(rows[m], p, owned[m], own.first_token,
                              own.first_column(slice, T::width));
            }
            tiles = next();
            if (own.first_token < p.tokens)
                score(tiles);
        } while (!last);
        return tiles;
    }

    /* The other matrices' tiles, given what visit_slices returned. A barrier if they are wide. */
    UA_MEMBER const element *unscored(const element *scored)
    {
        return in_turns ? next() : scored + SCORED * T::elements;
    }

  private:
    const problem &p;
    const share &own;
    const matrix<element> (&from)[COUNT];
    int slice, first_token = 0, stage = 0; /* of what is being fetched */
    bool second_turn = false;

    /* The warp's columns of a stage's tiles, which are back to back and last until the next call.
     */
    UA_MEMBER const element *next()
    {
        ua_cp_async_wait<0>();
        __syncthreads(); /* this stage has arrived, and every warp has left the other */
        const element *arrived = stage_tiles() + own.part * T::width;
        stage ^= 1;
        second_turn = in_turns && !second_turn && slice == own.slice;
        if (!second_turn) {
            first_token += slice == own.slice ? T::tokens : 0;
            slice = after(slice);
        }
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
        return static_cast<element *>(ua_shared_memory()) + stage * stage_count * T::elements;
    }

    /* Calls copy(to, from, exists) for each piece of the stage's tiles. The warps that have the
     * same part of the columns divide it among them. */
    template <int PIECE_SIZE, class Copy> UA_MEMBER void copy_pieces(Copy copy) const
    {
        constexpr unsigned per_row = T::width / PIECE_SIZE;
        const unsigned threads = T::wide ? p.block_tokens / warp_tokens * UA_WARP : T::most_threads;
        ROLLED
        for (unsigned piece = own.warp / own.span * UA_WARP + lane_in_warp();
             piece < T::tokens * per_row; piece += threads) {
            int row = int(piece / per_row), offset = int(piece % per_row) * PIECE_SIZE;
            int token = first_token + row, column = own.first_column(slice, T::width) + offset;
            bool exists = token < p.tokens && column < p.size;
            element *to = stage_tiles() + row * T::pitch + own.part * T::width + offset;
            UNROLL
            for (int m = 0; m < stage_count; m++) {
                const matrix<element> source = {
                    second_turn ? from[COUNT - stage_count + m].data : from[m].data,
                    second_turn ? from[COUNT - stage_count + m].stride : from[m].stride};
                copy(to + m * T::elements, source.at(exists ? token : 0, exists ? column : 0),
                     exists);
            }
        }
    }

    UA_MEMBER void fetch() const
    {
        if (!T::general || p.aligned) {
            copy_pieces<T::per_chunk>([](element *to, const element *chunk, bool exists) {
                ua_cp_async_16(to, chunk, exists ? 16 : 0);
            });
            ua_cp_async_commit();
        } else {
            copy_pieces<1>([](element *to, const element *value, bool exists) {
                *to = exists ? __ldg(value) : element(0);
            });
        }
    }
};

/* How the warps that span a head add up COUNT matrices of scores: each posts its own, and after a
 * barrier adds the others'. The posts follow the tiles of `Stream` in shared memory, and the
 * stream's next barrier frees them. It does nothing unless the tiling is wide. */
template <class T, int COUNT, class Stream> struct score_exchange {
    static constexpr int per_lane = COUNT * T::tokens / 8; /* float4s */
    static constexpr int shared_bytes =
        Stream::shared_bytes + (T::wide ? T::most_threads * per_lane * sizeof(float4) : 0);
    static_assert(shared_bytes <= UA_MOST_SHARED_BYTES);

    static UA_MEMBER float4 &place(int warp, int i)
    {
        char *posts = static_cast<char *>(ua_shared_memory()) + Stream::shared_bytes;
        return reinterpret_cast<float4 *>(posts)[(warp * per_lane + i) * UA_WARP + lane_in_warp()];
    }

    static UA_MEMBER void post(const share &own, const sums<T::tokens> (&scores)[COUNT])
    {
        UNROLL
        for (int i = 0; i < (T::wide ? per_lane : 0); i++) {
            const float *four = scores[i % COUNT].at[i / COUNT];
            place(own.warp, i) = float4{four[0], four[1], four[2], four[3]};
        }
    }

    static UA_MEMBER void add_others(const share &own, sums<T::tokens> (&scores)[COUNT])
    {
        ROLLED
        for (int other = 0; other < own.span - 1; other++) {
            UNROLL
            for (int i = 0; i < per_lane; i++) {
                const float4 more = place(own.warp - own.part + other + (other >= own.part), i);
                float *four = scores[i % COUNT].at[i / COUNT];
                four[0] += more.x, four[1] += more.y, four[2] += more.z, four[3] += more.w;
            }
        }
    }
};

} // namespace attention

#endif
