/* Attention: its value from the definition, its tangents by central differences of that, and its
 * gradient in the textbook form. The reference takes one query at a time. */
#include "kernels/conformance/case.h"

enum { Q, K, V };

/* Scores move by at most some hundreds along a tangent, so the differences are good to 1e-7. */
#define STEP 1e-6

typedef struct {
    int64_t batch, tokens, heads, size;
    double scale; /* 1 / sqrt(size) */
    double lost;  /* by each product; see product_error */
    bool bf16;
    ua_buffer *qkv, *out, *log_sums, *d_out, *d_qkv;
} attention_case;

typedef struct {
    int64_t sample, head, token;
    double *p;      /* [tokens]: the probabilities */
    double p_error; /* relative, the same for each */
    ua_bounded log_sum;
    double *out; /* [size] */
} query;

static int64_t qkv_at(const attention_case *a, const query *q, int64_t component, int64_t token,
                      int part)
{
    return ((((component * a->batch + q->sample) * a->tokens + token) * 3 + part) * a->heads +
            q->head) *
           a->size;
}

static int64_t out_at(const attention_case *a, const query *q, int64_t component)
{
    return (((component * a->batch + q->sample) * a->tokens + q->token) * a->heads + q->head) *
           a->size;
}

static ua_bounded score(const attention_case *a, const double *q, const double *k)
{
    return scaled(a->scale, dot(q, k, a->size, a->lost));
}

/* Fills in a query from one component of qkv. A probability's error comes from its own score, from
 * the others through the sum, and with bf16 from rounding it in both places. */
static void attend(const attention_case *a, const double *qkv, query *q)
{
    double top = -HUGE_VAL, score_error = 0, sum = 0;
    for (int64_t j = 0; j < a->tokens; j++) {
        ua_bounded s = score(a, qkv + qkv_at(a, q, 0, q->token, Q), qkv + qkv_at(a, q, 0, j, K));
        q->p[j] = s.value;
        top = fmax(top, s.value);
        score_error = fmax(score_error, s.error + UA_F32_ERROR * (2 + 2 * fabs(s.value)));
    }
    for (int64_t j = 0; j < a->tokens; j++) {
        q->p[j] = exp(q->p[j] - top);
        sum += q->p[j];
    }
    double error = score_error + sum_error(a->tokens) + (a->bf16 ? UA_BF16_ERROR : a->lost);
    q->log_sum = add(exact(top), (ua_bounded){log(sum), error});
    q->p_error = 2 * error;
    memset(q->out, 0, (size_t)a->size * sizeof *q->out);
    for (int64_t j = 0; j < a->tokens; j++) {
        const double *v = qkv + qkv_at(a, q, 0, j, V);
        q->p[j] /= sum;
        for (int64_t d = 0; d < a->size; d++)
            q->out[d] += q->p[j] * v[d];
    }
}

/* sums[d] += weight * row[d], where only the weight is uncertain. */
static void add_row(ua_bounded *sums, ua_bounded weight, const double *row, int64_t size)
{
    for (int64_t d = 0; d < size; d++) {
        sums[d].value += weight.value * row[d];
        sums[d].error += weight.error * fabs(row[d]);
    }
}

static void expect_value(const attention_case *a, const query *q)
{
    for (int64_t j = 0; j < a->tokens; j++)
        add_row(a->out->expected + out_at(a, q, 0), rounded(exact(q->p[j]), q->p_error),
                a->qkv->value + qkv_at(a, q, 0, j, V), a->size);
}

/* The tangent is the sum over j of p (dv + (ds - the mean of ds under p) v), for scores s. That
 * gives its error; its value comes from central differences. */
static void bound_tangent(const attention_case *a, const query *q, int64_t component,
                          double *ds_error)
{
    const double *x = a->qkv->value;
    double mean_error = 0;
    for (int64_t j = 0; j < a->tokens; j++) {
        ua_bounded ds =
            add(score(a, x + qkv_at(a, q, component, q->token, Q), x + qkv_at(a, q, 0, j, K)),
                score(a, x + qkv_at(a, q, 0, q->token, Q), x + qkv_at(a, q, component, j, K)));
        ds_error[j] = rounded(ds, q->p_error).error;
        mean_error += q->p[j] * ds_error[j];
    }
    ua_bounded *tangent = a->out->expected + out_at(a, q, component);
    for (int64_t j = 0; j < a->tokens; j++) {
        ua_bounded of_dv = {0, q->p[j] * q->p_error};
        ua_bounded of_v = {0, q->p[j] * (ds_error[j] + 2 * mean_error)};
        add_row(tangent, of_dv, x + qkv_at(a, q, component, j, V), a->size);
        add_row(tangent, of_v, x + qkv_at(a, q, 0, j, V), a->size);
    }
}

