/* Group norm over channels-last images. A block takes a tile of one sample's channels. It sums
 * each channel over the pixels, turns the sums into coefficients, and goes over the pixels again.
 *
 * If a tile of whole groups fits in shared memory, one launch does both and reads each array once.
 * Otherwise each pass is a launch, with the pixels cut into slices.
 *
 * With d a tangent, or the cotangent of the activation's input, a channel's coefficients give
 *
 *     the activation's input = x gain + offset
 *     its derivative along d, or dx = d gain - x tilt - level
 *
 * The block finds them once for each channel, and keeps them in shared memory. */
#include "kernels/cuda/columns.cuh"

enum pass { SUMS = 1, RESULT = 2, BOTH = SUMS | RESULT };

/* Launch bounds that leave a thread 80 registers. With 64, some architectures spill. */
template <pass PASS> constexpr int most_threads = PASS == BOTH ? 384 : UA_BLOCK;
template <pass PASS> constexpr int least_blocks = 3 * UA_BLOCK / most_threads<PASS>;

/* The arguments, with `work` as arrays [batch, components, channels]: each channel's sums of d, of
 * d (x - some origin), and of the gradient. */
struct group_norm : ua_group_norm_args {
    int components;
    unsigned group_size;
    float *sum_d, *sum_dx, *sum_of_gradient;
};

/* What shared memory holds for each channel of the tile. Only BOTH has the sums, the primal's and
 * then a tangent's, and they are followed by its pixels. */
enum { GAIN, OFFSET, TILT, LEVEL, ORIGIN, SUM_D, SUM_DX, CHANNEL_FLOATS = SUM_D + 4 };

/* One image's pixels, from the tile's first channel on. */
struct pixels {
    ua_array array;
    unsigned pitch;

    UA_MEMBER int64_t at(unsigned row, int col) const
    {
        return int64_t(row) * pitch + col;
    }

    template <int W> UA_MEMBER ua_floats<W> load(unsigned row, int col) const
    {
        return ua_load<W>(array, at(row, col));
    }
};

struct channel_sums {
    const float *d, *dx;
};

struct affine {
    float gain, offset;
};

UA_DEVICE int64_t modulation_of(const group_norm &args, int64_t sample, int64_t channel)
{
    return (args.scale_rows > 1 ? sample * args.channels : 0) + channel;
}

