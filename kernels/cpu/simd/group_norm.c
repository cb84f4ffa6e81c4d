/* Channels lie along the vector, so every sum over pixels is taken for each channel and only then
 * for each group, and a group's statistics are broadcast back to its channels. */
#include "kernels/cpu/simd/simd.h"

/* The rows of a sample's `work`, each of `channels` floats. With n = (x - MEAN) RSTD, the
 * activation's input is n GAIN + BIAS. Each derivative has a pair of rows from MEANS on. */
enum { MEAN, RSTD, GAIN, BIAS, SUM, SUM_TIMES_N, MEANS };

/* Whole groups of one sample. */
typedef struct {
    ua_group_norm_args args;
    int64_t sample, group_size;
    ua_range channels;
    int64_t first; /* the sample's first element */
    float *work;
} slab;

typedef struct {
    const ua_group_norm_args *args;
    int64_t slabs; /* of each sample */
    void (*work)(const slab *);
} slab_job;

INLINE float *row_of(const slab *s, int row)
{
    return s->work + row * s->args.channels;
}

INLINE vec normalised(const slab *s, int64_t at, int64_t c, int64_t left)
{
    return (get(s->args.x, at + c, left) - load(row_of(s, MEAN) + c, left)) *
           load(row_of(s, RSTD) + c, left);
}

INLINE ua_with_slope activated(const slab *s, vec n, int64_t c, int64_t left)
{
    vec gain = load(row_of(s, GAIN) + c, left);
    return ua_activate(s->args.activation, n * gain + load(row_of(s, BIAS) + c, left));
}

static void clear_sums(const slab *s)
{
    for (int row = SUM; row <= SUM_TIMES_N; row++)
        zero_run(floats(row_of(s, row) + s->channels.begin), s->channels.end - s->channels.begin);
}

static float *stats_of(const slab *s, int64_t channel)
{
    return s->args.stats + 2 * (s->sample * s->args.groups + channel / s->group_size);
}

/* Each channel's sums are taken about its first pixel, which keeps them from cancelling. */
INLINE void measure(const slab *s)
{
    const int64_t pixels = s->args.pixels, stride = s->args.channels, end = s->channels.end;
    float *origin = row_of(s, MEAN), *sum = row_of(s, SUM), *squares = row_of(s, SUM_TIMES_N);
    clear_sums(s);
    copy_run(floats(origin + s->channels.begin), advanced(s->args.x, s->first + s->channels.begin),
             end - s->channels.begin);
    for (int64_t pixel = 0; pixel < pixels; pixel += 8)
        for (int64_t c = s->channels.begin; c < end; c += WIDTH) {
            vec about = load(origin + c, end - c), some = splat(0), some_squares = splat(0);
            for (int64_t p = pixel; p < ua_imin(pixel + 8, pixels); p++) {
                const int64_t at = s->first + p * stride + c;
                __builtin_prefetch(advanced(s->args.x, at + 16 * stride).data, 0, 2);
                vec offset = get(s->args.x, at, end - c) - about;
                some += offset;
                some_squares += offset * offset;
            }
            add_to(sum + c, some, end - c);
            add_to(squares + c, some_squares, end - c);
        }
    for (int64_t group = s->channels.begin; group < end; group += s->group_size) {
        double mean = 0, variance = 0, count = (double)(pixels * s->group_size);
        for (int64_t c = group; c < group + s->group_size; c++)
            mean += ((double)origin[c] * (double)pixels + (double)sum[c]) / count;
        for (int64_t c = group; c < group + s->group_size; c++) {
            double gap = (double)origin[c] - mean;
            variance +=
                ((double)squares[c] + gap * (2 * (double)sum[c] + gap * (double)pixels)) / count;
        }
        stats_of(s, group)[0] = (float)mean;
        stats_of(s, group)[1] =
            (float)(1 / sqrt((variance < 0 ? 0 : variance) + (double)s->args.eps));
    }
}

static int64_t scale_start(const ua_group_norm_args *args, int64_t sample)
{
    return args->scale_rows > 1 ? sample * args->channels : 0;
}

