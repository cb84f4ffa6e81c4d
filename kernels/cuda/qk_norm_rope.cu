/* QK-norm and RoPE in one pass. A row of the block's threads holds one head in registers, 8
 * channels each. It takes a token of q or of k through all the heads, so it finds its angles once,
 * and copies every other head of v on the way. */
#include "kernels/cuda/columns.cuh"

enum { Q, K, V, PARTS };
using channels = ua_floats<UA_WIDE>;
static_assert(UA_MAX_QK_HEAD_SIZE <= UA_WARP * UA_WIDE);

/* This thread's channels of a head. With a count of 0 it still takes part in the means. WIDE says
 * that the count is otherwise 8, and that all is aligned. */
template <bool WIDE> struct head_share {
    int count;

    UA_MEMBER channels masked(channels x) const
    {
        return ua_each<UA_WIDE>([&](int i) { return (WIDE ? 0 : i) < count ? x[i] : 0.0F; });
    }

    UA_MEMBER channels load(ua_array from, int64_t at) const
    {
        if constexpr (WIDE)
            return count > 0 ? ua_load<UA_WIDE>(from, at) : channels{};
        else
            return ua_each<UA_WIDE>([&](int i) { return i < count ? ua_get(from, at + i) : 0.0F; });
    }

    /* Zeros if it is absent. */
    UA_MEMBER channels load(const float *from, int64_t at) const
    {
        return from ? load(ua_array{const_cast<float *>(from), UA_F32}, at) : channels{};
    }

    UA_MEMBER void store(ua_array to, int64_t at, channels x) const
    {
        if constexpr (WIDE) {
            if (count > 0)
                ua_store(to, at, x);
        } else {
            UNROLL
            for (int i = 0; i < UA_WIDE; i++)
                if (i < count)
                    ua_set(to, at + i, x[i]);
        }
    }
};

UA_DEVICE float head_mean(channels x, int64_t head_size)
{
    float sum = ua_sum(x);
    for (unsigned distance = 1; distance < blockDim.x; distance *= 2)
        sum += __shfl_xor_sync(UA_ALL_LANES, sum, distance);
    return sum / float(head_size);
}

struct normalised_head {
    channels n;
    float rstd;
};

template <bool WIDE>
UA_DEVICE normalised_head normalise(const ua_qk_norm_rope_args &args, head_share<WIDE> share,
                                    channels x)
{
    if (!args.rms)
        x = share.masked(x - head_mean(x, args.head_size));
    const float rstd = rsqrtf(head_mean(x * x, args.head_size) + args.eps);
    return {x * rstd, rstd};
}

UA_DEVICE channels differentiate(const ua_qk_norm_rope_args &args, normalised_head head, channels d)
{
    const float mean_d = args.rms ? 0 : head_mean(d, args.head_size);
    const float mean_dn = head_mean(d * head.n, args.head_size);
    return ua_each<UA_WIDE>(
        [&](int i) { return ua_norm_derivative(d[i], head.n[i], head.rstd, mean_d, mean_dn); });
}

struct rotation {
    ua_floats<UA_WIDE / 2> cos, sin;
    bool turns;

    UA_MEMBER channels operator()(channels x)
    {
        if (!turns)
            return x;
        return ua_each<UA_WIDE>([&](int i) {
            return x[i] * cos[i / 2] + x[i ^ 1] * (i % 2 ? sin[i / 2] : -sin[i / 2]);
        });
    }
};

/* Of the channels from `col` on. `direction` is 1, or -1 for the inverse, which is the adjoint. */
UA_DEVICE rotation rotation_of(const ua_qk_norm_rope_args &args, int64_t row, int col,
                               float direction)
{
    const int place = int(row % args.tokens - args.prefix), grid_width = int(args.grid_width);
    rotation r = {{}, {}, grid_width > 0 && place >= 0};
    if (!r.turns)
        return r;
    const int half = int(args.head_size / 4); /* of the points */
    const float log_step = -logf(UA_ROPE_BASE) / float(half);
    UNROLL
    for (int i = 0; i < UA_WIDE / 2; i++) {
        const int point = col / 2 + i;
        const int position = point < half ? place / grid_width : place % grid_width;
        const float angle = float(position) * ua_frequency(0, log_step, float(point % half));
        sincospif(direction * float(M_1_PI) * angle, &r.sin[i], &r.cos[i]);
    }
    return r;
}

/* Calls visit(share, rotation, at, v_at) for each head of the thread's tokens. `at` is where its
 * channels are, and v_at where those of v are, or -1 if the other part copies them. */
template <bool WIDE, class Visit>
UA_DEVICE void visit_heads(const ua_qk_norm_rope_args &args, const ua_columns &c, float direction,
                           Visit visit)
{
    const ua_column_walk walk = ua_walk<UA_WIDE>(c);
    const int part = int(walk.outer), col = int(walk.col);
    const int64_t width = args.heads * args.head_size;
    for (int64_t done : ua_span{0, c.slice_rows, blockDim.y}) {
        const int64_t row = walk.rows.first + done;
        const head_share<WIDE> share = {row < walk.rows.limit ? min(walk.count - col, UA_WIDE) : 0};
        const rotation r = rotation_of(args, row, col, direction);
        int64_t at = (row * PARTS + part) * width + col;
        ROLLED
        for (int head = 0; head < args.heads; head++, at += args.head_size)
            visit(share, r, at, head % 2 == part ? at + (V - part) * width : -1);
    }
}

