/* Pooling, with the words of a convolution's geometry, and the spatial softmax. */
#include "kernels/conformance/case.h"

typedef struct {
    ua_conv_geometry g;
    ua_pooling_kind kind;
    int components;
    ua_buffer *x, *y, *chosen;
    ua_bounded_sum *dx; /* for the gradient */
} pooling_reference;

/* The element of x's primal under this tap of the window of y's element; -1 in the padding. */
static int64_t source_of(const ua_conv_geometry *g, int64_t element, int tap)
{
    int64_t pixel = element / g->in_channels, image = pixel / g->out_width / g->out_height;
    int64_t row = pixel / g->out_width % g->out_height * g->stride - g->pad_top;
    int64_t col = pixel % g->out_width * g->stride - g->pad_left;
    row += tap / g->kernel_width;
    col += tap % g->kernel_width;
    if (row < 0 || row >= g->in_height || col < 0 || col >= g->in_width)
        return -1;
    return ((image * g->in_height + row) * g->in_width + col) * g->in_channels +
           element % g->in_channels;
}

/* For the gradient there is no x to look at, so the draws in `draws` stand in for it. */
static void expect_maximum(const pooling_reference *r, const double *draws, int64_t element)
{
    int best = -1;
    bool poisoned = false;
    for (int tap = 0; tap < r->g.kernel_height * r->g.kernel_width; tap++) {
        int64_t from = source_of(&r->g, element, tap);
        if (from >= 0 && (best < 0 || draws[from] > draws[source_of(&r->g, element, best)]))
            best = tap;
        poisoned = poisoned || (from >= 0 && isnan(draws[from]));
    }
    int64_t from = source_of(&r->g, element, best);
    if (r->dx) {
        ua_buffer_set(r->chosen, element, best);
        accumulate(&r->dx[from], at(r->y, element));
        return;
    }
    expect(r->chosen, element, exact(best));
    for (int component = 0; component < r->components; component++) {
        double value =
            poisoned ? (double)NAN : draws[component * r->x->count / r->components + from];
        expect(r->y, component * r->y->count / r->components + element,
               exact(ua_round_to(r->y->type, value)));
    }
}

static void expect_mean(const pooling_reference *r, int64_t element)
{
    const int taps = r->g.kernel_height * r->g.kernel_width;
    ua_bounded_sum sum = {0};
    for (int tap = 0; tap < taps; tap++)
        if (source_of(&r->g, element, tap) >= 0)
            accumulate(&sum, at(r->x, source_of(&r->g, element, tap)));
    double weight = 1.0 / (double)(r->kind == UA_POOLING_MEAN ? sum.terms : taps);
    expect(r->y, element, scaled(weight, total(sum)));
    for (int tap = 0; r->dx && tap < taps; tap++)
        if (source_of(&r->g, element, tap) >= 0)
            accumulate(&r->dx[source_of(&r->g, element, tap)], scaled(weight, at(r->y, element)));
}

static void check_pooling(ua_case *c)
{
    static const char *const kinds[] = {"max", "mean", "padded", NULL};
    const bool grad = c->group == &ua_pooling_grad_group;
    pooling_reference r = {ua_case_geometry(c), (ua_pooling_kind)ua_case_choice(c, "kind", kinds),
                           .components = 1 + (int)ua_case_int(c, "tangents", 0)};
    const bool max = r.kind == UA_POOLING_MAX;
    r.g.out_channels = r.g.in_channels;
    const int64_t planes = r.g.batch * r.g.in_channels;
    const int64_t outputs = planes * r.g.out_height * r.g.out_width;
    r.x = ua_case_buffer(c, "x", r.components * planes * r.g.in_height * r.g.in_width,
                         (grad ? UA_OUT : UA_IN) | UA_ARRAY);
    r.y = ua_case_buffer(c, "y", r.components * outputs, (grad ? UA_IN : UA_OUT) | UA_ARRAY);
    r.chosen = ua_case_buffer(c, "chosen", outputs,
                              (grad ? UA_IN : UA_OUT | UA_OPTIONAL) | present_if(max));
    r.dx = grad ? UA_CASE_NEW(c, ua_bounded_sum, r.x->count) : NULL;
    double *draws = grad ? UA_CASE_NEW(c, double, r.x->count) : r.x->value;
    for (int64_t i = 0; grad && i < r.x->count; i++)
        draws[i] = ua_case_normal(c);
    if (ua_case_has(c, "ties")) /* as after a ReLU */
        for (int64_t i = 0; i < r.x->count / r.components; i++)
            ua_buffer_set(r.x, i, fmax(round(draws[i]) - 1, 0));

    for (int64_t i = 0; i < (max ? outputs : r.y->count); i++)
        max ? expect_maximum(&r, draws, i) : expect_mean(&r, i);
    for (int64_t i = 0; grad && i < r.x->count; i++)
        expect(r.x, i, total(r.dx[i]));
    ua_case_run(c, &(ua_pooling_args){r.g, r.kind, r.components - 1, as_array(r.x), as_array(r.y),
                                      r.chosen->data});
}

/* With and without padding; then the whole image, and windows that leave pixels unread. */
#define EACH_WINDOW                                                                                \
    "kind=max|mean|padded image=2,5,6 channels=3|16 stride=1|2 pad=1,1,1,1|0,0,0,0",               \
        "kind=max|mean image=1,4,3 channels=19 x=f32|bf16 y=f32|bf16",                             \
        "kind=max|mean image=3,4,5 channels=1|9 kernel=4,5 pad=0,0,0,0",                           \
        "kind=max|mean image=1,8,7 channels=5 kernel=2,2 stride=3 pad=0,0,0,0",                    \
        "kind=max|mean|padded image=3,35,33 channels=67 stride=2 thorough"

