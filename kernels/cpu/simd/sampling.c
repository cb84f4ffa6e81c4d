/* Guidance, solver steps, the variance update and the score. */
#include "kernels/cpu/simd/simd.h"

typedef struct {
    vec conditional, null;
} branch_sigmas;

/* With one branch the two are the same, and guidance changes nothing. */
INLINE branch_sigmas sigmas_at(const ua_guide_args *args, int64_t at, int64_t left)
{
    vec conditional = exponential(load(args->log_sigma + at, left));
    if (args->branches == 1)
        return (branch_sigmas){conditional, conditional};
    return (branch_sigmas){
        conditional, exponential(load(args->log_sigma + args->batch * args->size + at, left))};
}

static float lambda_of(const ua_guide_args *args, ua_range row)
{
    if (args->branches == 1 || !args->adaptive)
        return args->branches == 1 ? 0 : args->scale;
    vec d_sigma = splat(0), d_squared = splat(0);
    for (int64_t at = row.begin; at < row.end; at += WIDTH) {
        branch_sigmas sigma = sigmas_at(args, at, row.end - at);
        vec d = sigma.conditional - sigma.null; /* 0 in the lanes past the end */
        d_sigma += d * sigma.conditional;
        d_squared += d * d;
    }
    return ua_best_lambda(sum_of(d_sigma), sum_of(d_squared), args->scale);
}

/* f = -M^2 with M the mean of |sigma|^p, so df/dsigma = -2 M / n times the power's slope. */
static void ucg_gradient(const ua_guide_args *args, ua_range row, float lambda)
{
    vec sum = splat(0);
    for (int64_t at = row.begin; at < row.end; at += WIDTH) {
        branch_sigmas sigma = sigmas_at(args, at, row.end - at);
        vec guided = ua_guided(lambda, sigma.conditional, sigma.null);
        sum += first_lanes(ua_ucg_power(args->function, guided).value, row.end - at, 0);
    }
    const float factor = -2 * sum_of(sum) / (float)args->size / (float)args->size;
    for (int64_t at = row.begin; at < row.end; at += WIDTH) {
        branch_sigmas sigma = sigmas_at(args, at, row.end - at);
        vec guided = ua_guided(lambda, sigma.conditional, sigma.null);
        vec d_guided = factor * ua_ucg_power(args->function, guided).slope;
        store(args->d_log_sigma + at, d_guided * (1 + lambda) * sigma.conditional, row.end - at);
        if (args->branches == 2)
            store(args->d_log_sigma + args->batch * args->size + at,
                  d_guided * -lambda * sigma.null, row.end - at);
    }
}

static void guide_rows(const void *job, ua_range rows, int thread)
{
    (void)thread;
    const ua_guide_args *args = args_of(job);
    const int64_t all = args->batch * args->size, to_null = (args->branches - 1) * all;
    for (int64_t r = rows.begin; r < rows.end; r++) {
        const ua_range row = {r * args->size, (r + 1) * args->size};
        const float lambda = lambda_of(args, row);
        if (args->lambda)
            args->lambda[r] = lambda;
        for (int component = 0; component <= args->tangents; component++) {
            const float *u = args->branch_u + component * args->branches * all;
            for (int64_t at = row.begin; at < row.end; at += WIDTH)
                store(args->u + component * all + at,
                      ua_guided(lambda, load(u + at, row.end - at),
                                load(u + to_null + at, row.end - at)),
                      row.end - at);
        }
        for (int64_t at = row.begin; args->sigma && at < row.end; at += WIDTH) {
            branch_sigmas sigma = sigmas_at(args, at, row.end - at);
            store(args->sigma + at, ua_guided(lambda, sigma.conditional, sigma.null), row.end - at);
        }
        if (args->d_log_sigma)
            ucg_gradient(args, row, lambda);
    }
}

void ISA(ua_cpu_guide)(ua_device *device, const ua_guide_args *args)
{
    ua_cpu_run(device, args->batch, 4 * ua_round_up(args->size, WIDTH), guide_rows, args);
}

