/* Group norm over channels-last images. Each direction makes two passes over the pixels, with a
 * small kernel between them: sums for each channel, then means for each group, then the result.
 *
 * In the passes a thread keeps its channels, and so their coefficients, in registers. The
 * components of a sample are neighbours in the grid, so that they find the primal in the L2
 * cache. */
#include "kernels/cuda/columns.cuh"

/* The arguments, with `work` as two arrays [batch, components, channels]. With d a tangent or a
 * cotangent, the first pass leaves there each channel's sums of d and of d (x - some origin). The
 * small kernel replaces them by the `level` and `tilt` of the channel's group, such that
 *
 *     ua_norm_derivative(d, n, ...) = (d - level - (x - mean) tilt) rstd. */
struct group_norm : ua_group_norm_args {
    int components;
    unsigned group_size;
    float *level, *tilt;
};

UA_DEVICE int64_t image_at(const group_norm &args, int component, int64_t sample)
{
    return (component * args.batch + sample) * args.pixels * args.channels;
}

/* The walk's elements in a sample's primal. */
UA_DEVICE ua_span elements_of(const group_norm &args, ua_column_walk walk, int64_t sample)
{
    const int64_t start = image_at(args, 0, sample) + walk.col;
    return {start + walk.rows.first * args.channels, start + walk.rows.limit * args.channels,
            walk.rows.step * args.channels};
}

UA_DEVICE int64_t modulation_of(const group_norm &args, int64_t sample)
{
    return args.scale_rows > 1 ? sample * args.channels : 0;
}

/* The activation's input is (x - mean) gain + bias: `gain` includes rstd. */
template <int W> struct coefficients {
    ua_floats<W> mean, rstd, gain, bias;
};

template <int W>
UA_DEVICE coefficients<W> coefficients_of(const group_norm &args, int64_t sample, int64_t channel)
{
    const float *stats = args.stats + 2 * sample * args.groups;
    auto group = [&](int i) { return (unsigned(channel) + i) / args.group_size; };
    ua_floats<W> mean = ua_each<W>([&](int i) { return stats[2 * group(i)]; });
    ua_floats<W> rstd = ua_each<W>([&](int i) { return stats[2 * group(i) + 1]; });
    const int64_t at = modulation_of(args, sample) + channel;
    ua_floats<W> scale = ua_load_optional<W>(args.scale, at) + 1.0F;
    return {mean, rstd, ua_load<W>(args.gamma, channel) * scale * rstd,
            ua_load<W>(args.beta, channel) * scale + ua_load_optional<W>(args.shift, at)};
}

template <int W>
UA_DEVICE ua_floats<W> project(ua_floats<W> d, ua_floats<W> centred, ua_floats<W> level,
                               ua_floats<W> tilt)
{
    return ua_each<W>(
        [&](int i) { return ua_norm_derivative(d[i], centred[i], 1.0F, level[i], tilt[i]); });
}

/* A warp's share of the channels of one group. */
UA_DEVICE ua_span channels_of(const group_norm &args, int64_t group)
{
    const int64_t first = group * args.group_size;
    return {first + threadIdx.x % UA_WARP, first + args.group_size, UA_WARP};
}

/* From each lane's part of the group's sums of d and of d (x - mean). */
UA_DEVICE void broadcast_means(const group_norm &args, int64_t image, int64_t group, float rstd,
                               float sum_d, float sum_dx)
{
    const float count = float(args.pixels * args.group_size);
    const float level = ua_warp_reduce(sum_d) / count;
    const float tilt = ua_warp_reduce(sum_dx) / count * rstd * rstd;
    for (int64_t channel : channels_of(args, group)) {
        args.level[image * args.channels + channel] = level;
        args.tilt[image * args.channels + channel] = tilt;
    }
}

/* Forward. The origin is the channel's first pixel, which keeps the variance from cancelling. For
 * the primal, d is also x minus the origin. */
