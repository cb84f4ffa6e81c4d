/* The probability path, the mini-batch posterior and the optimiser. */
#include "kernels/cpu/simd/simd.h"

static void path_rows(const void *job, ua_range rows, int thread)
{
    (void)thread;
    const ua_path_args args = *(const ua_path_args *)args_of(job);
    for (int64_t row = rows.begin; row < rows.end; row++) {
        const float t = args.t[row];
        for (int64_t at = row * args.size, end = at + args.size; at < end; at += WIDTH) {
            vec x0 = load(args.x0 + at, end - at), x1 = load(args.x1 + at, end - at);
            store(args.x_t + at, t * x1 + (1 - t) * x0, end - at);
            store(args.u_c + at, x1 - x0, end - at);
        }
    }
}

void ISA(ua_cpu_path)(ua_device *device, const ua_path_args *args)
{
    ua_cpu_run(device, args->batch, args->size, path_rows, args);
}

/* The exponent of member b from its definition, less the own member's: with d = own - member and
 * s = t / (1 - t), it is -s d . (x0 + s d / 2). */
static float exact_exponent(const ua_posterior_args *args, int64_t row, int64_t b)
{
    const int64_t size = args->size;
    const float s = args->t[row] / (1 - args->t[row]);
    const float *own = args->own + row * size;
    vec sum = splat(0);
    for (int64_t i = 0; i < size; i += WIDTH) {
        vec gap = s * (load(own + i, size - i) - load(args->members + b * size + i, size - i));
        sum += gap * (load(args->x0 + row * size + i, size - i) + 0.5F * gap);
    }
    return -sum_of(sum);
}

/* The own member's exponent as the products would give it, and its part in the slack. */
static float own_exponent(const ua_posterior_args *args, int64_t row, float *magnitude)
{
    const float t = args->t[row];
    vec products = splat(0), norms = splat(0);
    for (int64_t at = row * args->size, end = at + args->size; at < end; at += WIDTH) {
        const vec own = load(args->own + at, end - at);
        products += own * (t * own + (1 - t) * load(args->x0 + at, end - at));
        norms += own * own;
    }
    const float product = sum_of(products), norm = sum_of(norms);
    *magnitude = fabsf(product) + norm;
    return ua_posterior_exponent(t, splat(product), splat(norm))[0];
}

/* Turns a row's products into exponents, and returns the largest of them and `least_peak`. */
static float posterior_exponents(const ua_posterior_args *args, int64_t row, float least_peak,
                                 float *exponents)
{
    const int64_t count = args->count;
    const int32_t own = (int32_t)ua_imin(ua_imax(args->own_first + row, -1), count);
    const int32_t label = args->labels ? args->labels[row] : -1;
    const float t = args->t[row];
    float own_magnitude;
    const float origin = own_exponent(args, row, &own_magnitude);
    vec peaks = splat(least_peak), magnitudes = splat(own_magnitude);
    for (int64_t b = 0; b < count; b += WIDTH) {
        vec product = load(exponents + b, count - b),
            norm = load(args->member_norms + b, count - b);
        ivec takes_part = lane_numbers() != own - (int32_t)b;
        if (label >= 0)
            takes_part &= (ivec)load((const void *)(args->member_labels + b), count - b) == label;
        vec exponent =
            choose(takes_part, ua_posterior_exponent(t, product, norm) - origin, splat(-INFINITY));
        exponent = first_lanes(exponent, count - b, -INFINITY);
        magnitudes = larger(magnitudes, absolute(product) + norm);
        peaks = larger(exponent, peaks);
        store(exponents + b, exponent, count - b);
    }
    float peak = largest_of(peaks), slack = ua_posterior_slack(t, largest_of(magnitudes));
    if (slack <= UA_POSTERIOR_TOLERANCE)
        return peak;
    float floor = peak - UA_POSTERIOR_REACH - 2 * slack;
    peak = least_peak;
    for (int64_t b = 0; b < count; b++) {
        if (exponents[b] < floor) {
            exponents[b] = -INFINITY;
            continue;
        }
        exponents[b] = exact_exponent(args, row, b);
        peak = fmaxf(peak, exponents[b]);
    }
    return peak;
}

static void write_rest(const ua_posterior_args *args, int64_t row, float kept, float sum_of_c)
{
    for (int64_t at = row * args->size, end = at + args->size; at < end; at += WIDTH) {
        const vec own = load(args->own + at, end - at);
        vec rest = own - load(args->x0 + at, end - at);
        if (args->earlier)
            rest += kept * (load(args->earlier + at, end - at) - rest);
        store(args->rest + at, rest - sum_of_c * own, end - at);
    }
}

static void posterior_rows(const void *job, ua_range rows, int thread)
{
    (void)thread;
    const ua_posterior_args *args = args_of(job);
    const int64_t count = args->count;
    for (int64_t row = rows.begin; row < rows.end; row++) {
        const ua_posterior_row before = {args->earlier ? args->log_total[row] : 0,
                                         args->earlier ? args->effective_size[row] : 1, 0, 0};
        float *c = args->products + row * count;
        const float peak = posterior_exponents(args, row, before.log_total, c);
        vec sums = splat(0), squares = splat(0);
        for (int64_t b = 0; b < count; b += WIDTH) {
            vec weight =
                exponential(first_lanes(load(c + b, count - b) - peak, count - b, -INFINITY));
            sums += weight;
            squares += weight * weight;
            store(c + b, weight, count - b);
        }
        const float sum = sum_of(sums);
        const ua_posterior_row after =
            ua_posterior_after(before, args->t[row], peak, sum, sum_of(squares));
        for (int64_t b = 0; b < count; b += WIDTH)
            store(c + b, after.scale * load(c + b, count - b), count - b);
        write_rest(args, row, after.kept, after.scale * sum);
        args->log_total[row] = after.log_total;
        args->effective_size[row] = after.effective_size;
    }
}

void ISA(ua_cpu_posterior)(ua_device *device, const ua_posterior_args *args)
{
    ua_cpu_run(device, args->batch, 4 * args->count + 2 * args->size, posterior_rows, args);
}

static void adamw_runs(const void *job, ua_range runs, int thread)
{
    (void)thread;
    const ua_adamw_args args = *(const ua_adamw_args *)args_of(job);
    const ua_adamw_step step = *args.step;
    const float scale = ua_clip_scale(args.clip, *args.grad_norm_squared);
    const ua_range elements = elements_of(runs, args.count);
    for (int64_t i = elements.begin; i < elements.end; i += WIDTH) {
        const int64_t left = elements.end - i;
        ua_adamw_state state = {load(args.weights + i, left), load(args.mean + i, left),
                                load(args.square + i, left)};
        state = ua_adamw_element(&args, step, state, scale * load(args.grad + i, left));
        store(args.weights + i, state.weight, left);
        store(args.mean + i, state.mean, left);
        store(args.square + i, state.square, left);
        if (args.ema)
            add_to(args.ema + i, step.ema_share * (state.weight - load(args.ema + i, left)), left);
    }
}

void ISA(ua_cpu_adamw)(ua_device *device, const ua_adamw_args *args)
{
    if (isfinite(*args->grad_norm_squared))
        ua_cpu_run_balanced(device, ua_ceil_div(args->count, RUN), 4 * RUN, adamw_runs, args);
}
