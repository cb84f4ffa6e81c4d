/* The weights of u_hat, from the paper's definition (eq:u_hat):
 *
 *     w[b] is proportional to p_t(x_t | members[b]) = N(x_t; t members[b], (1 - t)^2)
 *
 * Words: t= for every row, else uniform
 * draws; distinct= members, which the others repeat; apart=, the distance between repeats in units
 * of 1 - t, at which near 1 they share the weight. */
#include "kernels/conformance/case.h"

/* What the kernel promises: it computes the exponents again if those from the products may be off
 * by more than CHEAP_ERROR, and may then drop members that are e^-REACH as likely as the best. */
#define PRODUCT_ERROR 1e-6
#define CHEAP_ERROR 1e-3
#define REACH 24.0

typedef struct {
    int64_t batch, count, size, first;
    ua_buffer *t, *x0, *members, *norms, *labels, *member_labels, *products, *effective_size;
    double *x_t, *exponent; /* of one row: [size] and [count] */
} posterior_case;

static void fill_members(ua_case *c, const posterior_case *a, double t)
{
    int64_t distinct = ua_case_int(c, "distinct", a->count) * a->size;
    double apart = ua_case_real(c, "apart", 0) * (1 - t) / sqrt((double)a->size);
    for (int64_t i = distinct; i < a->members->count; i++)
        ua_buffer_set(a->members, i, a->members->value[i % distinct] + apart * ua_case_normal(c));
    for (int64_t b = 0; b < a->count; b++) {
        const double *member = a->members->value + b * a->size;
        ua_buffer_set(a->norms, b, dot(member, member, a->size, 0).value);
        ua_buffer_set(a->member_labels, b, floor(3 * ua_case_uniform(c)));
    }
}

static bool takes_part(const posterior_case *a, int64_t row, int64_t member)
{
    double label = a->labels->data ? a->labels->value[row] : -1;
    return label < 0 || member == a->first + row || at(a->member_labels, member).value == label;
}

/* Sets a row's products and exponents, and returns the error that the products give an exponent. */
static double measure_row(const posterior_case *a, int64_t row)
{
    const double alpha = a->t->value[row], beta = 1 - alpha;
    double magnitude = 0;
    const double *own = a->members->value + (a->first + row) * a->size;
    for (int64_t i = 0; i < a->size; i++)
        a->x_t[i] = alpha * own[i] + beta * a->x0->value[row * a->size + i];
    for (int64_t b = 0; b < a->count; b++) {
        const double *member = a->members->value + b * a->size;
        double product = 0, distance = 0;
        for (int64_t i = 0; i < a->size; i++) {
            double gap = (a->x_t[i] - alpha * member[i]) / beta;
            distance += gap * gap;
            product += (double)(float)a->x_t[i] * member[i];
        }
        ua_buffer_set(a->products, row * a->count + b, product);
        magnitude = fmax(magnitude, fabs(product) + a->norms->value[b]);
        a->exponent[b] = takes_part(a, row, b) ? -distance / 2 : -HUGE_VAL;
    }
    return PRODUCT_ERROR * magnitude * alpha / (beta * beta);
}

static void expect_row(const posterior_case *a, int64_t row)
{
    double exponent_error = measure_row(a, row), top = -HUGE_VAL, sum = 0;
    for (int64_t b = 0; b < a->count; b++)
        top = fmax(top, a->exponent[b]);
    for (int64_t b = 0; b < a->count; b++)
        sum += exp(a->exponent[b] - top);
    if (exponent_error > 0.99 * CHEAP_ERROR) /* a sum of squares in f32 */
        exponent_error = fmax(CHEAP_ERROR, sum_error(a->size) * (REACH - top));

    const double gain = 1 / (1 - a->t->value[row]);
    ua_bounded_sum others = {0}, squares = {0};
    for (int64_t b = 0; b < a->count; b++) {
        double below = a->exponent[b] - top;
        /* Its own exponent's error, and the others' through the sum. */
        double error = 2 * exponent_error + sum_error(a->count) + UA_F32_ERROR * (4 - below);
        ua_bounded w = rounded(exact(exp(below) / sum), below < 1 - REACH ? 1 : error);
        accumulate(&squares, square(w));
        if (b != a->first + row) {
            ua_bounded coefficient = multiply(w, rounded(exact(gain), UA_F32_ERROR));
            expect(a->products, row * a->count + b, coefficient);
            accumulate(&others, coefficient);
        }
    }
    expect(a->products, row * a->count + a->first + row, scaled(-1, total(others)));
    expect(a->effective_size, row, divide(exact(1), total(squares)));
}