static const char *const pooling_cases[] = {
    EACH_WINDOW,
    "kind=max image=2,5,4 channels=9 stride=2 tangents=0|2 chosen |ties",
    "kind=max image=2,5,4 channels=9 x.mean=-9",
    "kind=mean|padded image=2,5,4 channels=9 stride=2 tangents=2",
    "kind=max|mean image=1,5,4 channels=3 x.nan=0|28",
    NULL,
};

static const char *const pooling_grad_cases[] = {EACH_WINDOW, NULL};

typedef struct {
    int64_t height, width, channels;
    int components;
    ua_buffer *x, *y, *dx;
    ua_bounded *shares; /* [pixels] */
} keypoints_reference;

static ua_bounded position_of(const keypoints_reference *r, int64_t pixel, int axis)
{
    int64_t index = axis ? pixel / r->width : pixel % r->width, size = axis ? r->height : r->width;
    return rounded(exact(-1 + 2 * (double)index / (double)ua_imax(size - 1, 1)), UA_F32_ERROR);
}

static void find_shares(const keypoints_reference *r, int64_t first)
{
    const int64_t pixels = r->height * r->width;
    double largest = -(double)INFINITY;
    for (int64_t p = 0; p < pixels; p++)
        largest = fmax(largest, at(r->x, first + p * r->channels).value);
    ua_bounded_sum sum = {0};
    for (int64_t p = 0; p < pixels; p++) {
        double exponent = at(r->x, first + p * r->channels).value - largest;
        r->shares[p] = exponential(rounded(exact(exponent), UA_F32_ERROR));
        r->shares[p].error += 1e-36; /* it may underflow */
        accumulate(&sum, r->shares[p]);
    }
    for (int64_t p = 0; p < pixels; p++)
        r->shares[p] = divide(r->shares[p], total(sum));
}

/* `point` counts the channels of all images. */
static void expect_keypoint(const keypoints_reference *r, int64_t point)
{
    const int64_t pixels = r->height * r->width;
    const int64_t first = point / r->channels * pixels * r->channels + point % r->channels;
    find_shares(r, first);
    ua_bounded mean[2];
    for (int axis = 0; axis < 2; axis++) {
        ua_bounded_sum sum = {0};
        for (int64_t p = 0; p < pixels; p++)
            accumulate(&sum, multiply(r->shares[p], position_of(r, p, axis)));
        expect(r->y, 2 * point + axis, mean[axis] = total(sum));
    }
    for (int component = 0; component < r->components; component++) {
        ua_bounded_sum tangent[2] = {0};
        for (int64_t p = 0; p < pixels; p++) {
            const int64_t element = first + p * r->channels;
            ua_bounded dx = exact(0),
                       direction = at(r->x, component * r->x->count / r->components + element);
            for (int axis = 0; axis < 2; axis++) {
                ua_bounded slope =
                    multiply(r->shares[p], subtract(position_of(r, p, axis), mean[axis]));
                accumulate(&tangent[axis], multiply(slope, direction));
                dx = add(dx, multiply(slope, at(r->y, 2 * point + axis)));
            }
            expect(r->dx, element, dx);
        }
        for (int axis = 0; component > 0 && axis < 2; axis++)
            expect(r->y, component * r->y->count / r->components + 2 * point + axis,
                   total(tangent[axis]));
    }
}

/* Words: shape=batch,height,width,channels. */
static void check_keypoints(ua_case *c)
{
    const bool grad = c->group == &ua_keypoints_grad_group;
    int64_t shape[4] = {1, 1, 1, 1};
    ua_case_list(c, "shape", shape, 4);
    const int64_t points = shape[0] * shape[3], pixels = shape[1] * shape[2];
    keypoints_reference r = {shape[1], shape[2], shape[3],
                             .components = 1 + (int)ua_case_int(c, "tangents", 0)};
    r.x = ua_case_buffer(c, "x", r.components * points * pixels, UA_IN);
    r.y = ua_case_buffer(c, "y", r.components * points * 2, grad ? UA_IN : UA_OUT);
    r.dx = ua_case_buffer(c, "dx", points * pixels, UA_OUT | present_if(grad));
    r.shares = UA_CASE_NEW(c, ua_bounded, pixels);
    for (int64_t point = 0; point < points; point++)
        expect_keypoint(&r, point);
    ua_case_run(c, &(ua_keypoints_args){shape[0], shape[1], shape[2], shape[3], r.components - 1,
                                        r.x->data, r.y->data, r.dx->data});
}

static const char *const keypoints_cases[] = {
    "shape=1,1,1,1|2,3,3,32|3,1,7,5|2,5,4,19 tangents=0|2",
    "shape=2,3,4,9 x.mean=-300|300 x.std=1|50 tangents=1",
    "shape=2,3,4,9 x.nan=0|40",
    "shape=67,13,11,35 tangents=1 thorough",
    NULL,
};

static const char *const keypoints_grad_cases[] = {
    "shape=1,1,1,1|2,3,3,32|3,1,7,5|2,5,4,19",
    "shape=2,3,4,9 x.mean=-300|300 x.std=1|50",
    "shape=2,3,4,9 x.nan=40",
    "shape=67,13,11,35 thorough",
    NULL,
};

UA_GROUP(pooling, check_pooling, pooling_cases);
UA_GROUP(pooling_grad, check_pooling, pooling_grad_cases);
UA_GROUP(keypoints, check_keypoints, keypoints_cases);
UA_GROUP(keypoints_grad, check_keypoints, keypoints_grad_cases);