/* dv = P^T dO;  dS = P (dO V^T - delta), with delta = <dO, O>;  dq = scale dS K;  dk likewise. */
static void expect_gradient(const attention_case *a, const query *q)
{
    const double *x = a->qkv->value, *d_out = a->d_out->value + out_at(a, q, 0);
    ua_bounded *d_x = a->d_qkv->expected;
    /* The kernel has O only as it was stored. */
    ua_bounded delta = dot(d_out, q->out, a->size, a->bf16 ? UA_BF16_ERROR : UA_F32_ERROR);
    for (int64_t j = 0; j < a->tokens; j++) {
        int64_t q_at = qkv_at(a, q, 0, q->token, Q);
        int64_t k_at = qkv_at(a, q, 0, j, K), v_at = qkv_at(a, q, 0, j, V);
        ua_bounded p = rounded(exact(q->p[j]), q->p_error);
        ua_bounded dp = dot(d_out, x + v_at, a->size, a->lost);
        ua_bounded ds = scaled(a->scale, multiply(p, subtract(dp, delta)));
        add_row(d_x + v_at, p, d_out, a->size);
        add_row(d_x + q_at, ds, x + k_at, a->size);
        add_row(d_x + k_at, ds, x + q_at, a->size);
    }
}

/* Queries are numbered as log_sums is laid out. */
static void move_to(const attention_case *a, query *q, int64_t index)
{
    q->token = index % a->tokens;
    q->head = index / a->tokens % a->heads;
    q->sample = index / a->tokens / a->heads;
}

/* Adds one side of the central difference along a tangent. */
static void add_difference(ua_case *c, const attention_case *a, query *q, int64_t component,
                           double step)
{
    int64_t queries = a->batch * a->heads * a->tokens, count = 3 * queries * a->size;
    double *moved = UA_CASE_NEW(c, double, count);
    for (int64_t i = 0; i < count; i++)
        moved[i] = a->qkv->value[i] + step * a->qkv->value[component * count + i];
    for (int64_t i = 0; i < queries; i++) {
        move_to(a, q, i);
        attend(a, moved, q);
        add_row(a->out->expected + out_at(a, q, component), exact(0.5 / step), q->out, a->size);
    }
}

static void expect_all(ua_case *c, const attention_case *a, int tangents, bool grad)
{
    query q = {.p = UA_CASE_NEW(c, double, a->tokens), .out = UA_CASE_NEW(c, double, a->size)};
    double *ds_error = UA_CASE_NEW(c, double, a->tokens);
    for (int64_t i = 0; i < a->batch * a->heads * a->tokens; i++) {
        move_to(a, &q, i);
        attend(a, a->qkv->value, &q);
        if (grad) {
            ua_buffer_set(a->log_sums, i, q.log_sum.value);
            for (int64_t d = 0; d < a->size; d++)
                ua_buffer_set(a->out, out_at(a, &q, 0) + d, q.out[d]);
            expect_gradient(a, &q);
        } else {
            expect(a->log_sums, i, q.log_sum);
            expect_value(a, &q);
        }
        for (int component = 1; component <= tangents; component++)
            bound_tangent(a, &q, component, ds_error);
    }
    for (int component = 1; component <= tangents; component++) {
        add_difference(c, a, &q, component, STEP);
        add_difference(c, a, &q, component, -STEP);
    }
}

/* With `opposed`, every score is far below 0, where a padded key's score of 0 would win. */
static void oppose_keys(const attention_case *a)
{
    for (int64_t i = 0; i < a->batch * a->tokens * 3 * a->heads * a->size; i++) {
        int64_t part = i / (a->heads * a->size) % 3;
        ua_buffer_set(a->qkv, i, a->qkv->value[i] + (part == Q ? 5 : part == K ? -5 : 0));
    }
}

