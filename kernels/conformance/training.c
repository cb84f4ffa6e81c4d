/* The kernels of a training step: random, path, sum_squares and adamw. */
#include "kernels/conformance/case.h"

/* Element i of a stream, as philox.h describes it. A normal's angle reaches 2 pi, and its rounding
 * moves the draw in proportion to the radius. */
static ua_bounded draw(ua_draw_key key, ua_purpose purpose, bool sign, int64_t i)
{
    ua_random_block block = ua_draw_block(key, purpose, (uint32_t)(i / (sign ? 128 : 4)));
    if (sign)
        return exact(block.word[i / 32 % 4] >> i % 32 & 1 ? -1 : 1);
    const uint32_t *pair = block.word + (i & 2);
    double radius = sqrt(-2 * log((double)ua_uniform_from(pair[0])));
    double angle = 2 * M_PI * (double)ua_uniform_from(pair[1]);
    return (ua_bounded){radius * (i % 2 ? sin(angle) : cos(angle)), 8 * UA_F32_ERROR * radius};
}

static void check_random(ua_case *c)
{
    int64_t streams = ua_case_int(c, "streams", 1), batch = ua_case_int(c, "batch", 1);
    int64_t size = ua_case_int(c, "size", 1);
    bool signs = ua_case_has(c, "signs");
    ua_purpose purpose = signs ? UA_DRAW_PROBE : UA_DRAW_TRAIN_NOISE;
    ua_buffer *mean = ua_case_buffer(c, "mean", batch * size, UA_IN | UA_OPTIONAL);
    ua_buffer *variance = ua_case_buffer(c, "variance", batch * size, UA_IN | UA_OPTIONAL);
    ua_buffer *out = ua_case_buffer(c, "out", streams * batch * size, UA_OUT);
    for (int64_t i = 0; i < variance->count; i++)
        ua_buffer_set(variance, i, i % 5 == 4 ? 0 : fabs(variance->value[i]));

    ua_draw_key key = some_draw_key();
    for (int64_t j = 0; j < out->count; j++) {
        int64_t i = j % (batch * size);
        ua_draw_key row_key = key;
        row_key.sample += (uint32_t)(i / size);
        row_key.stream += (uint32_t)(j / size / batch);
        ua_bounded value = draw(row_key, purpose, signs, i % size);
        if (variance->data)
            value = multiply(square_root(at(variance, i)), value);
        expect(out, j, mean->data ? add(at(mean, i), value) : value);
    }
    const ua_draw_key *device_key = ua_case_struct(c, "key", &key, sizeof key);
    ua_case_run(c, &(ua_random_args){streams, batch, size, device_key, purpose, signs, mean->data,
                                     variance->data, out->data});
}

static const char *const random_cases[] = {
    "batch=3 size=1|2|3|4|31|65|128|131|1028 |signs",
    "streams=3 batch=2 size=36|133 |signs |mean |variance",
    "batch=300 size=2 |signs",
    "streams=2 size=20 |signs variance variance.nan=3",
    "batch=2 size=16 |signs mean variance each_misaligned",
    "streams=2 batch=3 size=20011 |signs variance thorough",
    NULL,
};

static void check_path(ua_case *c)
{
    int64_t batch = ua_case_int(c, "batch", 1), size = ua_case_int(c, "size", 1);
    ua_buffer *t = ua_case_buffer(c, "t", batch, UA_IN); /* any number will do */
    ua_buffer *x0 = ua_case_buffer(c, "x0", batch * size, UA_IN);
    ua_buffer *x1 = ua_case_buffer(c, "x1", batch * size, UA_IN);
    ua_buffer *x_t = ua_case_buffer(c, "x_t", batch * size, UA_OUT);
    ua_buffer *u_c = ua_case_buffer(c, "u_c", batch * size, UA_OUT);
    for (int64_t i = 0; i < batch * size; i++) {
        const ua_bounded time = at(t, i / size);
        expect(x_t, i,
               add(multiply(time, at(x1, i)), multiply(subtract(exact(1), time), at(x0, i))));
        expect(u_c, i, subtract(at(x1, i), at(x0, i)));
    }
    ua_case_run(c, &(ua_path_args){batch, size, t->data, x0->data, x1->data, x_t->data, u_c->data});
}

static const char *const path_cases[] = {
    "batch=1|5 size=1|2|15|16|65|784", "batch=300 size=2",
    "batch=2 size=9 x1.nan=4",         "batch=2 size=16 each_misaligned",
    "batch=37 size=3079 thorough",     NULL,
};

static void check_sum_squares(ua_case *c)
{
    ua_buffer *x = ua_case_buffer(c, "x", ua_case_int(c, "count", 1), UA_IN);
    ua_buffer *sum = ua_case_buffer(c, "sum", 1, UA_OUT);
    expect(sum, 0,
           rounded(exact(dot(x->value, x->value, x->count, 0).value), 1e-5)); /* as promised */
    ua_case_run(c, &(ua_sum_squares_args){x->count, x->data, sum->data});
}