static void broadcast_coefficients(const slab *s)
{
    const ua_group_norm_args *args = &s->args;
    const int64_t start = scale_start(args, s->sample);
    for (int64_t group = s->channels.begin; group < s->channels.end; group += s->group_size) {
        const float *stats = stats_of(s, group);
        for (int64_t c = group; c < group + s->group_size; c++) {
            float scale = args->scale ? 1 + args->scale[start + c] : 1;
            row_of(s, MEAN)[c] = stats[0];
            row_of(s, RSTD)[c] = stats[1];
            row_of(s, GAIN)[c] = args->gamma[c] * scale;
            row_of(s, BIAS)[c] = args->beta[c] * scale + (args->scale ? args->shift[start + c] : 0);
        }
    }
}

/* Each group's means of the two sums, weighted by channel if asked, into rows `to` and `to` + 1. */
static void broadcast_means(const slab *s, const float *weights, int to)
{
    for (int i = 0; i < 2; i++)
        for (int64_t group = s->channels.begin; group < s->channels.end; group += s->group_size) {
            float total = 0;
            for (int64_t c = group; c < group + s->group_size; c++)
                total += row_of(s, SUM + i)[c] * (weights ? weights[c] : 1);
            for (int64_t c = group; c < group + s->group_size; c++)
                row_of(s, to + i)[c] = total / (float)(s->args.pixels * s->group_size);
        }
}

INLINE vec derivative(const slab *s, vec d, vec n, int means, int64_t c, int64_t left)
{
    return ua_norm_derivative(d, n, load(row_of(s, RSTD) + c, left),
                              load(row_of(s, means) + c, left),
                              load(row_of(s, means + 1) + c, left));
}

INLINE void normalise(const slab *shared, const slab *s)
{
    const int64_t stride = s->args.channels, end = s->channels.end;
    const int64_t last = s->first + s->args.pixels * stride;
    const int64_t component_stride = s->args.batch * s->args.pixels * stride;
    measure(s);
    broadcast_coefficients(shared);
    for (int component = 1; component <= s->args.tangents; component++) {
        clear_sums(shared);
        for (int64_t at = s->first; at < last; at += stride)
            for (int64_t c = s->channels.begin; c < end; c += WIDTH) {
                vec d = get(s->args.x, component * component_stride + at + c, end - c);
                add_to(row_of(s, SUM) + c, d, end - c);
                add_to(row_of(s, SUM_TIMES_N) + c, d * normalised(s, at, c, end - c), end - c);
            }
        broadcast_means(shared, NULL, MEANS + 2 * component);
    }
    for (int64_t at = s->first; at < last; at += stride)
        for (int64_t c = s->channels.begin; c < end; c += WIDTH) {
            vec n = normalised(s, at, c, end - c);
            ua_with_slope y = activated(s, n, c, end - c);
            put(s->args.y, at + c, y.value, end - c);
            for (int component = 1; component <= s->args.tangents; component++) {
                vec d = get(s->args.x, component * component_stride + at + c, end - c);
                d = derivative(s, d, n, MEANS + 2 * component, c, end - c);
                put(s->args.y, component * component_stride + at + c,
                    d * y.slope * load(row_of(s, GAIN) + c, end - c), end - c);
            }
        }
}

/* The usual case gets a copy of the loops in which its constants are known. */
static void normalise_slab(const slab *shared)
{
    slab s = *shared;
    const bool in_f32 = s.args.x.type == UA_F32 && s.args.y.type == UA_F32;
    if (!in_f32 || s.args.activation != UA_ACT_SILU || s.args.tangents > 0) {
        normalise(shared, &s);
        return;
    }
    s.args.x = floats(s.args.x.data);
    s.args.y = floats(s.args.y.data);
    s.args.activation = UA_ACT_SILU;
    s.args.tangents = 0;
    normalise(shared, &s);
}

