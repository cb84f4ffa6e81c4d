/* QK-norm and RoPE in one pass. A token's angles are found once, for all its heads. */
#include "kernels/cpu/simd/row_norm.h"

enum { Q, K, V, PARTS };
enum { VECTORS = UA_MAX_QK_HEAD_SIZE / WIDTH };

/* A point (a, b) becomes (a, b) cos + (b, a) sin, so `sin` is negated at the even channels. */
typedef struct {
    vec cos[VECTORS], sin[VECTORS];
    bool turns;
} rotation;

/* `direction` is 1, or -1 for the inverse, which is also the adjoint. */
static void find_rotation(const ua_qk_norm_rope_args *args, int64_t token, float direction,
                          rotation *r)
{
    const int64_t place = token - args->prefix;
    r->turns = args->grid_width > 0 && place >= 0;
    if (!r->turns)
        return;
    const int64_t row = place / args->grid_width, col = place % args->grid_width;
    const int32_t half = (int32_t)(args->head_size / 4); /* of the points */
    const float log_step = -logf(UA_ROPE_BASE) / (float)half;
    for (int32_t i = 0; i < args->head_size; i += WIDTH) {
        const ivec point = (lane_numbers() + i) >> 1, by_col = point >= half;
        const vec index = __builtin_convertvector(point - (by_col & half), vec);
        const vec position = choose(by_col, splat((float)col), splat((float)row));
        const cos_and_sin wave = turn(direction * position * ua_frequency(0, log_step, index));
        r->cos[i / WIDTH] = wave.cos;
        r->sin[i / WIDTH] = choose((lane_numbers() & 1) == 0, -wave.sin, wave.sin);
    }
}

/* x is a head's channels from i on. */
INLINE vec rotated(const rotation *r, int64_t i, vec x)
{
    typedef uint64_t points __attribute__((vector_size(sizeof(vec))));
    if (!r->turns)
        return x;
    const vec swapped = (vec)((points)x << 32 | (points)x >> 32);
    return x * r->cos[i / WIDTH] + swapped * r->sin[i / WIDTH];
}

/* Replaces d by the derivative of the normalised x along it. d is 0 past the head's end. */
INLINE void differentiate(const ua_qk_norm_rope_args *args, ua_array x, row_stats stats, vec *d)
{
    const int64_t size = args->head_size;
    vec sum = splat(0), sum_times_n = splat(0);
    for (int64_t i = 0; i < size; i += WIDTH) {
        sum += d[i / WIDTH];
        sum_times_n += d[i / WIDTH] * normalised(x, i, size - i, stats);
    }
    const vec mean = splat(centre_of(sum, size, args->rms));
    const vec mean_times_n = splat(sum_of(sum_times_n) / (float)size);
    for (int64_t i = 0; i < size; i += WIDTH)
        d[i / WIDTH] = ua_norm_derivative(d[i / WIDTH], normalised(x, i, size - i, stats),
                                          splat(stats.rstd), mean, mean_times_n);
}

static int64_t component_size(const ua_qk_norm_rope_args *args)
{
    return args->batch * args->tokens * PARTS * args->heads * args->head_size;
}

/* The head that starts at element `at`, in every component. */
INLINE void forward_head(const ua_qk_norm_rope_args *args, int64_t at, int part, const rotation *r)
{
    const int64_t size = args->head_size;
    const ua_array x = advanced(args->x, at);
    const row_stats stats = args->gain ? measure(x, size, args->eps, args->rms) : (row_stats){0, 1};
    for (int64_t i = 0; i < size; i += WIDTH) {
        vec y = normalised(x, i, size - i, stats);
        if (args->gain)
            y *= load(args->gain + part * size + i, size - i);
        if (args->bias)
            y += load(args->bias + part * size + i, size - i);
        put(args->y, at + i, rotated(r, i, y), size - i);
    }
    for (int component = 1; component <= args->tangents; component++) {
        vec d[VECTORS];
        at += component_size(args);
        for (int64_t i = 0; i < size; i += WIDTH)
            d[i / WIDTH] = get(args->x, at + i, size - i);
        if (args->gain)
            differentiate(args, x, stats, d);
        for (int64_t i = 0; i < size; i += WIDTH) {
            const vec gain = args->gain ? load(args->gain + part * size + i, size - i) : splat(1);
            put(args->y, at + i, rotated(r, i, d[i / WIDTH] * gain), size - i);
        }
    }
}

