/* QK-norm and RoPE. Words: shape=batch,tokens,heads,head_size; rms; grid_width=, prefix=; and the
 * optional buffers gain, bias, d_gain and d_bias. */
#include "kernels/conformance/norm_set.h"

enum { Q, K, V, PARTS };

typedef struct {
    ua_qk_norm_rope_args args;
    int64_t count; /* of one component */
    ua_buffer *x, *y, *gain, *bias, *dx;
    ua_bounded_sum *gain_sums, *bias_sums;
    ua_norm_set set;
} qk_case;

/* Turns a head of this token: forwards, or with a direction of -1 back. */
static void rotate(const ua_qk_norm_rope_args *args, int64_t token, double direction,
                   ua_bounded *head)
{
    if (args->grid_width == 0 || token < args->prefix)
        return;
    const int64_t place = token - args->prefix, half = args->head_size / 4;
    const int64_t positions[] = {place / args->grid_width, place % args->grid_width};
    for (int64_t point = 0; point < 2 * half; point++) {
        const double exponent = -log(1e4) * (double)(point % half) / (double)half;
        const ua_bounded frequency = exponential(rounded(exact(exponent), UA_F32_ERROR));
        const int64_t position = positions[point / half];
        const ua_bounded angle = scaled(direction * (double)position, frequency);
        const double error = angle.error + 2 * UA_F32_ERROR; /* no slope passes 1 */
        const ua_bounded cosine = {cos(angle.value), error}, sine = {sin(angle.value), error};
        const ua_bounded a = head[2 * point], b = head[2 * point + 1];
        head[2 * point] = subtract(multiply(a, cosine), multiply(b, sine));
        head[2 * point + 1] = add(multiply(a, sine), multiply(b, cosine));
    }
}

/* The head starts at element `first`, and its gain and bias at `channel`. */
typedef struct {
    int64_t first, channel, token;
} head_place;

static void expect_forward(ua_case *c, qk_case *a, head_place head)
{
    ua_norm_set *set = &a->set;
    for (int component = 0; component <= a->args.tangents; component++) {
        const int64_t first = component * a->count + head.first;
        for (int64_t i = 0; i < set->count; i++)
            set->d[i] = at(a->x, first + i);
        if (a->gain->data && component > 0)
            ua_norm_set_differentiate(c, set);
        for (int64_t i = 0; i < set->count && a->gain->data; i++) {
            const ua_bounded gain = at(a->gain, head.channel + i);
            set->d[i] = component > 0
                            ? multiply(set->d[i], gain)
                            : add(multiply(set->n[i], gain), at(a->bias, head.channel + i));
        }
        rotate(&a->args, head.token, 1, set->d);
        for (int64_t i = 0; i < set->count; i++)
            expect(a->y, first + i, set->d[i]);
    }
}

static void expect_backward(ua_case *c, qk_case *a, head_place head)
{
    ua_norm_set *set = &a->set;
    for (int64_t i = 0; i < set->count; i++)
        set->d[i] = at(a->y, head.first + i);
    rotate(&a->args, head.token, -1, set->d);
    if (a->gain->data) {
        for (int64_t i = 0; i < set->count; i++) {
            accumulate(&a->gain_sums[head.channel + i], multiply(set->d[i], set->n[i]));
            accumulate(&a->bias_sums[head.channel + i], set->d[i]);
            set->d[i] = multiply(set->d[i], at(a->gain, head.channel + i));
        }
        ua_norm_set_differentiate(c, set);
    }
    for (int64_t i = 0; i < set->count; i++)
        expect(a->dx, head.first + i, set->d[i]);
}

static void expect_heads(ua_case *c, qk_case *a, bool grad)
{
    const int64_t size = a->args.head_size, width = a->args.heads * size;
    for (int64_t i = 0; i < a->y->count; i++)
        if (i / width % PARTS == V)
            expect(grad ? a->dx : a->y, i, at(grad ? a->y : a->x, i));
    for (int64_t first = 0; first < a->count; first += size) {
        const int64_t part = first / width % PARTS;
        if (part == V)
            continue;
        for (int64_t i = 0; i < size; i++)
            a->set.x[i] = at(a->x, first + i).value;
        ua_norm_set_normalise(&a->set);
        const head_place head = {first, part * size, first / width / PARTS % a->args.tokens};
        (grad ? expect_backward : expect_forward)(c, a, head);
    }
}