static const char *const sum_squares_cases[] = {
    "count=1|7|16|65|1024|4099|20011",
    "count=100 x.nan=0|99",
    "count=100 x.infinity=50",
    /* Equal terms round the same way each time, so a plain f32 sum drifts. */
    "count=1000003 x.mean=0.3 x.std=0 thorough",
    "count=300007 thorough",
    NULL,
};

static ua_bounded blend(ua_bounded from, ua_bounded to, float share)
{
    return add(from, scaled((double)share, subtract(to, from)));
}

static void expect_unchanged(ua_buffer *buffer)
{
    for (int64_t i = 0; i < buffer->count; i++)
        expect(buffer, i, at(buffer, i));
}

typedef struct {
    ua_buffer *grad, *weights, *mean, *square, *ema;
} adamw_buffers;

/* Algorithm 2 of Loshchilov and Hutter, after PyTorch's clipping by the norm. */
static void expect_adamw(const ua_adamw_args *a, ua_adamw_step step, double norm,
                         const adamw_buffers *b)
{
    double clipped = a->clip > 0 ? fmin(1, (double)a->clip / (norm + 1e-6)) : 1;
    for (int64_t i = 0; i < a->count; i++) {
        ua_bounded g = multiply(rounded(exact(clipped), 2 * UA_F32_ERROR), at(b->grad, i));
        ua_bounded m = blend(at(b->mean, i), g, 1 - a->beta1);
        ua_bounded v = blend(at(b->square, i), square(g), 1 - a->beta2);
        ua_bounded spread =
            add(square_root(scaled((double)step.square_correction, v)), exact((double)a->eps));
        ua_bounded direction = add(divide(scaled((double)step.mean_correction, m), spread),
                                   scaled((double)a->weight_decay, at(b->weights, i)));
        ua_bounded weight = subtract(at(b->weights, i), scaled((double)step.rate, direction));
        expect(b->mean, i, m);
        expect(b->square, i, v);
        expect(b->weights, i, weight);
        expect(b->ema, i, blend(at(b->ema, i), weight, step.ema_share));
    }
}

static void check_adamw(ua_case *c)
{
    int64_t count = ua_case_int(c, "count", 1);
    adamw_buffers b;
    b.grad = ua_case_buffer(c, "grad", count, UA_IN);
    b.weights = ua_case_buffer(c, "weights", count, UA_IN | UA_OUT);
    b.mean = ua_case_buffer(c, "mean", count, UA_IN | UA_OUT);
    b.square = ua_case_buffer(c, "square", count, UA_IN | UA_OUT);
    b.ema = ua_case_buffer(c, "ema", count, UA_IN | UA_OUT | UA_OPTIONAL);
    for (int64_t i = 0; i < count; i++)
        ua_buffer_set(b.square, i, b.square->value[i] * b.square->value[i]);
    double steps = ua_case_real(c, "step", 7);
    float norm_squared = ua_case_has(c, "nan_norm")        ? NAN
                         : ua_case_has(c, "infinite_norm") ? INFINITY
                                                           : 9;
    ua_adamw_step step = {0.05F, (float)(1 / (1 - pow(0.9, steps))),
                          (float)(1 / (1 - pow(0.99, steps))), 0.2F};
    ua_adamw_args args = {
        .count = count,
        .beta1 = 0.9F,
        .beta2 = 0.99F,
        .eps = (float)ua_case_real(c, "eps", 1e-8),
        .weight_decay = (float)ua_case_real(c, "decay", 0),
        .clip = (float)ua_case_real(c, "clip", 0),
        .grad = b.grad->data,
        .weights = b.weights->data,
        .mean = b.mean->data,
        .square = b.square->data,
        .ema = b.ema->data,
    };
    args.step = ua_case_struct(c, "schedule", &step, sizeof step);
    args.grad_norm_squared = ua_case_scalar(c, "grad_norm_squared", norm_squared);

    if (isfinite(norm_squared)) {
        expect_adamw(&args, step, sqrt((double)norm_squared), &b);
    } else {
        expect_unchanged(b.weights);
        expect_unchanged(b.mean);
        expect_unchanged(b.square);
        expect_unchanged(b.ema);
    }
    ua_case_run(c, &args);
}

static const char *const adamw_cases[] = {
    "count=1|7|16|67|2052 |ema decay=0.1 clip=1",
    "count=35 ema clip=0|100 decay=0|0.1 eps=1e-8|0.1",
    "count=35 step=1 mean.std=0 square.std=0 grad.std=0|1e-8|1",
    "count=35 |ema clip=0|1 nan_norm|infinite_norm",
    "count=16 ema each_misaligned",
    "count=100003 ema decay=0.1 clip=1 thorough",
    NULL,
};

UA_GROUP(random, check_random, random_cases);
UA_GROUP(path, check_path, path_cases);
UA_GROUP(sum_squares, check_sum_squares, sum_squares_cases);
UA_GROUP(adamw, check_adamw, adamw_cases);