static void mix_runs(const void *job, ua_range runs, int thread)
{
    (void)thread;
    const ua_mix_args args = *(const ua_mix_args *)args_of(job);
    const ua_range elements = elements_of(runs, args.size);
    for (int64_t i = elements.begin; i < elements.end; i += WIDTH) {
        vec sum = splat(0);
        for (int k = 0; k < args.count; k++)
            sum += (args.term[k].weight ? *args.term[k].weight : 1) *
                   load(args.term[k].x + i, elements.end - i);
        store(args.out + i, sum, elements.end - i);
    }
}

void ISA(ua_cpu_mix)(ua_device *device, const ua_mix_args *args)
{
    ua_cpu_run(device, ua_ceil_div(args->size, RUN), RUN, mix_runs, args);
}

static void moment_runs(const void *job, ua_range runs, int thread)
{
    (void)thread;
    const ua_moment_args args = *(const ua_moment_args *)args_of(job);
    const ua_range elements = elements_of(runs, args.size);
    for (int64_t i = elements.begin; i < elements.end; i += WIDTH) {
        const int64_t left = elements.end - i;
        vec sum = splat(0);
        for (int64_t at = i; at < args.probes * args.size; at += args.size)
            sum += load(args.a + at, left) * (args.b ? load(args.b + at, left) : splat(1));
        add_to(args.sum + i, *args.weight * sum, left);
    }
}

void ISA(ua_cpu_moment)(ua_device *device, const ua_moment_args *args)
{
    ua_cpu_run(device, ua_ceil_div(args->size, RUN), args->probes * RUN, moment_runs, args);
}

/* A comparison's true lanes are -1. */
INLINE int64_t count_of(ivec minus_ones)
{
    int64_t count = 0;
    for (int i = 0; i < WIDTH; i++)
        count -= minus_ones[i];
    return count;
}

static void variance_rows(const void *job, ua_range rows, int thread)
{
    (void)thread;
    const ua_variance_args args = *(const ua_variance_args *)args_of(job);
    for (int64_t row = rows.begin; row < rows.end; row++) {
        ivec negatives = {0};
        for (int64_t at = row * args.size, end = at + args.size; at < end; at += WIDTH) {
            vec spread = *args.span * load(args.sigma + at, end - at);
            vec value = load(args.change + at, end - at) + spread * spread;
            if (!args.replace)
                value += load(args.variance + at, end - at);
            negatives += value < 0.0F;
            store(args.variance + at, larger(splat(0), value), end - at);
            store(args.change + at, splat(0), end - at);
        }
        args.clamped[row] += (int32_t)count_of(negatives);
    }
}

void ISA(ua_cpu_variance)(ua_device *device, const ua_variance_args *args)
{
    ua_cpu_run(device, args->batch, ua_round_up(args->size, WIDTH), variance_rows, args);
}

static int64_t count_at_least(const float *values, int64_t size, int32_t bits)
{
    ivec found = {0};
    for (int64_t i = 0; i < size; i += WIDTH)
        found += (ivec)load(values + i, size - i) >= bits;
    return count_of(found);
}

/* Floats that are not negative sort as their bits do, so the smallest of the top values is found
 * bit by bit, without sorting or scratch. */
static void score_rows(const void *job, ua_range rows, int thread)
{
    (void)thread;
    const ua_score_args *args = args_of(job);
    const int64_t size = args->size;
    for (int64_t row = rows.begin; row < rows.end; row++) {
        const float *values = args->variance + row * size;
        int32_t bits = 0;
        for (int32_t bit = 1 << 30; bit > 0 && args->top < size; bit >>= 1)
            if (count_at_least(values, size, bits | bit) >= args->top)
                bits |= bit;
        float least;
        memcpy(&least, &bits, sizeof least);
        vec excess = splat(0);
        for (int64_t i = 0; i < size; i += WIDTH) {
            vec value = load(values + i, size - i);
            excess += choose(value <= least, splat(0), value - least);
            if (args->mask)
                store(args->mask + row * size + i, choose(value >= least, splat(1), splat(0)),
                      size - i);
        }
        args->score[row] = args->scale * (sum_of(excess) + (float)args->top * least);
    }
}

void ISA(ua_cpu_score)(ua_device *device, const ua_score_args *args)
{
    ua_cpu_run(device, args->batch, 16 * args->size, score_rows, args);
}
