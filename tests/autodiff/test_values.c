/* Each op computes what ops.h says, element by element, in double. The conformance suite has the
 * kernels; this is about how ops hand them their operands, which a derivative test cannot see. */
#include "tests/autodiff/cases.h"

static const double ROUNDING = 5e-6;

typedef struct {
    const int64_t *dim; /* x's */
    const int *n;       /* the case's options */
    const float *x, *param[4];
} operands;

static double at(const float *values, int64_t index)
{
    return values ? (double)values[index] : 0;
}

static double silu(double x)
{
    return x / (1 + exp(-x));
}

/* Each of these gives element i of the result of the cases that name it below. */

static double linear_at(const operands *o, int64_t i)
{
    const int64_t in = o->dim[2], out = o->n[0];
    double sum = at(o->param[1], i % out);
    for (int64_t k = 0; k < in; k++)
        sum += at(o->x, i / out * in + k) * at(o->param[0], i % out * in + k);
    return sum;
}

static double conv_at(const operands *o, int64_t i)
{
    const int *n = o->n, out = n[0], high = n[2], wide = n[3], stride = n[4];
    const int64_t height = o->dim[1], width = o->dim[2], in = o->dim[3], pixel = i / out;
    const int64_t rows = (height + n[5] + n[7] - high) / stride + 1;
    const int64_t cols = (width + n[6] + n[8] - wide) / stride + 1;
    double sum = at(o->param[1], i % out);
    for (int64_t k = 0; k < in * high * wide; k++) {
        const int64_t row = pixel / cols % rows * stride - n[5] + k / wide % high;
        const int64_t col = pixel % cols * stride - n[6] + k % wide;
        const int64_t source = (pixel / cols / rows * height + row) * width + col;
        if (row >= 0 && row < height && col >= 0 && col < width)
            sum += at(o->x, source * in + k / wide / high) *
                   at(o->param[0], i % out * in * high * wide + k);
    }
    return sum;
}

/* Place p of the series reaches place p stride + tap - padding, with weights [in, out, tap]. */
static double transposed_series_at(const operands *o, int64_t i)
{
    const int out = o->n[0], taps = o->n[3], stride = o->n[4], pad = o->n[5];
    const int64_t length = o->dim[1], in = o->dim[2];
    const int64_t written = (length - 1) * stride + taps - 2 * pad, sample = i / out / written;
    double sum = at(o->param[1], i % out);
    for (int64_t k = 0; k < length * in; k++) {
        const int64_t tap = i / out % written + pad - k / in * stride;
        if (tap >= 0 && tap < taps)
            sum += at(o->x, sample * length * in + k) *
                   at(o->param[0], (k % in * out + i % out) * taps + tap);
    }
    return sum;
}

static double film_at(const operands *o, int64_t i)
{
    const int64_t cols = o->dim[2], own = i / cols / o->dim[1] * cols + i % cols;
    return at(o->param[0], own) * at(o->x, i) + at(o->param[1], own);
}

static double slice_at(const operands *o, int64_t i)
{
    return at(o->x, i / o->n[2] * o->dim[1] + o->n[1] + i % o->n[2]);
}

/* For a stride of 1, with windows of 3 that are centred on each pixel. */
static double mean_pooling_at(const operands *o, int64_t i)
{
    const int64_t height = o->dim[1], width = o->dim[2], channels = o->dim[3];
    const int64_t row = i / channels / width % height, col = i / channels % width;
    double sum = 0, count = 0;
    for (int64_t y = ua_imax(row - 1, 0); y < ua_imin(row + 2, height); y++)
        for (int64_t x = ua_imax(col - 1, 0); x < ua_imin(col + 2, width); x++, count++)
            sum += at(o->x, i + ((y - row) * width + x - col) * channels);
    return sum / count;
}

static double keypoints_at(const operands *o, int64_t i)
{
    const int64_t height = o->dim[1], width = o->dim[2], channels = o->dim[3], point = i / 2;
    double sum = 0, total = 0;
    for (int64_t p = 0; p < height * width; p++) {
        const int64_t pixel = point / channels * height * width + p;
        const int64_t place = i % 2 ? p / width : p % width, last = (i % 2 ? height : width) - 1;
        const double weight = exp(at(o->x, pixel * channels + point % channels));
        sum += weight * (2 * (double)place / (double)last - 1);
        total += weight;
    }
    return sum / total;
}

