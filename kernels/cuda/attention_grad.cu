/* Attention's gradient. attention_tiling.cuh divides the work.
 *
 *     p  = exp(scale q k^T - log_sum)        delta = <d_out, out>
 *     ds = p (d_out v^T - delta)
 *     dq = scale ds k        dk = scale ds^T q        dv = p^T d_out
 *
 * p and ds are recomputed twice: by warps that own queries, for dq, and transposed by warps that
 * own keys, for dk and dv. So each result is one warp's sum, in a fixed order and without atomics.
 */
#include "kernels/cuda/attention_matmuls.cuh"
#include "kernels/cuda/attention_memory.cuh"

namespace attention
{

/* What is known of a query. The log sum is to base 2. */
struct statistics {
    float log_sum, delta;
};

/* This lane's part of <a, b>, which a quad divides. */
template <int W, class Element>
UA_DEVICE float part_of_dot(const Element *a, const Element *b, int size)
{
    float sum = 0;
    for (int column = W * lane_in_quad(); column < size; column += 4 * W)
        sum += ua_sum(ua_load<W>(a, column) * ua_load<W>(b, column));
    return sum;
}

/* For the quad that owns the query. It leaves delta for the launch whose warps own keys. */
template <class T>
UA_DEVICE statistics find_statistics(const problem &p, const share &own, int query)
{
    using element = typename T::element;
    const int token = min(query, p.tokens - 1);
    const element *out = head_of<element>(p, own, p.out, 0).at(token, 0);
    const element *d_out = head_of<element>(p, own, p.d_out, 0).at(token, 0);
    const float delta = quad_sum(p.aligned ? part_of_dot<T::per_chunk>(out, d_out, p.size)
                                           : part_of_dot<1>(out, d_out, p.size));
    const int64_t at = first_statistic(p, own) + token;
    if (own.leads() && lane_in_quad() == 0 && query < p.tokens)
        p.deltas[at] = delta;
    return {__ldg(p.log_sums + at) * log2_e, delta};
}

UA_DEVICE statistics recall_statistics(const problem &p, const share &own, int query)
{
    int64_t at = first_statistic(p, own) + min(query, p.tokens - 1);
    return {__ldg(p.log_sums + at) * log2_e, __ldg(p.deltas + at)};
}

/* Turns q k^T into p, and d_out v^T into ds. With OWN_KEYS the queries are the columns, and lane l
 * holds column l's statistics in known[0]. Otherwise `known` is for the lane's own two rows. */
template <bool OWN_KEYS, int COLUMNS>
UA_DEVICE void weigh(sums<COLUMNS> &scores, sums<COLUMNS> &slopes, const statistics (&known)[2],
                     float scale)
{
    static_assert(COLUMNS <= UA_WARP);
    statistics of_column[2];
    scores.each([&](int n, int i) {
        if (OWN_KEYS && i < 2)
            of_column[i] = {__shfl_sync(UA_ALL_LANES, known[0].log_sum, scores.column(n, i)),
                            __shfl_sync(UA_ALL_LANES, known[0].delta, scores.column(n, i))};
        statistics query = OWN_KEYS ? of_column[i % 2] : known[i / 2];
        scores.at[n][i] = ua_ex2(scores.at[n][i] * (scale * log2_e) - query.log_sum);
        slopes.at[n][i] = scores.at[n][i] * (slopes.at[n][i] - query.delta);
    });
}

template <class T> using pair_stream = tile_stream<T, 2, 2>;
template <class T> using pair_exchange = score_exchange<T, 2, pair_stream<T>>;

/* A warp owns rows of q and d_out while k and v stream past, or with OWN_KEYS the reverse. */
template <class T, bool OWN_KEYS, int SHARED_BYTES>
static __global__ __launch_bounds__(T::most_threads) void backward(const problem p)
{
    using element = typename T::element;
    const share own(p, T::wide);
    const bool busy = own.first_token < p.tokens; /* an idle warp still helps to load */
    const matrix<element> of_queries[] = {head_of<element>(p, own, p.qkv, 0, Q, 3),
                                          head_of<element>(p, own, p.d_out, 0)};
    const matrix<element> of_keys[] = {head_of<element>(p, own, p.qkv, 0, K, 3),
                                       head_of<element>(p, own, p.qkv, 0, V, 3)};
    pair_stream<T> stream(p, own, OWN_KEYS ? of_queries : of_keys);
    own_rows<T> rows[2];
    sums<T::width> d_own = {}, dv = {}; /* dq or dk, unscaled; dv only with OWN_KEYS */
    statistics known[2] = {};
    if constexpr (!OWN_KEYS) {
        known[0] = find_statistics<T>(p, own, own.first_token + quad());
        known[1] = find_statistics<T>(p, own, own.first_token + quad() + 8);
    }

    for (int first = 0; first < p.tokens; first += T::tokens) {
        if constexpr (OWN_KEYS)
            known[0] = recall_statistics(p, own, first + lane_in_warp());
        sums<T::tokens> both[2] = {}, &scores = both[0], &slopes = both[1];
        const element *tiles =
            stream.visit_slices(rows, OWN_KEYS ? of_keys : of_queries, [&](const element *pair) {
                add_scores<1>(p, &scores, rows, pair);
                add_scores<1>(p, &slopes, rows + 1, pair + T::elements);
            });
        pair_exchange<T>::post(own, both);
        if constexpr (T::wide)
            __syncthreads();
        if (!busy)
            continue;
        pair_exchange<T>::add_others(own, both);
        scores.mask_from(p.tokens - first);
        weigh<OWN_KEYS>(scores, slopes, known, p.scale);
        add_weighted<1, T>(p, &d_own, &slopes, tiles);
        if constexpr (OWN_KEYS)
            add_weighted<1, T>(p, &dv, &scores, tiles + T::elements);
    }
    d_own.scale_rows({p.scale, p.scale});
    store_rows(head_of<element>(p, own, p.d_qkv, 0, OWN_KEYS ? K : Q, 3), p, own, d_own);
    if constexpr (OWN_KEYS)
        store_rows(head_of<element>(p, own, p.d_qkv, 0, V, 3), p, own, dv);
}

template <class T> static void launch_backward(ua_cuda *cuda, const problem &p)
{
    constexpr int shared_bytes = pair_exchange<T>::shared_bytes;
    const ua_grid grid = grid_of(p, shared_bytes, "attention_grad");
    ua_launch(cuda, cost_of(p, 6, 2 * p.slices + 1), backward<T, false, shared_bytes>, grid, p);
    ua_launch(cuda, cost_of(p, 6, 2 * p.slices + 2), backward<T, true, shared_bytes>, grid, p);
}

} // namespace attention

void ua_cuda_attention_grad(ua_device *device, const ua_attention_args *args)
{
    ua_cuda *cuda = ua_cuda_of(device);
    attention::problem p;
    if (attention::describe(cuda, args, &p))
        attention::with_tiling<32>(
            p, [&](auto tiling) { attention::launch_backward<decltype(tiling)>(cuda, p); });
}