template <int W>
static __global__ void __launch_bounds__(UA_BLOCK)
    group_norm_sums_kernel(group_norm args, ua_columns c)
{
    const ua_column_walk walk = ua_walk<W>(c);
    const int64_t sample = walk.outer / args.components;
    const int64_t to_component = image_at(args, int(walk.outer % args.components), 0);
    const ua_floats<W> origin = ua_load<W>(args.x, image_at(args, 0, sample) + walk.col);
    ua_floats<W> sum_d = {}, sum_dx = {};
    for (int64_t at : elements_of(args, walk, sample)) {
        ua_floats<W> x = ua_load<W>(args.x, at) - origin;
        ua_floats<W> d = to_component > 0 ? ua_load<W>(args.x, to_component + at) : x;
        sum_d = sum_d + d;
        sum_dx = sum_dx + d * x;
    }
    ua_finish_sum(c, c.sums[0], sum_d);
    ua_finish_sum(c, c.sums[1], sum_dx);
}

static __global__ void __launch_bounds__(UA_BLOCK) group_norm_stats_kernel(group_norm args)
{
    const float pixels = float(args.pixels);
    for (int64_t set : ua_rows_of_warp(args.batch * args.groups)) {
        const int64_t sample = set / args.groups, group = set % args.groups;
        const int64_t primal = sample * args.components * args.channels;
        auto origin = [&](int64_t c) { return ua_get(args.x, image_at(args, 0, sample) + c); };

        float sum = 0, squares = 0;
        for (int64_t c : channels_of(args, group))
            sum += origin(c) + args.level[primal + c] / pixels;
        const float mean = ua_warp_reduce(sum) / float(args.group_size);
        for (int64_t c : channels_of(args, group)) { /* within each channel, and between them */
            float offset = args.level[primal + c] / pixels, gap = origin(c) - mean + offset;
            squares += args.tilt[primal + c] / pixels - offset * offset + gap * gap;
        }
        const float variance = ua_warp_reduce(squares) / float(args.group_size);
        const float rstd = rsqrtf((variance < 0 ? 0 : variance) + args.eps);
        if (threadIdx.x % UA_WARP == 0) {
            args.stats[2 * set] = mean;
            args.stats[2 * set + 1] = rstd;
        }

        for (int component = 1; component < args.components; component++) {
            float sum_d = 0, sum_dx = 0;
            for (int64_t c : channels_of(args, group)) {
                const int64_t at = primal + component * args.channels + c;
                sum_d += args.level[at];
                sum_dx += args.tilt[at] + (origin(c) - mean) * args.level[at];
            }
            broadcast_means(args, sample * args.components + component, group, rstd, sum_d, sum_dx);
        }
    }
}

template <int W>
static __global__ void __launch_bounds__(UA_BLOCK, 2)
    group_norm_kernel(group_norm args, ua_columns c)
{
    const ua_column_walk walk = ua_walk<W>(c);
    const int64_t sample = walk.outer / args.components;
    const int64_t to_component = image_at(args, int(walk.outer % args.components), 0);
    const coefficients<W> k = coefficients_of<W>(args, sample, walk.col);
    const ua_floats<W> level = ua_load<W>(args.level, walk.outer * c.cols + walk.col);
    const ua_floats<W> tilt = ua_load<W>(args.tilt, walk.outer * c.cols + walk.col);
    for (int64_t at : elements_of(args, walk, sample)) {
        ua_floats<W> centred = ua_load<W>(args.x, at) - k.mean;
        auto [y, slope] = ua_activate(args.activation, centred * k.gain + k.bias);
        if (to_component > 0)
            y = project(ua_load<W>(args.x, to_component + at), centred, level, tilt) * k.gain *
                slope;
        ua_store(args.y, to_component + at, y);
    }
}

/* Backward. The origin is the mean, and d the cotangent of the activation's input. */
template <int W> struct activation_vjp {
    ua_floats<W> centred, d;
};