/* The block's tile. Channels are counted from its first, so a group may begin below 0. */
template <int W, pass PASS> struct tile {
    const group_norm &args;
    const ua_columns &c;
    unsigned sample, first; /* all in 32 bits, which saves registers */
    int count;              /* of its channels */
    int col;                /* this thread's first channel */
    unsigned top, bottom;   /* and its rows */

    UA_MEMBER tile(const group_norm &all, const ua_columns &columns) : args(all), c(columns)
    {
        const ua_column_walk walk = ua_walk<W>(c);
        sample = unsigned(walk.outer) / (PASS == BOTH ? 1 : args.components);
        first = unsigned(walk.first), count = walk.count, col = int(walk.col - walk.first);
        top = unsigned(walk.rows.first), bottom = unsigned(walk.rows.limit);
    }

    UA_MEMBER float *shared(int which) const
    {
        return static_cast<float *>(ua_shared_memory()) + c.sum_floats + which * c.tile_cols;
    }

    UA_MEMBER ua_floats<W> mine(int which) const
    {
        return ua_load<W>(shared(which), col);
    }

    UA_MEMBER pixels in(ua_array array, int component) const
    {
        const int64_t at = (component * args.batch + sample) * args.pixels * args.channels + first;
        return {{static_cast<char *>(array.data) + at * ua_dtype_bytes(array.type), array.type},
                unsigned(args.channels)};
    }

    /* An input, as x or as d. For BOTH each thread starts to copy its rows to shared memory. */
    UA_MEMBER pixels fetch(ua_array array, int component, bool as_d) const
    {
        const pixels from = in(array, component);
        if constexpr (PASS != BOTH)
            return from;
        const int bytes = int(ua_dtype_bytes(array.type));
        char *kept = reinterpret_cast<char *>(shared(CHANNEL_FLOATS)) +
                     (as_d ? args.pixels * c.tile_cols * ua_dtype_bytes(args.x.type) : 0);
        for (unsigned row = top; row < bottom; row += blockDim.y) {
            char *to = kept + (row * c.tile_cols + col) * bytes;
            const char *source = static_cast<char *>(from.array.data) + from.at(row, col) * bytes;
            ua_cp_async_16(to, source, 16);
            if (array.type == UA_F32)
                ua_cp_async_16(to + 16, source + 16, 16);
        }
        ua_cp_async_commit();
        return {{kept, array.type}, c.tile_cols};
    }

    /* Ends the first pass. The sums go wherever the launch or the second pass wants them. */
    UA_MEMBER void finish_sums(int component, ua_floats<W> sum_d, ua_floats<W> sum_dx) const
    {
        UNROLL
        for (int k = 0; k < 2; k++)
            ua_block_sums(count, k == 0 ? sum_d : sum_dx, [&](int i, float sum) {
                if (PASS == BOTH)
                    shared(SUM_D + k + (component > 0 ? 2 : 0))[i] = sum;
                if (c.sums[k])
                    c.sums[k][blockIdx.x / c.tiles * c.cols + first + i] = sum;
            });
    }

    UA_MEMBER channel_sums sums_of(int component) const
    {
        if constexpr (PASS == BOTH)
            return {shared(component > 0 ? SUM_D + 2 : SUM_D),
                    shared(component > 0 ? SUM_DX + 2 : SUM_DX)};
        const int64_t at = (int64_t(sample) * args.components + component) * args.channels + first;
        return {args.sum_d + at, args.sum_dx + at};
    }

    /* This warp's share of the groups that the tile touches. */
    template <class Visit> UA_MEMBER void each_group(Visit visit) const
    {
        const unsigned warps = blockDim.x * blockDim.y / UA_WARP;
        for (unsigned group = first / args.group_size + ua_thread_in_block() / UA_WARP;
             group * args.group_size < first + count; group += warps)
            visit(args.stats + 2 * (sample * args.groups + group),
                  int(group * args.group_size - first));
    }

    /* This lane's share of the group that begins at `start`. */
    template <class Visit> UA_MEMBER void each_channel(int start, Visit visit) const
    {
        ROLLED
        for (int i = start + int(ua_thread_in_block() % UA_WARP); i < start + int(args.group_size);
             i += UA_WARP)
            visit(i);
    }

    UA_MEMBER bool holds(int i) const
    {
        return i >= 0 && i < count;
    }

    /* Folds the norm, gamma, beta, the scale and the shift. */
    UA_MEMBER affine fold(int i, float mean, float rstd) const
    {
        const int64_t channel = int64_t(first) + i, at = modulation_of(args, sample, channel);
        const float scale = 1 + ua_load_optional<1>(args.scale, at)[0];
        const float gain = args.gamma[channel] * scale * rstd;
        return {gain,
                args.beta[channel] * scale + ua_load_optional<1>(args.shift, at)[0] - mean * gain};
    }

    /* {tilt, level} before any gain, from each lane's part of the group's sums of d and of
     * d (x - mean). */
    UA_MEMBER float2 projection(float sum_d, float sum_dx, float mean, float rstd) const
    {
        const float size = float(args.pixels * args.group_size);
        const float tilt = ua_warp_reduce(sum_dx) / size * rstd * rstd;
        return {tilt, ua_warp_reduce(sum_d) / size - mean * tilt};
    }
};

/* Forward. The origin is the channel's first pixel, which keeps the variance from cancelling. For
 * the primal, d is also x minus the origin. */