static void check_posterior(ua_case *c)
{
    posterior_case a = {
        .batch = ua_case_int(c, "batch", 1),
        .count = ua_case_int(c, "count", 1),
        .size = ua_case_int(c, "size", 1),
        .first = ua_case_int(c, "first", 0),
    };
    double t = ua_case_real(c, "t", -1);
    a.t = ua_case_buffer(c, "times", a.batch, UA_IN);
    a.x0 = ua_case_buffer(c, "x0", a.batch * a.size, UA_IN);
    a.members = ua_case_buffer(c, "members", a.count * a.size, UA_IN);
    a.norms = ua_case_buffer(c, "member_norms", a.count, UA_IN);
    a.labels = ua_case_buffer(c, "labels", a.batch, UA_IN | UA_INTEGERS | UA_OPTIONAL);
    a.member_labels = ua_case_buffer(c, "member_labels", a.count,
                                     UA_IN | UA_INTEGERS | present_if(a.labels->data));
    a.products = ua_case_buffer(c, "products", a.batch * a.count, UA_IN | UA_OUT);
    a.effective_size = ua_case_buffer(c, "effective_size", a.batch, UA_OUT);
    a.x_t = UA_CASE_NEW(c, double, a.size);
    a.exponent = UA_CASE_NEW(c, double, a.count);

    fill_members(c, &a, t);
    for (int64_t row = 0; row < a.batch; row++) {
        ua_buffer_set(a.t, row, t < 0 ? ua_case_uniform(c) : t);
        ua_buffer_set(a.labels, row, (double)(row % 5 - 1)); /* no member has label 3 */
        expect_row(&a, row);
    }
    int32_t first = (int32_t)a.first;
    ua_posterior_args args = {
        .batch = a.batch,
        .count = a.count,
        .size = a.size,
        .first = ua_case_struct(c, "first", &first, sizeof first),
        .t = a.t->data,
        .x0 = a.x0->data,
        .members = a.members->data,
        .member_norms = a.norms->data,
        .labels = a.labels->data,
        .member_labels = a.member_labels->data,
        .products = a.products->data,
        .effective_size = a.effective_size->data,
    };
    ua_case_run(c, &args);
}

#define LAST_T "0.99999237060546875" /* 1 - 2^-17 */

static const char *const posterior_cases[] = {
    "batch=1 count=1|2 size=1|5",
    "batch=7 count=7|16|33|300 size=2 |labels",
    "batch=6 count=37 first=31 size=1|16|35 t=0|0.1|0.9 |labels",
    ("batch=5 count=20 first=3 size=2|67 t=0.99|0.999|" LAST_T " distinct=20|4"),
    ("batch=5 count=35 first=9 size=2|64 t=0.99|0.999|" LAST_T " distinct=3 apart=1 |labels"),
    "batch=3 count=300 first=290 size=2 t=0.97 members.std=2",
    "batch=5 count=17 size=3 t=0.5|0.9 members.mean=100",
    "batch=2 count=6 size=1031 t=0.02|0.5|0.999 distinct=2 apart=1",
    "batch=4 count=16 size=8 t=0.999 distinct=2 apart=1 labels each_misaligned",
    "batch=131 count=1031 first=523 size=2 |labels thorough",
    ("batch=9 count=67 first=50 size=4099 t=0.01|0.3|" LAST_T " distinct=11 apart=1 thorough"),
    NULL,
};

UA_GROUP(posterior, check_posterior, posterior_cases);
