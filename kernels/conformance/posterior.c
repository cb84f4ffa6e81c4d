/* The weights of u_hat, from the paper's definition (eq:u_hat):
 *
 *     w[b] is proportional to p_t(x_t | members[b]) = N(x_t; t members[b], (1 - t)^2)
 *
 * Words: t= for every row, else uniform
 * draws; distinct= members, which the others repeat; apart=, the distance between repeats in units
 * of 1 - t, at which near 1 they share the weight; first=, the member that is row 0's own. A row
 * whose own is not among the members repeats one of them. */
#include "kernels/conformance/case.h"

/* What the kernel promises: it computes the exponents again if those from the products may be off
 * by more than CHEAP_ERROR, and may then drop members that are e^-REACH as likely as the best. */
#define PRODUCT_ERROR 1e-6
#define CHEAP_ERROR 1e-3
#define REACH 24.0

typedef struct {
    int64_t batch, count, size, first;
    ua_buffer *t, *x0, *own, *members, *norms, *labels, *member_labels, *earlier;
    ua_buffer *products, *rest, *log_total, *effective_size;
    double *x_t, *exponent; /* of one row: [size] and [count], the second less own's */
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
    return member != a->first + row && (label < 0 || at(a->member_labels, member).value == label);
}

/* Sets a row's products and exponents, and returns the error that the products give an exponent. */
static double measure_row(const posterior_case *a, int64_t row)
{
    const double alpha = a->t->value[row], beta = 1 - alpha;
    const double *own = a->own->value + row * a->size, *x0 = a->x0->value + row * a->size;
    for (int64_t i = 0; i < a->size; i++)
        a->x_t[i] = alpha * own[i] + beta * x0[i];
    const double own_distance = dot(x0, x0, a->size, 0).value;
    double magnitude = fabs(dot(a->x_t, own, a->size, 0).value) + dot(own, own, a->size, 0).value;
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
        a->exponent[b] = takes_part(a, row, b) ? (own_distance - distance) / 2 : -HUGE_VAL;
    }
    const double error = PRODUCT_ERROR * magnitude * alpha / (beta * beta);
    return error <= 0.99 * CHEAP_ERROR
               ? error
               : fmax(CHEAP_ERROR,
                      sum_error(a->size) * (REACH + own_distance / 2)); /* an f32 sum */
}

/* The share of the weight at an exponent that is `below` the top, where all weigh `sum`. */
static ua_bounded share_of(double below, double sum, double error)
{
    return rounded(exact(exp(below) / sum),
                   below < 1 - REACH ? 1 : error + UA_F32_ERROR * (4 - below));
}

static void expect_rest(const posterior_case *a, int64_t row, ua_bounded kept, ua_bounded sum_of_c)
{
    for (int64_t i = row * a->size; i < (row + 1) * a->size; i++) {
        ua_bounded rest = subtract(at(a->own, i), at(a->x0, i));
        if (a->earlier->data)
            rest = add(rest, multiply(kept, subtract(at(a->earlier, i), rest)));
        expect(a->rest, i, subtract(rest, multiply(sum_of_c, at(a->own, i))));
    }
}

static void expect_row(const posterior_case *a, int64_t row)
{
    /* An exponent's own error, and the others' through the sum. */
    const double error = 2 * measure_row(a, row) + sum_error(a->count);
    const double log_total = at(a->log_total, row).value;
    const double effective_size = a->earlier->data ? at(a->effective_size, row).value : 1;
    double top = log_total;
    for (int64_t b = 0; b < a->count; b++)
        top = fmax(top, a->exponent[b]);
    double sum = exp(log_total - top);
    for (int64_t b = 0; b < a->count; b++)
        sum += exp(a->exponent[b] - top);

    const ua_bounded gain = rounded(exact(1 / (1 - a->t->value[row])), UA_F32_ERROR);
    const ua_bounded kept = share_of(log_total - top, sum, error);
    ua_bounded_sum sum_of_c = {0}, squares = {0};
    accumulate(&squares, divide(square(kept), exact(effective_size)));
    for (int64_t b = 0; b < a->count; b++) {
        const ua_bounded w = share_of(a->exponent[b] - top, sum, error);
        accumulate(&squares, square(w));
        accumulate(&sum_of_c, multiply(w, gain));
        expect(a->products, row * a->count + b, multiply(w, gain));
    }
    expect_rest(a, row, kept, total(sum_of_c));
    expect(a->log_total, row, add(exact(top), (ua_bounded){log(sum), error}));
    expect(a->effective_size, row, divide(exact(1), total(squares)));
}

