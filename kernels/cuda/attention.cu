/* Attention's value, and its tangent in the same pass. attention_tiling.cuh divides the work.
 *
 * A warp owns queries. With s = scale q k^T and p = exp(s - the largest s so far), over the keys:
 *
 *     out  = sum p v / sum p
 *     ds   = scale (dq k^T + q dk^T)
 *     dout = (sum (p ds v + p dv) - out sum p ds) / sum p
 *
 * All four sums are linear in p, so one factor corrects them when a larger score turns up. */
#include <limits.h>

#include "kernels/cuda/attention_matmuls.cuh"
#include "kernels/cuda/attention_memory.cuh"

namespace attention
{

/* The sums so far, for this lane's two rows. Index 0 is the primal and 1 the tangent. */
template <class T, int COMPONENTS> struct running_softmax {
    float top[2] = {-INFINITY, -INFINITY}; /* the largest score, unscaled */
    float total[COMPONENTS][2] = {};       /* of p and p ds, over this lane's columns only */
    sums<T::width> result[COMPONENTS] = {};

    /* Turns unscaled scores and their tangents into p and p ds, and adds those to the totals. */
    UA_MEMBER void weigh(sums<T::tokens> (&scores)[COMPONENTS], float scale)
    {
        float to_log2 = scale * log2_e, new_top[2] = {top[0], top[1]}, shrink[2];
        scores->each(
            [&](int n, int i) { new_top[i / 2] = fmaxf(new_top[i / 2], scores[0].at[n][i]); });
        UNROLL
        for (int row = 0; row < 2; row++) {
            new_top[row] = quad_max(new_top[row]);
            shrink[row] = ua_ex2((top[row] - new_top[row]) * to_log2);
            top[row] = new_top[row];
        }
        UNROLL
        for (int component = 0; component < COMPONENTS; component++) {
            total[component][0] *= shrink[0];
            total[component][1] *= shrink[1];
            result[component].scale_rows(shrink);
        }
        scores->each([&](int n, int i) {
            float p = ua_ex2((scores[0].at[n][i] - top[i / 2]) * to_log2);
            total[0][i / 2] += scores[0].at[n][i] = p;
            if constexpr (COMPONENTS > 1)
                total[1][i / 2] += scores[1].at[n][i] *= scale * p;
        });
    }

    /* Leaves out and dout in `result`, and the rows' whole totals in `total`. */
    UA_MEMBER void normalise()
    {
        UNROLL
        for (int component = 0; component < COMPONENTS; component++) {
            total[component][0] = quad_sum(total[component][0]);
            total[component][1] = quad_sum(total[component][1]);
            if (component > 0)
                result->each([&](int n, int i) {
                    result[component].at[n][i] -= total[component][i / 2] * result[0].at[n][i];
                });
            result[component].scale_rows({ua_rcp(total[0][0]), ua_rcp(total[0][1])});
        }
    }
};

/* Every tangent's blocks compute the primal, and the first one's write it. */
template <class T, int COMPONENTS>
UA_DEVICE void store_results(const problem &p, const share &own,
                             const running_softmax<T, COMPONENTS> &softmax)
{
    using element = typename T::element;
    if constexpr (COMPONENTS > 1)
        store_rows(head_of<element>(p, own, p.out, own.tangent), p, own, softmax.result[1]);
    if (own.tangent > 1)
        return;
    store_rows(head_of<element>(p, own, p.out, 0), p, own, softmax.result[0]);
    UNROLL
    for (int row = 0; row < 2; row++) {
        int token = own.first_token + quad() + 8 * row;
        if (p.log_sums && own.leads() && lane_in_quad() == 0 && token < p.tokens)
            p.log_sums[first_statistic(p, own) + token] =
                softmax.top[row] * p.scale + logf(softmax.total[0][row]);
    }
}

/* It streams k and v, or k, dk, v and dv. */
template <class T, int COMPONENTS> using key_stream = tile_stream<T, 2 * COMPONENTS, COMPONENTS>;
template <class T, int COMPONENTS>
using exchange = score_exchange<T, COMPONENTS, key_stream<T, COMPONENTS>>;

/* COMPONENTS is 1, or 2 with a tangent. SHARED_BYTES puts the launch's shared memory in the name,
 * where scripts/gpu-resources.awk reads it. Without a number of blocks to aim for (0), ptxas spills
 * in f32 to fit one more. */
template <class T, int COMPONENTS, int SHARED_BYTES>
static __global__ __launch_bounds__(T::most_threads, T::wide   ? 1
                                                     : T::bf16 ? 0
                                                               : 2) void forward(const problem p)
{
    using element = typename T::element;
    const share own(p, T::wide);
    const bool busy = own.first_token < p.tokens; /* an idle warp still helps to load */
    matrix<element> queries[COMPONENTS], streamed[2 * COMPONENTS];
    UNROLL
    for (int component = 0; component < COMPONENTS; component++) {
        queries[component] = head_of<element>(p, own, p.qkv, component * own.tangent, Q, 3);
        streamed[component] = head_of<element>(p, own, p.qkv, component * own.tangent, K, 3);
        streamed[COMPONENTS + component] =
            head_of<element>(p, own, p.qkv, component * own.tangent, V, 3);
    }
    key_stream<T, COMPONENTS> stream(p, own, streamed);
    own_rows<T> q[COMPONENTS];
    running_softmax<T, COMPONENTS> softmax;

    for (int first_key = 0; first_key < p.tokens; first_key += T::tokens) {
        sums<T::tokens> scores[COMPONENTS] = {};
        const element *tiles = stream.visit_slices(q, queries, [&](const element *keys) {
            add_scores<COMPONENTS>(p, scores, q, keys);
            if constexpr (COMPONENTS > 1)
                add_scores<1>(p, scores + 1, q, keys + T::elements);
        });
        exchange<T, COMPONENTS>::post(own, scores);
        const element *values = stream.unscored(tiles);
        if (!busy)
            continue;
        exchange<T, COMPONENTS>::add_others(own, scores);
        scores[0].mask_from(p.tokens - first_key);
        softmax.weigh(scores, p.scale);
        add_weighted<COMPONENTS, T>(p, softmax.result, scores, values);
        if constexpr (COMPONENTS > 1)
            add_weighted<1, T>(p, softmax.result + 1, scores, values + T::elements);
    }
    if (busy) {
        softmax.normalise();
        store_results(p, own, softmax);
    }
}

template <int COMPONENTS> static void launch_forward(ua_cuda *cuda, const problem &p)
{
    /* Each slice computes the scores again. Each tangent takes the primal's matmuls and twice as
     * many of its own. */
    const int tangents = COMPONENTS > 1 ? p.tangents : 0;
    const int matmuls = (p.slices + 1) * (tangents > 0 ? 3 * tangents : 1);
    with_tiling<64 / COMPONENTS>(p, [&](auto tiling) {
        using T = decltype(tiling);
        constexpr int shared_bytes = exchange<T, COMPONENTS>::shared_bytes;
        ua_launch(cuda, cost_of(p, 4 * (1 + tangents), matmuls),
                  forward<T, COMPONENTS, shared_bytes>, grid_of(p, shared_bytes, "attention"), p);
    });
}

bool describe(ua_cuda *cuda, const ua_attention_args *args, problem *p)
{
    bool aligned =
        args->head_size * ua_dtype_bytes(args->qkv.type) % 16 == 0 &&
        ua_aligned(16, args->qkv.data, args->out.data, args->d_out.data, args->d_qkv.data);
    int width = aligned && args->head_size == dit_xl_width ? dit_xl_width : usual_width;
    int64_t parts = ua_ceil_div(args->head_size, width), slices = ua_ceil_div(parts, widest_span);
    int span = int(ua_ceil_div(parts, slices));
    int block_tokens = (span > 1 ? wide_warps / span : narrow_warps) * warp_tokens;
    int64_t token_blocks = ua_ceil_div(args->tokens, block_tokens);
    int64_t tangents = ua_imax(args->tangents, 1);
    double blocks = double(token_blocks) * slices * tangents * args->heads * args->batch;
    if (blocks > INT_MAX || args->tokens > INT_MAX / 2 ||
        double(args->heads) * args->head_size > INT_MAX / 4) {
        ua_device_fail(&cuda->device, UA_ERROR_INPUT,
                       "attention over %lld samples of %lld tokens, with %lld heads of size %lld, "
                       "is too large for one launch",
                       (long long)args->batch, (long long)args->tokens, (long long)args->heads,
                       (long long)args->head_size);
        return false;
    }
    p->batch = int(args->batch);
    p->tokens = int(args->tokens);
    p->heads = int(args->heads);
    p->size = int(args->head_size);
    p->width = width;
    p->span = span;
    p->block_tokens = block_tokens;
    p->token_blocks = int(token_blocks);
    p->slices = int(slices);
    p->tangents = int(tangents);
    p->scale = float(1 / sqrt(double(args->head_size)));
    p->aligned = aligned;
    p->bf16 = args->qkv.type == UA_BF16;
    p->tf32 = cuda->device.tf32;
    p->qkv = args->qkv.data;
    p->out = args->out.data;
    p->d_out = args->d_out.data;
    p->d_qkv = args->d_qkv.data;
    p->log_sums = args->log_sums;
    p->deltas = args->work;
    return true;
}

} // namespace attention

/* Attention needs no memory of its own, so planning only refuses what could not be launched. */
void ua_cuda_attention_plan(ua_device *device, const ua_attention_args *args)
{
    attention::problem p;
    attention::describe(ua_cuda_of(device), args, &p);
}

void ua_cuda_attention(ua_device *device, const ua_attention_args *args)
{
    ua_cuda *cuda = ua_cuda_of(device);
    attention::problem p;
    if (!attention::describe(cuda, args, &p))
        return;
    if (args->tangents > 0)
        attention::launch_forward<2>(cuda, p);
    else
        attention::launch_forward<1>(cuda, p);
}
