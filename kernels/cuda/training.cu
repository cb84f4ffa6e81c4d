/* The probability path, the mini-batch posterior and the optimiser. */
#include "kernels/cuda/kernel.cuh"

template <int W> static __global__ void __launch_bounds__(UA_BLOCK) path_kernel(ua_path_args args)
{
    for (int64_t at : ua_across_grid<W>(args.batch * args.size)) {
        const float t = args.t[at / args.size];
        const ua_floats<W> x0 = ua_load<W>(args.x0, at), x1 = ua_load<W>(args.x1, at);
        ua_store(args.x_t, at, x1 * t + x0 * (1 - t));
        ua_store(args.u_c, at, x1 + x0 * -1.0F);
    }
}

void ua_cuda_path(ua_device *device, const ua_path_args *args)
{
    ua_cuda *cuda = ua_cuda_of(device);
    int width = ua_width(UA_WIDE_F32, args->size, args->x0, args->x1, args->x_t, args->u_c);
    const int64_t bytes =
        ua_bytes(args->batch * args->size, args->x0, args->x1, args->x_t, args->u_c);
    ua_launch(cuda, ua_cost_of(UA_LAUNCH_METHOD, bytes),
              width > 1 ? path_kernel<UA_WIDE_F32> : path_kernel<1>,
              ua_grid_of(cuda, args->batch * args->size / width), *args);
}

/* By a warp: member b's exponent from its definition, less the own member's. With
 * gap = t / (1 - t) (own - member), it is -gap . (x0 + gap / 2). */
UA_DEVICE float exact_exponent(const ua_posterior_args &args, int64_t row, int64_t b)
{
    const float odds = args.t[row] / (1 - args.t[row]);
    float sum = 0;
    for (int64_t i : ua_across_warp(args.size)) {
        float gap = odds * (args.own[row * args.size + i] - args.members[b * args.size + i]);
        sum += gap * (args.x0[row * args.size + i] + 0.5F * gap);
    }
    return -ua_warp_reduce(sum);
}

/* Replaces the exponents from `floor` up by exact ones, drops the rest, and returns the largest of
 * them and `peak`. */
UA_DEVICE float refine_exponents(const ua_posterior_args &args, int64_t row, float floor,
                                 float peak, float *exponents)
{
    for (int64_t b : ua_span{threadIdx.x / UA_WARP, args.count, blockDim.x / UA_WARP}) {
        const bool dropped = exponents[b] < floor;
        __syncwarp();
        const float exponent = dropped ? -INFINITY : exact_exponent(args, row, b);
        peak = fmaxf(peak, exponent);
        if (threadIdx.x % UA_WARP == 0)
            exponents[b] = exponent;
    }
    return ua_block_reduce(peak, ua_larger{});
}

/* The own member's exponent as the products would give it, and its part in the slack. */
UA_DEVICE float own_exponent(const ua_posterior_args &args, int64_t row, float *magnitude)
{
    const float t = args.t[row];
    float product = 0, norm = 0;
    for (int64_t i : ua_across_block(args.size)) {
        const float own = args.own[row * args.size + i];
        product += own * (t * own + (1 - t) * args.x0[row * args.size + i]);
        norm += own * own;
    }
    product = ua_block_reduce(product), norm = ua_block_reduce(norm);
    *magnitude = fabsf(product) + norm;
    return ua_posterior_exponent(t, product, norm);
}

/* Turns a row's products into exponents, and returns the largest of them and `least_peak`. */
UA_DEVICE float find_exponents(const ua_posterior_args &args, int64_t row, float least_peak,
                               float *products)
{
    const float t = args.t[row];
    const int32_t label = args.labels ? args.labels[row] : -1;
    float peak = least_peak, magnitude;
    const float origin = own_exponent(args, row, &magnitude);
    for (int64_t b : ua_across_block(args.count)) {
        const float product = products[b], norm = args.member_norms[b];
        const bool takes_part =
            b != args.own_first + row && (label < 0 || args.member_labels[b] == label);
        const float exponent =
            takes_part ? ua_posterior_exponent(t, product, norm) - origin : -INFINITY;
        products[b] = exponent;
        peak = fmaxf(peak, exponent);
        magnitude = fmaxf(magnitude, fabsf(product) + norm);
    }
    peak = ua_block_reduce(peak, ua_larger{});
    const float slack = ua_posterior_slack(t, ua_block_reduce(magnitude, ua_larger{}));
    if (slack <= UA_POSTERIOR_TOLERANCE)
        return peak;
    return refine_exponents(args, row, peak - UA_POSTERIOR_REACH - 2 * slack, least_peak, products);
}