/* The thread's channels of a gain or a bias. */
template <bool WIDE> UA_DEVICE channels coefficients(const float *both, const ua_columns &c)
{
    const ua_column_walk walk = ua_walk<UA_WIDE>(c);
    const head_share<WIDE> share = {min(walk.count - int(walk.col), UA_WIDE)};
    return share.load(both, walk.outer * c.cols + walk.col);
}

template <bool WIDE>
static __global__ void __launch_bounds__(UA_BLOCK, 2)
    qk_norm_rope_kernel(ua_qk_norm_rope_args args, ua_columns c)
{
    const channels gain = coefficients<WIDE>(args.gain, c), bias = coefficients<WIDE>(args.bias, c);
    const int64_t count = c.rows * PARTS * args.heads * args.head_size;
    visit_heads<WIDE>(args, c, 1,
                      [&](head_share<WIDE> share, rotation r, int64_t at, int64_t v_at) {
                          const head_share<WIDE> of_v = {v_at < 0 ? 0 : share.count};
                          normalised_head head = {};
                          ROLLED
                          for (int component = 0; component <= args.tangents; component++) {
                              channels y = share.load(args.x, component * count + at);
                              of_v.store(args.y, component * count + v_at,
                                         of_v.load(args.x, component * count + v_at));
                              if (args.gain && component == 0) {
                                  head = normalise(args, share, y);
                                  y = head.n * gain + bias;
                              } else if (args.gain) {
                                  y = differentiate(args, head, y) * gain;
                              }
                              share.store(args.y, component * count + at, r(y));
                          }
                      });
}

template <bool WIDE>
static __global__ void __launch_bounds__(UA_BLOCK, 2)
    qk_norm_rope_grad_kernel(ua_qk_norm_rope_args args, ua_columns c)
{
    const channels gain = coefficients<WIDE>(args.gain, c);
    channels d_gain = {}, d_bias = {};
    visit_heads<WIDE>(args, c, -1,
                      [&](head_share<WIDE> share, rotation r, int64_t at, int64_t v_at) {
                          const head_share<WIDE> of_v = {v_at < 0 ? 0 : share.count};
                          const channels x = args.gain ? share.load(args.x, at) : channels{};
                          channels d = r(share.load(args.y, at));
                          of_v.store(args.dx, v_at, of_v.load(args.y, v_at));
                          if (args.gain) {
                              const normalised_head head = normalise(args, share, x);
                              if (share.count > 0)
                                  d_gain = d_gain + d * head.n, d_bias = d_bias + d;
                              d = differentiate(args, head, d * gain);
                          }
                          share.store(args.dx, at, d);
                      });
    ua_finish_sum(c, c.sums[0], d_gain);
    ua_finish_sum(c, c.sums[1], d_bias);
}

/* [q or k, tokens of all samples, a head's channels]. The two sums' slices take as much of the
 * workspace as ua_plan_columns allows for four. */
static ua_columns columns_of(const ua_cuda *cuda, const ua_qk_norm_rope_args &args)
{
    constexpr int blocks = 16, least_rows_per_thread = 1;
    ua_columns c = ua_tile_columns(K + 1, args.batch * args.tokens, args.head_size, UA_WIDE,
                                   ua_round_up(args.head_size, UA_WIDE), UA_BLOCK);
    ua_slice_rows(cuda, &c, blocks, least_rows_per_thread);
    return c;
}

static bool is_wide(const ua_qk_norm_rope_args &args)
{
    return ua_width(UA_WIDE, args.head_size, args.x.data, args.y.data, args.dx.data, args.gain,
                    args.bias) > 1;
}

/* `parts_of_x`: how many of q, k and v are read from x. */
static ua_launch_cost cost_of(const ua_qk_norm_rope_args &args, int parts_of_x)
{
    const int64_t part =
        (1 + args.tangents) * args.batch * args.tokens * args.heads * args.head_size;
    return ua_cost_of(UA_LAUNCH_LAYER_NORM, ua_bytes(parts_of_x * part, args.x) +
                                                ua_bytes(PARTS * part, args.y, args.dx) +
                                                ua_bytes(2 * args.head_size, args.gain, args.bias));
}

void ua_cuda_qk_norm_rope(ua_device *device, const ua_qk_norm_rope_args *args)
{
    ua_cuda *cuda = ua_cuda_of(device);
    const ua_columns c = columns_of(cuda, *args);
    ua_launch(cuda, cost_of(*args, PARTS),
              is_wide(*args) ? qk_norm_rope_kernel<true> : qk_norm_rope_kernel<false>,
              ua_grid_of(c), *args, c);
}

void ua_cuda_qk_norm_rope_grad(ua_device *device, const ua_qk_norm_rope_args *args)
{
    ua_cuda *cuda = ua_cuda_of(device);
    ua_sum_columns(cuda, cost_of(*args, K + 1),
                   is_wide(*args) ? qk_norm_rope_grad_kernel<true>
                                  : qk_norm_rope_grad_kernel<false>,
                   *args, columns_of(cuda, *args), {args->d_gain, args->d_bias});
}