static void forward_rows(const void *job, ua_range rows, int thread)
{
    (void)thread;
    const ua_qk_norm_rope_args args = *(const ua_qk_norm_rope_args *)args_of(job);
    const int64_t width = args.heads * args.head_size;
    rotation r;
    for (int64_t row = rows.begin; row < rows.end; row++) {
        find_rotation(&args, row % args.tokens, 1, &r);
        int64_t at = row * PARTS * width;
        for (int part = Q; part <= K; part++)
            for (int64_t head = 0; head < args.heads; head++, at += args.head_size)
                forward_head(&args, at, part, &r);
        for (int component = 0; component <= args.tangents; component++) {
            copy_run(advanced(args.y, at), advanced(args.x, at), width);
            at += component_size(&args);
        }
    }
}

void ISA(ua_cpu_qk_norm_rope)(ua_device *device, const ua_qk_norm_rope_args *args)
{
    const int64_t cols = PARTS * args->heads * args->head_size;
    ua_cpu_run(device, args->batch * args->tokens, cols * (1 + args->tangents), forward_rows, args);
}

/* Adds this head's terms to `sums`, which holds d_gain and then d_bias. */
INLINE void backward_head(const ua_qk_norm_rope_args *args, int64_t at, int part,
                          const rotation *inverse, float *sums)
{
    const int64_t size = args->head_size;
    vec d[VECTORS];
    for (int64_t i = 0; i < size; i += WIDTH)
        d[i / WIDTH] = rotated(inverse, i, get(args->y, at + i, size - i));
    if (args->gain) {
        const ua_array x = advanced(args->x, at);
        const row_stats stats = measure(x, size, args->eps, args->rms);
        for (int64_t i = 0; i < size; i += WIDTH) {
            const int64_t channel = part * size + i;
            add_to(sums + channel, d[i / WIDTH] * normalised(x, i, size - i, stats), size - i);
            add_to(sums + 2 * size + channel, d[i / WIDTH], size - i);
            d[i / WIDTH] *= load(args->gain + channel, size - i);
        }
        differentiate(args, x, stats, d);
    }
    for (int64_t i = 0; i < size; i += WIDTH)
        put(args->dx, at + i, d[i / WIDTH], size - i);
}

static void backward_rows(const void *job, ua_range rows, int thread)
{
    const ua_qk_norm_rope_args args = *(const ua_qk_norm_rope_args *)args_of(job);
    const int64_t width = args.heads * args.head_size;
    rotation inverse;
    for (int64_t row = rows.begin; row < rows.end; row++) {
        find_rotation(&args, row % args.tokens, -1, &inverse);
        int64_t at = row * PARTS * width;
        for (int part = Q; part <= K; part++)
            for (int64_t head = 0; head < args.heads; head++, at += args.head_size)
                backward_head(&args, at, part, &inverse, scratch_of(job, thread));
        copy_run(advanced(args.dx, at), advanced(args.y, at), width);
    }
}

/* `to`, if it is wanted, becomes the sum of each thread's `count` floats from `first` on. */
static void add_up_threads(const ua_cpu *cpu, int64_t first, int64_t count, float *to)
{
    for (int64_t i = 0; to && i < count; i += WIDTH) {
        vec sum = splat(0);
        for (int thread = 0; thread < cpu->threads; thread++)
            sum += load(ua_cpu_scratch(cpu, thread) + first + i, count - i);
        store(to + i, sum, count - i);
    }
}

void ISA(ua_cpu_qk_norm_rope_grad)(ua_device *device, const ua_qk_norm_rope_args *args)
{
    const ua_cpu *cpu = ua_cpu_of(device);
    const int64_t gains = 2 * args->head_size, cols = PARTS * args->heads * args->head_size;
    for (int thread = 0; thread < cpu->threads; thread++)
        zero_run(floats(ua_cpu_scratch(cpu, thread)), 2 * gains);
    ua_cpu_run(device, args->batch * args->tokens, 2 * cols, backward_rows, args);
    add_up_threads(cpu, 0, gains, args->d_gain);
    add_up_threads(cpu, gains, gains, args->d_bias);
}