static void check_qk_norm_rope(ua_case *c)
{
    const bool grad = c->group == &ua_qk_norm_rope_grad_group;
    int64_t shape[4] = {1, 1, 1, 4};
    ua_case_list(c, "shape", shape, 4);
    qk_case a = {{shape[0], shape[1], shape[2], shape[3], .eps = 1e-6F},
                 .count = shape[0] * shape[1] * PARTS * shape[2] * shape[3]};
    ua_qk_norm_rope_args *args = &a.args;
    args->tangents = (int)ua_case_int(c, "tangents", 0);
    args->rms = ua_case_has(c, "rms");
    args->grid_width = ua_case_int(c, "grid_width", 0);
    args->prefix = ua_case_int(c, "prefix", 0);

    const int64_t count = (1 + args->tangents) * a.count, gains = 2 * args->head_size;
    a.gain = ua_case_buffer(c, "gain", gains, UA_IN | UA_OPTIONAL);
    a.bias = ua_case_buffer(c, "bias", gains, UA_IN | UA_OPTIONAL);
    a.x = ua_case_buffer(c, "x", count, UA_IN | UA_ARRAY | present_if(!grad || a.gain->data));
    a.y = ua_case_buffer(c, "y", count, (grad ? UA_IN : UA_OUT) | UA_ARRAY);
    a.dx = ua_case_buffer(c, "dx", count, UA_OUT | UA_ARRAY | present_if(grad));
    ua_buffer *d_gain = ua_case_buffer(c, "d_gain", gains, UA_OUT | UA_OPTIONAL);
    ua_buffer *d_bias = ua_case_buffer(c, "d_bias", gains, UA_OUT | UA_OPTIONAL);
    args->x = as_array(a.x), args->y = as_array(a.y), args->dx = as_array(a.dx);
    args->gain = a.gain->data, args->bias = a.bias->data;
    args->d_gain = d_gain->data, args->d_bias = d_bias->data;

    a.gain_sums = UA_CASE_NEW(c, ua_bounded_sum, gains);
    a.bias_sums = UA_CASE_NEW(c, ua_bounded_sum, gains);
    a.set = ua_case_norm_set(c, args->head_size, args->eps, args->rms);
    expect_heads(c, &a, grad);
    for (int64_t i = 0; i < gains; i++) {
        expect(d_gain, i, total(a.gain_sums[i]));
        expect(d_bias, i, total(a.bias_sums[i]));
    }
    ua_case_run(c, args);
}

static const char *const cases[] = {
    "shape=2,6,3,4|2,6,1,20|1,6,2,64|1,6,2,72|1,3,1,256 f32|bf16 grid_width=3 tangents=1",
    "shape=2,7,3,4|1,7,2,72|1,4,1,252 f32|bf16 gain rms grid_width=2 prefix=3 tangents=2",
    "shape=2,3,2,1|2,3,3,7|1,3,2,80 gain rms|bias x.mean=2 tangents=1",
    "shape=1,5,2,12|1,5,2,24 x=f32|bf16 y=f32|bf16 gain bias grid_width=2 prefix=1",
    "shape=1,2,2,12 gain rms x.std=0|1e-3|1e4 tangents=1",
    "shape=1,4,2,8 gain rms grid_width=2 x.nan=51|83|245 tangents=1",
    "shape=1,2,2,16 f32|bf16 gain bias grid_width=2 each_misaligned",
    "shape=1,200,1,8 grid_width=1|200",
    "shape=3,288,5,64|3,288,5,20 bf16 gain rms grid_width=16 prefix=32 tangents=1 thorough",
    NULL,
};

static const char *const grad_cases[] = {
    "shape=2,6,3,4|2,6,1,20|1,6,2,64|1,6,2,72|1,3,1,256 f32|bf16 grid_width=3",
    "shape=2,7,3,4|1,7,2,72|1,4,1,252 f32|bf16 gain rms grid_width=2 prefix=3 d_gain",
    "shape=2,3,2,1|2,3,3,7|1,3,2,80 gain |rms x.mean=2 d_gain d_bias",
    "shape=1,5,2,12|1,5,2,24 x=bf16 y=f32|bf16 dx=f32|bf16 gain grid_width=2 prefix=1",
    "shape=1,4,2,8 gain rms grid_width=2 y.nan=51|83 d_gain",
    "shape=1,2,2,16 f32|bf16 gain grid_width=2 d_gain d_bias each_misaligned",
    "shape=2,35,1,72 gain grid_width=5 d_gain d_bias",
    "shape=3,288,5,64|3,288,5,20 gain rms grid_width=16 prefix=32 d_gain thorough",
    NULL,
};

UA_GROUP(qk_norm_rope, check_qk_norm_rope, cases);
UA_GROUP(qk_norm_rope_grad, check_qk_norm_rope, grad_cases);
