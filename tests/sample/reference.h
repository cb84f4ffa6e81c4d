/* The sampler's equations for one sample of the linear field, with whole matrices and in double.
 * lambda* is searched for, and U-CG's gradient is a central difference. */
#ifndef UA_TESTS_SAMPLE_REFERENCE_H
#define UA_TESTS_SAMPLE_REFERENCE_H

#include "core/random.h"
#include "sample/method.h"
#include "tests/sample/linear_field.h"

typedef struct {
    const linear_field *field;
    ua_method method;
    double start;
    bool expected; /* the mean over all probes, not over those that the key draws */
    ua_draw_key key;
    int label;

    vector x, variance;
    int clamped;
    vector sigma; /* this and lambda are of the last step's first stage */
    double lambda;
} reference;

static inline field_value guided_at(const reference *r, const vector *x, double t, double lambda)
{
    field_value v = linear_field_at(r->field, x, t, r->label);
    const field_value null = linear_field_at(r->field, x, t, -1);
    for (int i = 0; i < D; i++) {
        v.u.at[i] = (1 + lambda) * v.u.at[i] - lambda * null.u.at[i];
        v.sigma.at[i] = (1 + lambda) * v.sigma.at[i] - lambda * null.sigma.at[i];
        for (int j = 0; j < D; j++)
            v.jacobian.at[i][j] =
                (1 + lambda) * v.jacobian.at[i][j] - lambda * null.jacobian.at[i][j];
    }
    return v;
}

/* The least total variance on a grid over [0, ucfg], then on finer grids around it. */
static inline double searched_lambda(const reference *r, const vector *x, double t)
{
    const vector own = guided_at(r, x, t, 0).sigma, null = guided_at(r, x, t, -1).sigma;
    double best = 0, least = INFINITY;
    for (int round = 0; round < 4; round++) {
        const double centre = best, gap = r->method.ucfg / pow(50, round + 1);
        for (int k = -50; k <= 50; k++) {
            const double lambda = fmin(fmax(centre + k * gap, 0), r->method.ucfg);
            double total = 0;
            for (int i = 0; i < D; i++)
                total += pow((1 + lambda) * own.at[i] - lambda * null.at[i], 2);
            if (total < least * (1 - 1e-14)) /* a tie, as for a null label, goes to 0 */
                least = total, best = lambda;
        }
    }
    return best;
}

static inline double ucg_function(const reference *r, const vector *x, double t, double lambda)
{
    const double power = (double[]){1, 2, 4}[r->method.ucg_function];
    const vector sigma = guided_at(r, x, t, lambda).sigma;
    double mean = 0;
    for (int i = 0; i < D; i++)
        mean += pow(fabs(sigma.at[i]), power) / D;
    return -mean * mean;
}

/* Its u has U-CG's term, and its Jacobian has not. */
static inline field_value stage_at(const reference *r, vector x, double t, double *lambda)
{
    const ua_method *m = &r->method;
    const double gap = 1e-6;
    *lambda = m->ucfg > 0 ? searched_lambda(r, &x, t) : m->cfg;
    field_value v = guided_at(r, &x, t, *lambda);
    for (int i = 0; i < D && m->ucg > 0 && t > 0 && r->key.step % m->ucg_every == 0; i++) {
        vector above = x, below = x;
        above.at[i] += gap, below.at[i] -= gap;
        const double rise =
            ucg_function(r, &above, t, *lambda) - ucg_function(r, &below, t, *lambda);
        v.u.at[i] += (1 - t) / t * m->ucg * rise / (2 * gap);
    }
    return v;
}

static inline double drawn(ua_draw_key key, ua_purpose purpose, int64_t lane, int i)
{
    key.stream = (uint32_t)lane;
    if (purpose == UA_DRAW_STATE)
        return (double)ua_draw_normal(key, purpose, i);
    return ua_draw_block(key, purpose, 0).word[0] >> i & 1 ? -1 : 1;
}

/* The mean of v v^T over `count` draws of v = sqrt(variance) r; or their unbiased covariance. */
static inline matrix moments(const reference *r, const vector *variance, ua_purpose purpose,
                             int64_t first, int64_t count, bool centred)
{
    matrix sums = {0};
    vector mean = {0}, v;
    for (int64_t lane = first; lane < first + count && !r->expected; lane++) {
        for (int i = 0; i < D; i++) {
            v.at[i] = sqrt(variance->at[i]) * drawn(r->key, purpose, lane, i);
            mean.at[i] += centred ? v.at[i] / (double)count : 0;
        }
        for (int i = 0; i < D; i++)
            for (int j = 0; j < D; j++)
                sums.at[i][j] += v.at[i] * v.at[j];
    }
    for (int i = 0; i < D; i++)
        for (int j = 0; j < D; j++)
            sums.at[i][j] = r->expected
                                ? (i == j) * variance->at[i]
                                : (sums.at[i][j] - (double)count * mean.at[i] * mean.at[j]) /
                                      (double)(count - centred);
    return sums;
}