template <int W, pass PASS>
UA_DEVICE void find_coefficients(const tile<W, PASS> &t, pixels x, int component)
{
    const group_norm &args = t.args;
    const channel_sums primal = t.sums_of(0), tangent = t.sums_of(component);
    const float per_pixel = 1 / float(args.pixels);
    t.each_group([&](float *stats, int start) {
        auto origin = [&](int i) { return x.load<1>(0, i)[0]; };
        float sum = 0, squares = 0, sum_d = 0, sum_dx = 0;
        t.each_channel(start, [&](int i) { sum += origin(i) + primal.d[i] * per_pixel; });
        const float mean = ua_warp_reduce(sum) / float(args.group_size);
        t.each_channel(
            start, [&](int i) { /* within each channel, and between them */
                                const float offset = primal.d[i] * per_pixel,
                                            gap = origin(i) - mean + offset;
                                squares += primal.dx[i] * per_pixel - offset * offset + gap * gap;
                                sum_d += tangent.d[i];
                                sum_dx += tangent.dx[i] + (origin(i) - mean) * tangent.d[i];
            });
        const float variance = ua_warp_reduce(squares) / float(args.group_size);
        const float rstd = rsqrtf((variance < 0 ? 0 : variance) + args.eps);
        const float2 along = t.projection(sum_d, sum_dx, mean, rstd);
        t.each_channel(start, [&](int i) {
            if (!t.holds(i))
                return;
            if (i == start && component == 0 && blockIdx.x / t.c.tiles % t.c.slices == 0)
                stats[0] = mean, stats[1] = rstd;
            const affine map = t.fold(i, mean, rstd);
            t.shared(GAIN)[i] = map.gain, t.shared(OFFSET)[i] = map.offset;
            t.shared(TILT)[i] = along.x * map.gain, t.shared(LEVEL)[i] = along.y * map.gain;
        });
    });
    __syncthreads();
}

template <int W, pass PASS>
UA_DEVICE void normalise(const tile<W, PASS> &t, pixels x, int component)
{
    const group_norm &args = t.args;
    const pixels d = component > 0 ? t.fetch(args.x, component, true) : x;
    if constexpr (PASS == BOTH) {
        ua_cp_async_wait<0>();
        __syncthreads();
    }
    if constexpr (PASS & SUMS) {
        const ua_floats<W> origin = x.load<W>(0, t.col);
        ua_floats<W> sum_d = {}, sum_dx = {};
        for (unsigned row = t.top; row < t.bottom; row += blockDim.y) {
            const ua_floats<W> from_origin = x.load<W>(row, t.col) - origin;
            const ua_floats<W> along = component > 0 ? d.load<W>(row, t.col) : from_origin;
            sum_d = sum_d + along, sum_dx = sum_dx + along * from_origin;
        }
        t.finish_sums(component, sum_d, sum_dx);
    }
    if constexpr (PASS & RESULT) {
        find_coefficients(t, x, component);
        const pixels y = t.in(args.y, component);
        for (unsigned row = t.top; row < t.bottom; row += blockDim.y) {
            const ua_floats<W> primal = x.load<W>(row, t.col);
            auto [value, slope] =
                ua_activate(args.activation, primal * t.mine(GAIN) + t.mine(OFFSET));
            if (component > 0)
                value = slope * (d.load<W>(row, t.col) * t.mine(GAIN) - primal * t.mine(TILT) -
                                 t.mine(LEVEL));
            ua_store(y.array, y.at(row, t.col), value);
        }
    }
}

/* In two launches a sample's components are neighbours in the grid, so that they find the primal in
 * the L2 cache. */
template <int W, pass PASS>
static __global__ void __launch_bounds__(most_threads<PASS>, least_blocks<PASS>)
    group_norm_kernel(group_norm args, ua_columns c)
{
    const tile<W, PASS> t(args, c);
    const pixels x = t.fetch(args.x, 0, false);
    if constexpr (PASS == BOTH)
        for (int component = 0; component < args.components; component++)
            normalise(t, x, component);
    else
        normalise(t, x, int(ua_walk<W>(c).outer - t.sample * args.components));
}

/* Backward. The origin is the mean. */
template <int W, pass PASS> UA_DEVICE void recall_coefficients(const tile<W, PASS> &t)
{
    ROLLED
    for (int i = int(ua_thread_in_block()); i < t.count; i += int(blockDim.x * blockDim.y)) {
        const unsigned group = (t.first + i) / t.args.group_size;
        const float *stats = t.args.stats + 2 * (t.sample * t.args.groups + group);
        const affine map = t.fold(i, stats[0], stats[1]);
        t.shared(GAIN)[i] = map.gain, t.shared(OFFSET)[i] = map.offset;
        t.shared(ORIGIN)[i] = stats[0];
    }
    __syncthreads();
}