static __global__ void __launch_bounds__(UA_ROW_BLOCK) posterior_kernel(ua_posterior_args args)
{
    const int64_t row = blockIdx.x;
    const ua_posterior_row before = {args.earlier ? args.log_total[row] : 0,
                                     args.earlier ? args.effective_size[row] : 1, 0, 0};
    float *c = args.products + row * args.count;
    const float peak = find_exponents(args, row, before.log_total, c);
    float sum = 0, squares = 0;
    for (int64_t b : ua_across_block(args.count)) {
        const float weight = ua_exp(c[b] - peak);
        sum += weight;
        squares += weight * weight;
    }
    sum = ua_block_reduce(sum), squares = ua_block_reduce(squares);
    const ua_posterior_row after = ua_posterior_after(before, args.t[row], peak, sum, squares);
    for (int64_t b : ua_across_block(args.count))
        c[b] = after.scale * ua_exp(c[b] - peak);
    for (int64_t i : ua_across_block(args.size)) {
        const int64_t at = row * args.size + i;
        float rest = args.own[at] - args.x0[at];
        if (args.earlier)
            rest += after.kept * (args.earlier[at] - rest);
        args.rest[at] = rest - after.scale * sum * args.own[at];
    }
    if (threadIdx.x == 0) {
        args.log_total[row] = after.log_total;
        args.effective_size[row] = after.effective_size;
    }
}

void ua_cuda_posterior(ua_device *device, const ua_posterior_args *args)
{
    const int64_t bytes =
        2 * ua_bytes(args->batch * args->count, args->products) +
        ua_bytes(args->batch * args->size, args->x0, args->own, args->earlier, args->rest);
    ua_launch(ua_cuda_of(device), ua_cost_of(UA_LAUNCH_METHOD, bytes), posterior_kernel,
              ua_block_per_row(args->batch, ua_imax(args->count, args->size)), *args);
}

template <int W> static __global__ void __launch_bounds__(UA_BLOCK) adamw_kernel(ua_adamw_args args)
{
    const float norm_squared = *args.grad_norm_squared;
    if (!isfinite(norm_squared))
        return;
    const float clip_scale = ua_clip_scale(args.clip, norm_squared);
    const ua_adamw_step step = *args.step;
    for (int64_t at : ua_across_grid<W>(args.count)) {
        ua_floats<W> grad = ua_load<W>(args.grad, at), weights = ua_load<W>(args.weights, at);
        ua_floats<W> mean = ua_load<W>(args.mean, at), square = ua_load<W>(args.square, at);
        const ua_floats<W> ema = ua_load_optional<W>(args.ema, at);
        UNROLL
        for (int i = 0; i < W; i++) {
            ua_adamw_state next = ua_adamw_element(&args, step, {weights[i], mean[i], square[i]},
                                                   clip_scale * grad[i]);
            weights[i] = next.weight, mean[i] = next.mean, square[i] = next.square;
        }
        ua_store(args.weights, at, weights);
        ua_store(args.mean, at, mean);
        ua_store(args.square, at, square);
        if (args.ema)
            ua_store(args.ema, at, ema + (weights - ema) * step.ema_share);
    }
}

void ua_cuda_adamw(ua_device *device, const ua_adamw_args *args)
{
    ua_cuda *cuda = ua_cuda_of(device);
    int width = ua_width(UA_WIDE_F32, args->count, args->grad, args->weights, args->mean,
                         args->square, args->ema);
    const int64_t bytes =
        ua_bytes(args->count, args->grad) +
        2 * ua_bytes(args->count, args->weights, args->mean, args->square, args->ema);
    ua_launch(cuda, ua_cost_of(UA_LAUNCH_OPTIMISER, bytes),
              width > 1 ? adamw_kernel<UA_WIDE_F32> : adamw_kernel<1>,
              ua_grid_of(cuda, args->count / width), *args);
}