static double attention_at(const operands *o, int64_t i)
{
    const int64_t tokens = o->dim[1], width = o->dim[2] / 3, size = width / o->n[0];
    const int64_t token = i / width, head = i % width / size * size;
    double sum = 0, total = 0;
    for (int64_t other = token - token % tokens; other / tokens == token / tokens; other++) {
        double score = 0;
        for (int64_t k = head; k < head + size; k++)
            score += at(o->x, 3 * token * width + k) * at(o->x, (3 * other + 1) * width + k);
        total += exp(score / sqrt((double)size));
        sum += exp(score / sqrt((double)size)) * at(o->x, (3 * other + 2) * width + i % width);
    }
    return sum / total;
}

/* x[i] among `rows` rows and `cols` columns of x [B, T, C]. */
static double normalised(const operands *o, int64_t i, int64_t rows, int64_t cols)
{
    const int64_t width = o->dim[2],
                  corner = i / width / rows * rows * width + i % width / cols * cols;
    double mean = 0, square = 0;
    for (int64_t k = 0; k < rows * cols; k++) {
        const double x = at(o->x, corner + k / cols * width + k % cols);
        mean += x / (double)(rows * cols);
        square += x * x / (double)(rows * cols);
    }
    return (at(o->x, i) - mean) / sqrt(square - mean * mean + (double)EPS);
}

/* Of an operand [B, C] beside x [B, T, C]. */
static int64_t by_sample(const operands *o, int64_t i)
{
    return i / o->dim[2] / o->dim[1] * o->dim[2] + i % o->dim[2];
}

static double layer_norm_at(const operands *o, int64_t i)
{
    const int64_t own = by_sample(o, i);
    return normalised(o, i, 1, o->dim[2]) * (1 + at(o->param[0], own)) + at(o->param[1], own);
}

static double group_norm_at(const operands *o, int64_t i)
{
    const int64_t own = by_sample(o, i), channel = i % o->dim[2];
    double y = normalised(o, i, o->dim[1], o->dim[2] / o->n[0]);
    y = y * at(o->param[0], channel) + at(o->param[1], channel);
    return silu(y * (1 + at(o->param[2], own)) + at(o->param[3], own));
}

static double gelu_at(const operands *o, int64_t i)
{
    const double x = at(o->x, i);
    return x / 2 * (1 + tanh(sqrt(2 / M_PI) * (x + 0.044715 * x * x * x)));
}

static double affine_at(const operands *o, int64_t i)
{
    return -1.7 * at(o->x, i) + 0.4;
}

static double add_at(const operands *o, int64_t i)
{
    return at(o->x, i) + at(o->param[0], i % (o->dim[1] * o->dim[2]));
}

static double gate_at(const operands *o, int64_t i)
{
    return at(o->x, i) * at(o->param[0], by_sample(o, i));
}

static double multiply_at(const operands *o, int64_t i)
{
    return at(o->x, i) * at(o->param[0], i);
}

static double dropout_at(const operands *o, int64_t i)
{
    const uint32_t size = (uint32_t)(o->dim[1] * o->dim[2]), k = (uint32_t)i % size;
    ua_draw_key key = DROPOUT_KEY;
    key.sample += (uint32_t)i / size;
    key.stream = 2;
    const uint32_t word = ua_draw_block(key, UA_DRAW_DROPOUT, k / 8).word[k / 2 % 4];
    const double rate = round(o->n[0] / 100.0 * 65536) / 65536;
    return (word >> k % 2 * 16 & 0xffff) >= rate * 65536 ? at(o->x, i) / (1 - rate) : 0;
}

static double downsample_at(const operands *o, int64_t i)
{
    const int64_t c = o->dim[3], line = o->dim[2] * c;
    const int64_t corner = i / (line / 2) * 2 * line + i % (line / 2) / c * 2 * c + i % c;
    const float *x = o->x + corner;
    return (at(x, 0) + at(x, c) + at(x, line) + at(x, line + c)) / 4;
}

static double upsample_at(const operands *o, int64_t i)
{
    const int64_t c = o->dim[3], line = o->dim[2] * c;
    return at(o->x, i / (4 * line) * line + i % (2 * line) / (2 * c) * c + i % c);
}

static double sinusoids_at(const operands *o, int64_t i)
{
    const int64_t count = o->n[0];
    const double angle = at(o->x, i / (2 * count)) * 2 * pow(0.8, (double)(i % count));
    return i / count % 2 != o->n[1] ? sin(angle) : cos(angle);
}

static double embed_at(const operands *o, int64_t i)
{
    const int64_t cols = o->dim[1];
    return at(o->x, i) + at(o->param[0], (i / cols % 2 ? 3 : 1) * cols + i % cols);
}

static double permute_at(const operands *o, int64_t i)
{
    static const int64_t size[] = {2, 3, 2, 2, 3, 2}, stride[] = {72, 24, 12, 6, 2, 1};
    int64_t source = 0;
    for (int place = 5; place >= 0; i /= size[o->n[place--]])
        source += i % size[o->n[place]] * stride[o->n[place]];
    return at(o->x, source);
}