/* The direction to project is d gain, so that rstd is in it already. */
template <int W, pass PASS> UA_DEVICE void find_projections(const tile<W, PASS> &t)
{
    const channel_sums sums = t.sums_of(0);
    t.each_group([&](const float *stats, int start) {
        float sum_d = 0, sum_dx = 0;
        t.each_channel(start, [&](int i) {
            const float gain = t.fold(i, stats[0], stats[1]).gain;
            sum_d += gain * sums.d[i], sum_dx += gain * sums.dx[i];
        });
        const float2 along = t.projection(sum_d, sum_dx, stats[0], stats[1]);
        t.each_channel(start, [&](int i) {
            if (t.holds(i))
                t.shared(TILT)[i] = along.x, t.shared(LEVEL)[i] = along.y;
        });
    });
    __syncthreads();
}

/* Adds the addends, and writes the result wherever it is wanted. Returns it. */
template <int W>
UA_DEVICE ua_floats<W> store_gradient(const group_norm &args, int64_t pixel, unsigned channel,
                                      ua_floats<W> dx)
{
    const unsigned rest = unsigned(args.rest_channels), cut = unsigned(args.channels) - rest;
    const int64_t at = pixel * (cut + rest) + channel;
    dx = dx + ua_load_optional<W>(args.dx_plus, at);
    if (args.dx_plus_too)
        dx = dx + ua_load<W>(args.dx_plus_too, at);
    if (channel >= cut) {
        ua_store(args.rest, pixel * rest + (channel - cut), dx);
        return dx;
    }
    ua_store(args.dx, pixel * cut + channel, dx);
    if (args.copy.data)
        ua_store(args.copy, pixel * cut + channel, dx);
    return dx;
}

template <int W, pass PASS>
static __global__ void __launch_bounds__(most_threads<PASS>, least_blocks<PASS>)
    group_norm_grad_kernel(group_norm args, ua_columns c)
{
    const tile<W, PASS> t(args, c);
    const pixels x = t.fetch(args.x, 0, false), dy = t.fetch(args.dy, 0, true);
    recall_coefficients(t);
    if constexpr (PASS == BOTH)
        ua_cp_async_wait<0>(); /* a thread reads only what it copied */
    auto d_at = [&](unsigned row, ua_floats<W> primal) {
        return ua_activate(args.activation, primal * t.mine(GAIN) + t.mine(OFFSET)).slope *
               dy.load<W>(row, t.col);
    };
    if constexpr (PASS & SUMS) {
        ua_floats<W> sum_d = {}, sum_dx = {};
        for (unsigned row = t.top; row < t.bottom; row += blockDim.y) {
            const ua_floats<W> primal = x.load<W>(row, t.col), d = d_at(row, primal);
            sum_d = sum_d + d, sum_dx = sum_dx + d * (primal - t.mine(ORIGIN));
        }
        t.finish_sums(0, sum_d, sum_dx);
    }
    if constexpr (PASS & RESULT) {
        find_projections(t);
        ua_floats<W> sum = {};
        for (unsigned row = t.top; row < t.bottom; row += blockDim.y) {
            const ua_floats<W> primal = x.load<W>(row, t.col);
            const ua_floats<W> dx =
                d_at(row, primal) * t.mine(GAIN) - primal * t.mine(TILT) - t.mine(LEVEL);
            sum = sum + store_gradient(args, t.sample * args.pixels + row, t.first + t.col, dx);
        }
        ua_finish_sum(c, c.sums[2], sum);
    }
}

/* The sums over the samples: the coefficients' gradients, and `sums`. A warp takes a channel, and
 * its lanes take the samples. */