template <int W>
UA_DEVICE activation_vjp<W> through_activation(const group_norm &args, const coefficients<W> &k,
                                               int64_t at)
{
    ua_floats<W> centred = ua_load<W>(args.x, at) - k.mean, dy = ua_load<W>(args.dy, at);
    return {centred, dy * ua_activate(args.activation, centred * k.gain + k.bias).slope};
}

template <int W>
static __global__ void __launch_bounds__(UA_BLOCK, 2)
    group_norm_grad_sums_kernel(group_norm args, ua_columns c)
{
    const ua_column_walk walk = ua_walk<W>(c);
    const coefficients<W> k = coefficients_of<W>(args, walk.outer, walk.col);
    ua_floats<W> sum_d = {}, sum_dx = {};
    for (int64_t at : elements_of(args, walk, walk.outer)) {
        auto [centred, d] = through_activation(args, k, at);
        sum_d = sum_d + d;
        sum_dx = sum_dx + d * centred;
    }
    ua_finish_sum(c, c.sums[0], sum_d);
    ua_finish_sum(c, c.sums[1], sum_dx);
}

/* The coefficients' gradients, from those sums. A warp takes a channel, and its lanes take the
 * samples. */
static __global__ void __launch_bounds__(UA_BLOCK) group_norm_coefficients_kernel(group_norm args)
{
    for (int64_t c : ua_rows_of_warp(args.channels)) {
        float d_gamma = 0, d_beta = 0, d_scale = 0, d_shift = 0;
        for (int64_t sample : ua_across_warp(args.batch)) {
            const int64_t at = sample * args.channels + c;
            const float sum_d = args.level[at];
            const float sum_dn = args.tilt[at] * coefficients_of<1>(args, sample, c).rstd[0];
            const float scale =
                1 + ua_load_optional<1>(args.scale, modulation_of(args, sample) + c)[0];
            const float of_scale = sum_dn * args.gamma[c] + sum_d * args.beta[c];
            d_gamma += sum_dn * scale, d_beta += sum_d * scale;
            d_scale += of_scale, d_shift += sum_d;
            if (args.d_scale && args.scale_rows > 1)
                args.d_scale[at] = of_scale, args.d_shift[at] = sum_d;
        }
        d_gamma = ua_warp_reduce(d_gamma), d_beta = ua_warp_reduce(d_beta);
        d_scale = ua_warp_reduce(d_scale), d_shift = ua_warp_reduce(d_shift);
        if (threadIdx.x % UA_WARP == 0 && args.d_gamma)
            args.d_gamma[c] = d_gamma, args.d_beta[c] = d_beta;
        if (threadIdx.x % UA_WARP == 0 && args.d_scale && args.scale_rows == 1)
            args.d_scale[c] = d_scale, args.d_shift[c] = d_shift;
    }
}

/* The direction to project is d gain, so that rstd is in it already. */
static __global__ void __launch_bounds__(UA_BLOCK) group_norm_grad_means_kernel(group_norm args)
{
    for (int64_t set : ua_rows_of_warp(args.batch * args.groups)) {
        const int64_t sample = set / args.groups, group = set % args.groups;
        float sum_d = 0, sum_dx = 0;
        for (int64_t c : channels_of(args, group)) {
            const float gain = coefficients_of<1>(args, sample, c).gain[0];
            sum_d += gain * args.level[sample * args.channels + c];
            sum_dx += gain * args.tilt[sample * args.channels + c];
        }
        broadcast_means(args, sample, group, args.stats[2 * set + 1], sum_d, sum_dx);
    }
}