static double reshape_at(const operands *o, int64_t i)
{
    return at(o->x, i);
}

static double repeat_rows_at(const operands *o, int64_t i)
{
    return at(o->x, i / o->dim[1] / o->n[1] * o->dim[1] + i % o->dim[1]);
}

static double concat_at(const operands *o, int64_t i)
{
    const int64_t own = o->dim[1] * o->dim[2], other = own + 2 * o->dim[2];
    const int64_t sample = i / (2 * own + other), k = i % (2 * own + other) - own;
    return k >= 0 && k < other ? at(o->param[0], sample * other + k)
                               : at(o->x, sample * own + (k < 0 ? k + own : k - other));
}

static double split_at(const operands *o, int64_t i)
{
    const int64_t whole = o->dim[1] * o->dim[2], piece = whole / o->n[1];
    const float *x = o->x + i / piece * whole + i % piece;
    return at(x, 0) + silu(at(x, whole - piece));
}

static double guide_at(const operands *o, int64_t i)
{
    return 2.5 * at(o->x, i) - 1.5 * at(o->x, i + o->dim[0] / 2 * o->dim[1] * o->dim[2]);
}

typedef struct {
    const char *name;
    double (*element)(const operands *o, int64_t i);
    int64_t count;
} reference;

static const reference references[] = {
    {"linear", linear_at, 3 * 5 * 19},
    {"linear_of_patches", linear_at, 2 * 7 * 5},
    {"conv_3x3", conv_at, 2 * 5 * 7 * 9},
    {"conv_1x1_without_bias", conv_at, 3 * 2 * 5},
    {"conv_strided", conv_at, 2 * 4 * 3 * 3},
    {"conv_padded_after", conv_at, 2 * 3 * 2 * 3},
    {"conv_with_unread_pixels", conv_at, 3 * 2 * 3},
    {"attention", attention_at, 2 * 7 * 15},
    {"layer_norm_by_sample", layer_norm_at, 3 * 5 * 9},
    {"group_norm_by_sample", group_norm_at, 3 * 7 * 10},
    {"gelu", gelu_at, 37},
    {"affine", affine_at, 3 * 7},
    {"add_repeated", add_at, 3 * 5 * 7},
    {"gate_by_sample", gate_at, 3 * 5 * 9},
    {"multiply", multiply_at, 3 * 5 * 9},
    {"dropout", dropout_at, 3 * 5 * 7},
    {"downsample", downsample_at, 3 * 1 * 3 * 5},
    {"upsample", upsample_at, 2 * 6 * 2 * 9},
    {"conv_transposed_series", transposed_series_at, 3 * 8 * 7},
    {"film", film_at, 3 * 5 * 9},
    {"slice_the_middle", slice_at, 3 * 6},
    {"mean_pooling", mean_pooling_at, 2 * 4 * 5 * 9},
    {"keypoints", keypoints_at, 2 * 9 * 2},
    {"sinusoids_of_times", sinusoids_at, 5 * 18},
    {"sinusoids_of_points", sinusoids_at, 3 * 2 * 10},
    {"embed", embed_at, 5 * 9},
    {"permute_the_batch_too", permute_at, 2 * 6 * 12},
    {"reshape", reshape_at, 21 * 5},
    {"repeat_rows_by_sample", repeat_rows_at, 3 * 5 * 7},
    {"concat_tokens", concat_at, 3 * 8 * 5},
    {"split_tokens", split_at, 2 * 3 * 5},
    {"guide", guide_at, 3 * 2 * 5},
};

static void matches_its_definition(void **state)
{
    const reference *expected = *state;
    const graph_case *c = cases;
    while (strcmp(c->name, expected->name) != 0)
        require(++c < cases + UA_COUNT(cases), "no case is called %s", expected->name);
    rig *r = rig_create((rig_options){0}, build_experiment, &(experiment){.of = c});
    rig_run(r);
    operands o = {c->x, c->n, .x = r->feed[0].values};
    for (int i = 0; i < r->params.count; i++)
        o.param[i] = weights_values(r, i);
    rig_destroy(r);
    assert_int_equal(r->result[0].count, expected->count);
    for (int64_t i = 0; i < expected->count; i++)
        assert_near(r->result[0].values[i], expected->element(&o, i), ROUNDING);
}

int main(void)
{
    struct CMUnitTest tests[UA_COUNT(references)];
    for (int i = 0; i < UA_COUNT(references); i++)
        tests[i] =
            (struct CMUnitTest){text_of("%s_matches_its_definition", references[i].name),
                                matches_its_definition, .initial_state = (void *)&references[i]};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