static void check_attention(ua_case *c)
{
    bool grad = c->group == &ua_attention_grad_group;
    int tangents = (int)ua_case_int(c, "tangents", 0);
    attention_case a = {
        .batch = ua_case_int(c, "batch", 1),
        .tokens = ua_case_int(c, "tokens", 1),
        .heads = ua_case_int(c, "heads", 1),
        .size = ua_case_int(c, "size", 1),
    };
    int64_t queries = a.batch * a.heads * a.tokens, count = (1 + tangents) * queries * a.size;
    a.qkv = ua_case_buffer(c, "qkv", 3 * count, UA_IN | UA_ARRAY);
    a.out = ua_case_buffer(c, "out", count, (grad ? UA_IN : UA_OUT) | UA_ARRAY);
    a.log_sums = ua_case_buffer(c, "log_sums", queries, grad ? UA_IN : UA_OUT | UA_OPTIONAL);
    a.d_out = ua_case_buffer(c, "d_out", count, UA_IN | UA_ARRAY | present_if(grad));
    a.d_qkv = ua_case_buffer(c, "d_qkv", 3 * count, UA_OUT | UA_ARRAY | present_if(grad));
    float *work = ua_case_buffer(c, "work", queries, UA_WORK | present_if(grad))->data;
    a.scale = 1 / sqrt((double)a.size);
    a.lost = product_error(c, a.qkv->type);
    a.bf16 = a.qkv->type == UA_BF16;
    if (ua_case_has(c, "opposed"))
        oppose_keys(&a);

    expect_all(c, &a, tangents, grad);
    ua_attention_args args = {a.batch,
                              a.tokens,
                              a.heads,
                              a.size,
                              tangents,
                              as_array(a.qkv),
                              as_array(a.out),
                              a.log_sums->data,
                              as_array(a.d_out),
                              as_array(a.d_qkv),
                              work};
    c->device->kernels->attention_plan(c->device, &args);
    ua_case_run(c, &args);
}

static const char *const attention_cases[] = {
    "batch=2 heads=3 tokens=1|9 size=1|5 f32|bf16 tangents=0|1 log_sums",
    "batch=2 heads=2 tokens=17 size=32|64|72 f32|bf16 tangents=0|2",
    "heads=2 tokens=49 size=32 f32|bf16 tangents=0|1 log_sums",
    "tokens=64|65 size=64|72 bf16 tangents=0|1 log_sums",
    "tokens=65 size=64 tangents=1 log_sums",
    "tokens=130 size=16 f32|bf16 tangents=1 log_sums",
    "tokens=130 size=64 bf16",
    "tokens=18 size=80|128|256|300 f32|bf16 tangents=1 log_sums",
    "batch=2 heads=2 tokens=3 size=65|256 f32|bf16 tangents=0|2 log_sums",
    "tokens=5 size=33 f32|bf16 tangents=5",
    "tokens=70 size=8|64 f32|bf16 qkv.std=8 tangents=1 log_sums",
    "tokens=19 size=64 f32|bf16 opposed tangents=1 log_sums",
    "batch=2 heads=2 tokens=5 size=64 f32|bf16 qkv.nan=400|530|660 log_sums",
    "tokens=8 size=64|72 f32|bf16 log_sums each_misaligned",
    "tokens=35 size=144 f32|bf16",
    "tokens=130 size=72 f32|bf16 tangents=0|1 log_sums thorough",
    "tokens=65 size=128|256|300|523 f32|bf16 tangents=0|1 log_sums thorough",
    "batch=5 heads=4 tokens=49 size=32 f32|bf16 tangents=1 thorough",
    "tokens=256 size=64 bf16 tangents=1 thorough",
    "tokens=523 size=9 qkv.std=2 tangents=1 log_sums thorough",
    NULL,
};

static const char *const attention_grad_cases[] = {
    "batch=2 heads=3 tokens=1|9 size=1|5 f32|bf16",
    "batch=2 heads=2 tokens=17 size=32|64|72 f32|bf16",
    "heads=2 tokens=49 size=32 f32|bf16",
    "tokens=64|65 size=64|72 bf16",
    "tokens=65 size=64",
    "tokens=130 size=16 f32|bf16",
    "tokens=18 size=80|128|256|300 f32|bf16",
    "batch=2 heads=2 tokens=3 size=65|256 f32|bf16",
    "tokens=70 size=8|64 f32|bf16 qkv.std=8",
    "tokens=19 size=64 f32|bf16 opposed",
    "batch=2 heads=2 tokens=5 size=64 f32|bf16 d_out.nan=130",
    "tokens=8 size=64|72 f32|bf16 each_misaligned",
    "tokens=35 size=144 f32|bf16",
    "tokens=130 size=72 f32|bf16 thorough",
    "tokens=65 size=128|256|300|523 f32|bf16 thorough",
    "batch=5 heads=4 tokens=49 size=32 f32|bf16 thorough",
    "tokens=256 size=64 bf16 thorough",
    "tokens=523 size=9 qkv.std=2 thorough",
    NULL,
};

UA_GROUP(attention, check_attention, attention_cases);
UA_GROUP(attention_grad, check_attention, attention_grad_cases);
