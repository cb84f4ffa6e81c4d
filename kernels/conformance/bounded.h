/* A double, with a bound on how far an f32 computation of it may stray. References compute with
 * these, so each element's tolerance follows from its own operands, cancellation included. */
#ifndef UA_KERNELS_CONFORMANCE_BOUNDED_H
#define UA_KERNELS_CONFORMANCE_BOUNDED_H

#include <math.h>

#include "core/base.h"

/* Relative errors. An f32 operation rounds by 2^-24. It is allowed four times that, since a back
 * end may regroup a formula, or multiply by an approximate reciprocal. */
#define UA_F32_ERROR 0x1p-22
#define UA_BF16_ERROR 0x1p-8 /* rounding to 8 significant bits */
#define UA_TF32_ERROR 0x1p-9 /* cutting both factors of a product to 11 */

typedef struct {
    double value, error;
} ua_bounded;

static inline ua_bounded exact(double value)
{
    return (ua_bounded){value, 0};
}

static inline ua_bounded rounded(ua_bounded x, double relative_error)
{
    return (ua_bounded){x.value, x.error + relative_error * (fabs(x.value) + x.error)};
}

static inline ua_bounded add(ua_bounded a, ua_bounded b)
{
    double rounding = UA_F32_ERROR * (fabs(a.value) + fabs(b.value));
    return (ua_bounded){a.value + b.value, a.error + b.error + rounding};
}

static inline ua_bounded subtract(ua_bounded a, ua_bounded b)
{
    return add(a, (ua_bounded){-b.value, b.error});
}

static inline ua_bounded multiply(ua_bounded a, ua_bounded b)
{
    double error = fabs(a.value) * b.error + fabs(b.value) * a.error + a.error * b.error;
    return rounded((ua_bounded){a.value * b.value, error}, UA_F32_ERROR);
}

static inline ua_bounded scaled(double factor, ua_bounded x)
{
    return multiply(exact(factor), x);
}

static inline ua_bounded square(ua_bounded x)
{
    return multiply(x, x);
}

/* b is further from 0 than its error. */
static inline ua_bounded divide(ua_bounded a, ua_bounded b)
{
    double value = a.value / b.value;
    double error = (a.error + fabs(value) * b.error) / (fabs(b.value) - b.error);
    return rounded((ua_bounded){value, error}, UA_F32_ERROR);
}

static inline ua_bounded square_root(ua_bounded x)
{
    double value = sqrt(x.value);
    return rounded((ua_bounded){value, value - sqrt(fmax(x.value - x.error, 0))}, UA_F32_ERROR);
}

/* A fast exponential also rounds x log2(e), which costs in proportion to |x|. */
static inline ua_bounded exponential(ua_bounded x)
{
    return rounded(exact(exp(x.value)), expm1(x.error) + UA_F32_ERROR * (2 + fabs(x.value)));
}

/* The error of a sum in any order, relative to the sum of its terms' magnitudes. Roundings add as a
 * random walk; at its worst, with terms of one sign added in turn, the standard deviation is below
 * 2^-24 sqrt(terms) / 3. This is six of those, plus a margin for short sums. */
static inline double sum_error(int64_t terms)
{
    return UA_F32_ERROR * (2 + 0.5 * sqrt((double)terms));
}

typedef struct {
    double value, error, magnitude;
    int64_t terms;
} ua_bounded_sum;

static inline void accumulate(ua_bounded_sum *sum, ua_bounded term)
{
    sum->value += term.value;
    sum->error += term.error;
    sum->magnitude += fabs(term.value);
    sum->terms++;
}

static inline ua_bounded total(ua_bounded_sum sum)
{
    return (ua_bounded){sum.value, sum.error + sum_error(sum.terms) * sum.magnitude};
}

static inline ua_bounded average(ua_bounded_sum sum)
{
    return scaled(1.0 / (double)sum.terms, total(sum));
}

/* `product_error` is what each product loses before it is added: 0, or UA_TF32_ERROR. */
static inline ua_bounded dot(const double *a, const double *b, int64_t count, double product_error)
{
    double value = 0, magnitude = 0;
#pragma omp simd reduction(+ : value, magnitude)
    for (int64_t i = 0; i < count; i++) {
        double product = a[i] * b[i];
        value += product;
        magnitude += fabs(product);
    }
    return (ua_bounded){value, (sum_error(count) + product_error) * magnitude};
}

#endif
