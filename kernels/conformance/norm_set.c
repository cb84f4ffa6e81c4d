#include "kernels/conformance/norm_set.h"

ua_norm_set ua_case_norm_set(ua_case *c, int64_t count, float eps, bool rms)
{
    return (ua_norm_set){
        .count = count,
        .eps = eps,
        .rms = rms,
        .index = UA_CASE_NEW(c, int64_t, count),
        .x = UA_CASE_NEW(c, double, count),
        .moved = UA_CASE_NEW(c, double, count),
        .n = UA_CASE_NEW(c, ua_bounded, count),
        .d = UA_CASE_NEW(c, ua_bounded, count),
    };
}

typedef struct {
    double mean, rstd;
} moments;

static moments moments_of(const ua_norm_set *set, const double *x)
{
    const int64_t count = set->count;
    double mean = 0, variance = 0;
    for (int64_t i = 0; i < count && !set->rms; i++)
        mean += x[i];
    mean /= (double)count;
    for (int64_t i = 0; i < count; i++)
        variance += (x[i] - mean) * (x[i] - mean) / (double)count;
    return (moments){mean, 1 / sqrt(variance + (double)set->eps)};
}

/* A stable variance loses in proportion to |mean| rstd. The mean of x^2 less the squared mean loses
 * in proportion to the square of that, and fails where the mean is large. */
void ua_norm_set_normalise(ua_norm_set *set)
{
    moments m = moments_of(set, set->x);
    ua_bounded_sum sum = {0};
    for (int64_t i = 0; i < set->count; i++)
        accumulate(&sum, exact(set->x[i]));
    set->mean = set->rms ? exact(0) : average(sum);
    double shifted = set->mean.error * m.rstd;
    set->rstd = rounded(exact(m.rstd), sum_error(set->count) + shifted * shifted +
                                           UA_F32_ERROR * (2 + fabs(m.mean) * m.rstd));
    for (int64_t i = 0; i < set->count; i++) {
        ua_bounded centred = {set->x[i] - m.mean, set->mean.error + UA_F32_ERROR * fabs(set->x[i])};
        set->n[i] = multiply(centred, set->rstd);
    }
}

/* By central differences. n is the gradient of
 * count sqrt(variance + eps), so its Jacobian is symmetric, and this JVP is also the VJP. The error
 * is that of (d - mean(d) - n mean(d n)) rstd. */
void ua_norm_set_differentiate(ua_case *c, ua_norm_set *set)
{
    ua_bounded_sum sum_d = {0}, sum_dn = {0};
    for (int64_t i = 0; i < set->count; i++) {
        accumulate(&sum_d, set->d[i]);
        accumulate(&sum_dn, multiply(set->d[i], set->n[i]));
    }
    double *derivative = UA_CASE_NEW(c, double, set->count);
    double typical_d = sum_d.magnitude > 0 ? sum_d.magnitude / (double)set->count : 1;
    for (int side = -1; side <= 1; side += 2) {
        double step = side * 1e-5 / (set->rstd.value * typical_d); /* moves n by about 1e-5 */
        for (int64_t i = 0; i < set->count; i++)
            set->moved[i] = set->x[i] - set->mean.value + step * set->d[i].value;
        moments m = moments_of(set, set->moved);
        for (int64_t i = 0; i < set->count; i++)
            derivative[i] += (set->moved[i] - m.mean) * m.rstd / (2 * step);
    }
    ua_bounded mean_d = set->rms ? exact(0) : average(sum_d), mean_dn = average(sum_dn);
    for (int64_t i = 0; i < set->count; i++) {
        ua_bounded centred = subtract(subtract(set->d[i], mean_d), multiply(set->n[i], mean_dn));
        set->d[i] = (ua_bounded){derivative[i], multiply(centred, set->rstd).error};
    }
}