static __global__ void __launch_bounds__(UA_BLOCK) group_norm_totals_kernel(group_norm args)
{
    for (int64_t c : ua_rows_of_warp(args.channels)) {
        float d_gamma = 0, d_beta = 0, d_scale = 0, d_shift = 0, sum = 0;
        for (int64_t sample : ua_across_warp(args.batch)) {
            const int64_t at = sample * args.channels + c;
            const float rstd =
                args.stats[2 * (sample * args.groups + unsigned(c) / args.group_size) + 1];
            const float sum_d = args.sum_d[at], sum_dn = args.sum_dx[at] * rstd;
            const float scale =
                1 + ua_load_optional<1>(args.scale, modulation_of(args, sample, c))[0];
            const float of_scale = sum_dn * args.gamma[c] + sum_d * args.beta[c];
            d_gamma += sum_dn * scale, d_beta += sum_d * scale;
            d_scale += of_scale, d_shift += sum_d;
            sum += ua_load_optional<1>(args.sum_of_gradient, at)[0];
            if (args.d_scale && args.scale_rows > 1)
                args.d_scale[at] = of_scale, args.d_shift[at] = sum_d;
        }
        d_gamma = ua_warp_reduce(d_gamma), d_beta = ua_warp_reduce(d_beta);
        d_scale = ua_warp_reduce(d_scale), d_shift = ua_warp_reduce(d_shift);
        sum = ua_warp_reduce(sum);
        if (threadIdx.x % UA_WARP != 0)
            continue;
        if (args.d_gamma)
            args.d_gamma[c] = d_gamma, args.d_beta[c] = d_beta;
        if (args.d_scale && args.scale_rows == 1)
            args.d_scale[c] = d_scale, args.d_shift[c] = d_shift;
        if (args.sums && c < args.channels - args.rest_channels)
            args.sums[c] = sum;
    }
}

static group_norm divide_work(const ua_group_norm_args &args, int components)
{
    const int64_t count = args.batch * components * args.channels;
    return {args,      components,        unsigned(args.channels / args.groups),
            args.work, args.work + count, args.sums ? args.work + 2 * count : nullptr};
}

static int width_of(const group_norm &args)
{
    return ua_width(ua_width(UA_WIDE, args.channels, args.x.data, args.y.data, args.dy.data),
                    args.rest_channels, args.dx.data, args.dx_plus.data, args.dx_plus_too,
                    args.rest.data, args.copy.data);
}

/* Tiles for BOTH, which keep x and `d`; false if there are none. A tile has whole groups, and rows
 * of at least one 32-byte sector. It grows while several blocks still fit on a multiprocessor, and
 * there are enough of them. */
static bool plan_one_launch(const ua_cuda *cuda, const group_norm &args, ua_array d, ua_columns *c)
{
    constexpr int64_t sector = 32, most_cols = UA_WARP * UA_WIDE, small_tile_bytes = 32 << 10;
    constexpr int least_rows_per_thread = 4;
    const bool any_bf16 =
        args.x.type == UA_BF16 || (args.dy.data ? args.dy : args.y).type == UA_BF16;
    const int64_t least =
        ua_imin(sector / ua_dtype_bytes(any_bf16 ? UA_BF16 : UA_F32), args.channels);
    const int64_t column_bytes = ua_bytes(args.pixels, args.x, d);
    int64_t cols = args.group_size;
    while (cols % UA_WIDE != 0 || cols < least)
        cols += args.group_size;
    if (width_of(args) == 1 || cols > most_cols)
        return false;
    while (2 * cols <= ua_imin(most_cols, args.channels) &&
           2 * cols * column_bytes <= small_tile_bytes &&
           args.batch * args.channels / (2 * cols) >= 2 * cuda->multiprocessors)
        cols *= 2;
    const int64_t wanted =
        ua_round_up(ua_ceil_div(args.pixels * cols, UA_WIDE * least_rows_per_thread), UA_WARP);
    const int threads = int(ua_imin(wanted, most_threads<BOTH>));
    *c = ua_tile_columns(args.batch, args.pixels, args.channels, UA_WIDE, cols, threads);
    c->own_shared_bytes = cols * (CHANNEL_FLOATS * ua_dtype_bytes(UA_F32) + column_bytes);
    return ua_grid_of(*c).shared_bytes <= UA_MOST_SHARED_BYTES;
}

static ua_columns plan_two_launches(const ua_cuda *cuda, const group_norm &args)
{
    constexpr int least_rows_per_thread = 16;
    ua_columns c = ua_plan_columns(cuda, args.batch * args.components, args.pixels, args.channels,
                                   width_of(args), least_rows_per_thread);
    c.own_shared_bytes = c.tile_cols * SUM_D * ua_dtype_bytes(UA_F32);
    return c;
}