static void fill_row(ua_case *c, const posterior_case *a, int64_t row, double t)
{
    const int64_t own = ((a->first + row) % a->count + a->count) % a->count;
    for (int64_t i = 0; i < a->size; i++)
        ua_buffer_set(a->own, row * a->size + i, a->members->value[own * a->size + i]);
    ua_buffer_set(a->t, row, t < 0 ? ua_case_uniform(c) : t);
    ua_buffer_set(a->labels, row, (double)(row % 5 - 1)); /* no member has label 3 */
    ua_buffer_set(a->log_total, row, 4 * ua_case_uniform(c));
    ua_buffer_set(a->effective_size, row, 1 + 4 * ua_case_uniform(c));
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
    a.own = ua_case_buffer(c, "own", a.batch * a.size, UA_IN);
    a.members = ua_case_buffer(c, "members", a.count * a.size, UA_IN);
    a.norms = ua_case_buffer(c, "member_norms", a.count, UA_IN);
    a.labels = ua_case_buffer(c, "labels", a.batch, UA_IN | UA_INTEGERS | UA_OPTIONAL);
    a.member_labels = ua_case_buffer(c, "member_labels", a.count,
                                     UA_IN | UA_INTEGERS | present_if(a.labels->data));
    a.products = ua_case_buffer(c, "products", a.batch * a.count, UA_IN | UA_OUT);
    a.earlier = ua_case_buffer(c, "earlier", a.batch * a.size, UA_IN | UA_OPTIONAL);
    a.rest = ua_case_buffer(c, "rest", a.batch * a.size, UA_OUT);
    const int running = a.earlier->data ? UA_IN | UA_OUT : UA_OUT;
    a.log_total = ua_case_buffer(c, "log_total", a.batch, running);
    a.effective_size = ua_case_buffer(c, "effective_size", a.batch, running);
    a.x_t = UA_CASE_NEW(c, double, a.size);
    a.exponent = UA_CASE_NEW(c, double, a.count);

    fill_members(c, &a, t);
    for (int64_t row = 0; row < a.batch; row++) {
        fill_row(c, &a, row, t);
        expect_row(&a, row);
    }
    ua_posterior_args args = {
        .batch = a.batch,
        .count = a.count,
        .size = a.size,
        .own_first = a.first,
        .t = a.t->data,
        .x0 = a.x0->data,
        .own = a.own->data,
        .members = a.members->data,
        .member_norms = a.norms->data,
        .labels = a.labels->data,
        .member_labels = a.member_labels->data,
        .earlier = a.earlier->data,
        .products = a.products->data,
        .rest = a.rest->data,
        .log_total = a.log_total->data,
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
    "batch=6 count=19 first=-40|-3|16|40 size=3 earlier |labels",
    "batch=5 count=35 first=-2|60 size=64 t=0.999 distinct=3 apart=1 |earlier",
    "batch=3 count=300 first=290 size=2 t=0.97 members.std=2",
    "batch=5 count=17 size=3 t=0.5|0.9 members.mean=100",
    "batch=2 count=6 size=1031 t=0.02|0.5|0.999 distinct=2 apart=1",
    "batch=4 count=16 size=8 t=0.999 distinct=2 apart=1 labels earlier each_misaligned",
    "batch=131 count=1031 first=523 size=2 |labels thorough",
    ("batch=9 count=67 first=50 size=4099 t=0.01|0.3|" LAST_T " distinct=11 apart=1 thorough"),
    NULL,
};

UA_GROUP(posterior, check_posterior, posterior_cases);