template <int W>
static __global__ void __launch_bounds__(UA_BLOCK, 2)
    group_norm_grad_kernel(group_norm args, ua_columns c)
{
    const ua_column_walk walk = ua_walk<W>(c);
    const coefficients<W> k = coefficients_of<W>(args, walk.outer, walk.col);
    const ua_floats<W> level = ua_load<W>(args.level, walk.outer * c.cols + walk.col);
    const ua_floats<W> tilt = ua_load<W>(args.tilt, walk.outer * c.cols + walk.col);
    for (int64_t at : elements_of(args, walk, walk.outer)) {
        auto [centred, d] = through_activation(args, k, at);
        ua_store(args.dx, at,
                 project(d * k.gain, centred, level, tilt) + ua_load_optional<W>(args.dx_plus, at));
    }
}

static group_norm divide_work(const ua_group_norm_args &args, int components)
{
    return {args, components, unsigned(args.channels / args.groups), args.work,
            args.work + args.batch * components * args.channels};
}

static ua_columns plan_passes(const ua_cuda *cuda, const group_norm &args)
{
    int width =
        ua_width(UA_WIDE, args.channels, args.x.data, args.y.data, args.gamma, args.beta,
                 args.scale, args.shift, args.work, args.dy.data, args.dx.data, args.dx_plus.data);
    return ua_plan_columns(cuda, args.batch * args.components, args.pixels, args.channels, width);
}

/* Of a pass over the pixels of these arrays. */
template <class... Arrays> static ua_launch_cost pass_cost(const ua_columns &c, Arrays... arrays)
{
    return ua_cost_of(UA_LAUNCH_GROUP_NORM, ua_bytes(c.outer * c.rows * c.cols, arrays...));
}

/* Of a small kernel, which reads both sums of each channel and writes about as much. */
static ua_launch_cost sums_cost(const group_norm &args, const ua_columns &c)
{
    return ua_cost_of(UA_LAUNCH_GROUP_NORM, 2 * ua_bytes(c.outer * c.cols, args.level, args.tilt));
}

void ua_cuda_group_norm(ua_device *device, const ua_group_norm_args *given)
{
    ua_cuda *cuda = ua_cuda_of(device);
    const group_norm args = divide_work(*given, 1 + given->tangents);
    const ua_columns c = plan_passes(cuda, args);
    ua_sum_columns(cuda, pass_cost(c, args.x),
                   c.width > 1 ? group_norm_sums_kernel<UA_WIDE> : group_norm_sums_kernel<1>, args,
                   c, {args.level, args.tilt});
    ua_launch(cuda, sums_cost(args, c), group_norm_stats_kernel,
              ua_grid_of(cuda, args.batch * args.groups * UA_WARP), args);
    ua_launch(cuda, pass_cost(c, args.x, args.y),
              c.width > 1 ? group_norm_kernel<UA_WIDE> : group_norm_kernel<1>, ua_grid_of(c), args,
              c);
}

void ua_cuda_group_norm_grad(ua_device *device, const ua_group_norm_args *given)
{
    ua_cuda *cuda = ua_cuda_of(device);
    const group_norm args = divide_work(*given, 1);
    const ua_columns c = plan_passes(cuda, args);
    ua_sum_columns(cuda, pass_cost(c, args.x, args.dy),
                   c.width > 1 ? group_norm_grad_sums_kernel<UA_WIDE>
                               : group_norm_grad_sums_kernel<1>,
                   args, c, {args.level, args.tilt});
    if (args.d_gamma || args.d_scale)
        ua_launch(cuda, sums_cost(args, c), group_norm_coefficients_kernel,
                  ua_grid_of(cuda, args.channels * UA_WARP), args);
    ua_launch(cuda, sums_cost(args, c), group_norm_grad_means_kernel,
              ua_grid_of(cuda, args.batch * args.groups * UA_WARP), args);
    ua_launch(cuda, pass_cost(c, args.x, args.dy, args.dx_plus, args.dx),
              c.width > 1 ? group_norm_grad_kernel<UA_WIDE> : group_norm_grad_kernel<1>,
              ua_grid_of(c), args, c);
}