/* I + h J */
static inline matrix step_matrix(double h, const matrix *jacobian)
{
    matrix result;
    for (int i = 0; i < D; i++)
        for (int j = 0; j < D; j++)
            result.at[i][j] = (i == j) + h * jacobian->at[i][j];
    return result;
}

static inline matrix product(const matrix *left, const matrix *right)
{
    matrix result = {0};
    for (int i = 0; i < D; i++)
        for (int k = 0; k < D; k++)
            for (int j = 0; j < D; j++)
                result.at[i][j] += left->at[i][k] * right->at[k][j];
    return result;
}

/* sum += weight Cov(left v, right v), element by element, for a v with these moments. */
static inline void add_covariance(vector *sum, double weight, const matrix *left,
                                  const matrix *of_v, const matrix *right)
{
    const matrix half = product(left, of_v);
    for (int i = 0; i < D; i++)
        for (int j = 0; j < D; j++)
            sum->at[i] += weight * half.at[i][j] * right->at[i][j];
}

/* Var(x + h (k1 + k2) / 2) less its injected noise (eq:heun_variance_decomposition). */
static inline void add_heun2(const reference *r, vector *next, double h, const field_value *stages,
                             const matrix *of_v)
{
    const matrix *j1 = &stages[0].jacobian, *j2 = &stages[1].jacobian;
    const matrix identity = step_matrix(0, j1), predictor = step_matrix(h, j1);
    const matrix k2 = product(j2, &predictor);
    vector noise;
    for (int i = 0; i < D; i++)
        noise.at[i] = pow(stages[0].sigma.at[i], 2);
    const matrix of_w = moments(r, &noise, UA_DRAW_STAGE_PROBE, 0, r->method.probes, false);
    add_covariance(next, h, &identity, of_v, j1);
    add_covariance(next, h, &identity, of_v, &k2);
    add_covariance(next, h * h / 2, j1, of_v, &k2);
    add_covariance(next, h * h * h / 2, &identity, &of_w, j2);
}

static inline void update_variance(reference *r, double h, const field_value *stages)
{
    const ua_method *m = &r->method;
    const matrix *jacobian = &stages[0].jacobian;
    const matrix identity = step_matrix(0, jacobian), euler = step_matrix(h, jacobian);
    const matrix of_v = moments(
        r, &r->variance, m->cov == UA_COV_MC ? UA_DRAW_STATE : UA_DRAW_PROBE, 0, m->probes, false);
    vector next = r->variance;
    if (m->cov != UA_COV_NONE && m->rule == UA_RULE_EULER)
        add_covariance(&next, 2 * h, &identity, &of_v, jacobian);
    if (m->cov != UA_COV_NONE && m->rule == UA_RULE_HEUN2)
        add_heun2(r, &next, h, stages, &of_v);
    if (m->cov != UA_COV_NONE && m->rule == UA_RULE_SQUARED) {
        next = (vector){0};
        add_covariance(&next, 1, &euler, &of_v, &euler);
    }
    if (m->mean_variance > 0) {
        const matrix of_x =
            moments(r, &r->variance, UA_DRAW_STATE, m->probes, m->mean_variance, true);
        add_covariance(&next, h * h, jacobian, &of_x, jacobian);
    }
    for (int i = 0; i < D; i++) {
        const double first = pow(h * stages[0].sigma.at[i], 2);
        next.at[i] +=
            m->rule == UA_RULE_HEUN2 ? (first + pow(h * stages[1].sigma.at[i], 2)) / 4 : first;
        r->clamped += next.at[i] < 0;
        r->variance.at[i] = fmax(next.at[i], 0);
    }
}

/* EDM's grid from the start of the path only. */
static inline double time_of(const reference *r, int64_t step)
{
    const double steps = (double)r->method.steps, i = (double)step;
    if (i >= steps)
        return 1;
    if (r->method.grid == UA_GRID_UNIFORM)
        return r->start + i * (1 - r->start) / steps;
    const double top = pow(80, 1 / 7.0), bottom = pow(0.002, 1 / 7.0);
    return 1 / (1 + pow(top + i / (steps - 1) * (bottom - top), 7));
}

static inline void reference_step(reference *r, int64_t step)
{
    const ua_method *m = &r->method;
    const double t = time_of(r, step), dt = time_of(r, step + 1) - t;
    double later_lambda;
    field_value stages[2];
    r->key.step = (uint32_t)step;
    stages[0] = stage_at(r, r->x, t, &r->lambda);
    r->sigma = stages[0].sigma;
    for (int i = 0; i < D; i++)
        r->x.at[i] += dt * stages[0].u.at[i];
    stages[1] = m->solver == UA_SOLVER_HEUN ? stage_at(r, r->x, t + dt, &later_lambda) : stages[0];
    for (int i = 0; i < D; i++)
        r->x.at[i] += dt / 2 * (stages[1].u.at[i] - stages[0].u.at[i]);
    if (m->var_every > 0 && step % m->var_every == 0)
        update_variance(r, m->span == UA_SPAN_STEP ? dt : time_of(r, step + m->var_every) - t,
                        stages);
}

#endif