/* Leaves in SUM and SUM_TIMES_N the gradients of BIAS and GAIN. */
static void differentiate_slab(const slab *shared)
{
    const slab local = *shared, *s = &local;
    const int64_t stride = s->args.channels, end = s->channels.end;
    const int64_t last = s->first + s->args.pixels * stride;
    broadcast_coefficients(shared);
    clear_sums(shared);
    for (int64_t at = s->first; at < last; at += stride)
        for (int64_t c = s->channels.begin; c < end; c += WIDTH) {
            vec n = normalised(s, at, c, end - c);
            vec d = get(s->args.dy, at + c, end - c) * activated(s, n, c, end - c).slope;
            add_to(row_of(s, SUM) + c, d, end - c);
            add_to(row_of(s, SUM_TIMES_N) + c, d * n, end - c);
        }
    broadcast_means(shared, row_of(s, GAIN), MEANS);
    for (int64_t at = s->first; at < last; at += stride)
        for (int64_t c = s->channels.begin; c < end; c += WIDTH) {
            vec n = normalised(s, at, c, end - c);
            vec d = get(s->args.dy, at + c, end - c) * activated(s, n, c, end - c).slope;
            d = derivative(s, d * load(row_of(s, GAIN) + c, end - c), n, MEANS, c, end - c);
            if (s->args.dx_plus.data)
                d += get(s->args.dx_plus, at + c, end - c);
            put(s->args.dx, at + c, d, end - c);
        }
}

static float *work_of(const ua_group_norm_args *args, int64_t sample)
{
    return args->work + sample * ua_group_norm_work(args->channels, args->tangents);
}

static void work_on_slabs(const void *job, ua_range tasks, int thread)
{
    (void)thread;
    const slab_job *slabs = args_of(job);
    const ua_group_norm_args *args = slabs->args;
    const int64_t group_size = args->channels / args->groups;
    for (int64_t task = tasks.begin; task < tasks.end; task++) {
        int64_t sample = task / slabs->slabs;
        ua_range groups = ua_share(args->groups, task % slabs->slabs, slabs->slabs);
        slab s = {*args,
                  sample,
                  group_size,
                  {groups.begin * group_size, groups.end * group_size},
                  sample * args->pixels * args->channels,
                  work_of(args, sample)};
        slabs->work(&s);
    }
}

/* Samples are cut into slabs only while the threads would otherwise be unevenly loaded. */
static void run_slabs(ua_device *device, const ua_group_norm_args *args, void (*work)(const slab *))
{
    const int threads = ua_cpu_of(device)->threads;
    const int64_t most = ua_imin(args->groups, args->channels / WIDTH);
    slab_job job = {args, 1, work};
    while (args->batch * job.slabs % threads != 0 && args->batch * job.slabs < 4 * threads &&
           2 * job.slabs <= most)
        job.slabs *= 2;
    ua_cpu_run(device, args->batch * job.slabs, args->pixels * args->channels, work_on_slabs, &job);
}

void ISA(ua_cpu_group_norm)(ua_device *device, const ua_group_norm_args *args)
{
    run_slabs(device, args, normalise_slab);
}

static void differentiate_coefficients(const void *job, ua_range vectors, int thread)
{
    (void)thread;
    const ua_group_norm_args *args = args_of(job);
    for (int64_t c = vectors.begin * WIDTH; c < vectors.end * WIDTH; c += WIDTH) {
        const int64_t left = args->channels - c;
        vec d_gamma = splat(0), d_beta = splat(0), d_scale = splat(0), d_shift = splat(0);
        for (int64_t sample = 0; sample < args->batch; sample++) {
            const int64_t at = scale_start(args, sample) + c;
            vec d_bias = load(work_of(args, sample) + SUM * args->channels + c, left);
            vec d_gain = load(work_of(args, sample) + SUM_TIMES_N * args->channels + c, left);
            vec scale = args->scale ? 1.0F + load(args->scale + at, left) : splat(1);
            d_gamma += d_gain * scale;
            d_beta += d_bias * scale;
            if (!args->d_scale)
                continue;
            if (args->scale_rows > 1)
                d_scale = d_shift = splat(0);
            d_scale += d_gain * load(args->gamma + c, left) + d_bias * load(args->beta + c, left);
            d_shift += d_bias;
            store(args->d_scale + at, d_scale, left);
            store(args->d_shift + at, d_shift, left);
        }
        if (args->d_gamma) {
            store(args->d_gamma + c, d_gamma, left);
            store(args->d_beta + c, d_beta, left);
        }
    }
}

void ISA(ua_cpu_group_norm_grad)(ua_device *device, const ua_group_norm_args *args)
{
    run_slabs(device, args, differentiate_slab);
    ua_cpu_run(device, ua_ceil_div(args->channels, WIDTH), args->batch * WIDTH,
               differentiate_coefficients, args);
}