static int64_t coefficient_bytes(const group_norm &args)
{
    return ua_bytes(args.channels, args.gamma, args.beta) +
           ua_bytes(args.scale_rows * args.channels, args.scale) +
           ua_bytes(2 * args.batch * args.groups, args.stats);
}

/* Of a pass, without the sums that it writes. */
static ua_launch_cost cost_of(const group_norm &args, pass which)
{
    const int64_t sums = args.batch * args.components * args.channels;
    const int64_t count = sums * args.pixels, rest = count / args.channels * args.rest_channels;
    int64_t bytes = ua_bytes(count, args.x, args.dy);
    if (which != SUMS || args.dy.data)
        bytes += coefficient_bytes(args) + ua_bytes(args.scale_rows * args.channels, args.shift);
    if (which != SUMS)
        bytes += ua_bytes(count, args.y, args.dx_plus, args.dx_plus_too) +
                 ua_bytes(rest, args.rest) + ua_bytes(count - rest, args.dx, args.copy);
    if (which == RESULT)
        bytes += ua_bytes(sums, args.sum_d, args.sum_dx);
    return ua_cost_of(UA_LAUNCH_GROUP_NORM, bytes);
}

void ua_cuda_group_norm(ua_device *device, const ua_group_norm_args *given)
{
    ua_cuda *cuda = ua_cuda_of(device);
    const group_norm args = divide_work(*given, 1 + given->tangents);
    ua_columns c;
    if (plan_one_launch(cuda, args, args.tangents > 0 ? args.x : ua_array{}, &c)) {
        ua_launch(cuda, cost_of(args, BOTH), group_norm_kernel<UA_WIDE, BOTH>, ua_grid_of(c), args,
                  c);
        return;
    }
    c = plan_two_launches(cuda, args);
    ua_sum_columns(cuda, cost_of(args, SUMS),
                   (c.width > 1 ? group_norm_kernel<UA_WIDE, SUMS> : group_norm_kernel<1, SUMS>),
                   args, c, {args.sum_d, args.sum_dx});
    ua_launch(cuda, cost_of(args, RESULT),
              c.width > 1 ? group_norm_kernel<UA_WIDE, RESULT> : group_norm_kernel<1, RESULT>,
              ua_grid_of(c), args, c);
}

void ua_cuda_group_norm_grad(ua_device *device, const ua_group_norm_args *given)
{
    ua_cuda *cuda = ua_cuda_of(device);
    const group_norm args = divide_work(*given, 1);
    ua_columns c;
    if (plan_one_launch(cuda, args, args.dy, &c)) {
        ua_sum_columns(cuda, cost_of(args, BOTH), (group_norm_grad_kernel<UA_WIDE, BOTH>), args, c,
                       {args.sum_d, args.sum_dx, args.sum_of_gradient});
    } else {
        c = plan_two_launches(cuda, args);
        ua_sum_columns(
            cuda, cost_of(args, SUMS),
            (c.width > 1 ? group_norm_grad_kernel<UA_WIDE, SUMS> : group_norm_grad_kernel<1, SUMS>),
            args, c, {args.sum_d, args.sum_dx});
        ua_sum_columns(cuda, cost_of(args, RESULT),
                       (c.width > 1 ? group_norm_grad_kernel<UA_WIDE, RESULT>
                                    : group_norm_grad_kernel<1, RESULT>),
                       args, c, {nullptr, nullptr, args.sum_of_gradient});
    }
    const int64_t bytes =
        coefficient_bytes(args) +
        ua_bytes(args.batch * args.channels, args.sum_d, args.sum_dx, args.sum_of_gradient) +
        ua_bytes(args.channels, args.d_gamma, args.d_beta, args.sums) +
        ua_bytes(args.scale_rows * args.channels, args.d_scale, args.d_shift);
    if (args.d_gamma || args.d_scale || args.sums)
        ua_launch(cuda, ua_cost_of(UA_LAUNCH_GROUP_NORM, bytes), group_norm_totals_kernel,
                  ua_grid_of(cuda, args.channels * UA_WARP), args);
}
