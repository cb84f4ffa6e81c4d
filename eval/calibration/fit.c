#include "eval/calibration/fit.h"

#include <float.h>
#include <math.h>

#include "core/statistics.h"
#include "eval/calibration/isotonic.h"

#define LEVEL 0.95 /* of the Brier score's interval */

/* With zero variance, any error is infinitely many standard deviations. */
static double standardised(float error, double sigma)
{
    return error == 0 ? 0 : (double)error / sigma;
}

static ua_status fit_variances(ua_residuals r, ua_knot *points, ua_calibration *fit,
                               ua_error *error)
{
    const int64_t count = r.count * r.size;
    int64_t knots;
    for (int64_t i = 0; i < count; i++)
        points[i] = (ua_knot){r.variances[i], fminf(r.errors[i] * r.errors[i], FLT_MAX)};
    UA_TRY(ua_isotonic_regress(points, count, &knots, error));
    /* Noisy errors leave a few hundred. More are thinned evenly. */
    fit->knots = (int)ua_imin(knots, UA_MAX_KNOTS);
    for (int i = 0; i < fit->knots; i++) {
        const ua_knot knot = points[i * (knots - 1) / ua_imax(fit->knots - 1, 1)];
        fit->variance[i] = knot.x;
        fit->squared_error[i] = knot.y;
    }
    return UA_OK;
}

/* Kuleshov et al. (2018) regress the observed frequency on the predicted one. Those points never
 * fall, so their isotonic regression is the empirical distribution itself. It is kept as quantiles
 * of z, because Phi(z) rounds to 1 where a variance is much too small. */
static void fit_quantiles(ua_residuals r, double *z, ua_calibration *fit)
{
    const int64_t count = r.count * r.size;
    for (int64_t i = 0; i < count; i++) {
        const double sigma = ua_calibration_sigma(fit, r.variances[i]);
        z[i] = fmin(fmax(standardised(r.errors[i], sigma), -1e30), 1e30);
    }
    qsort(z, (size_t)count, sizeof *z, ua_by_value);
    for (int i = 0; i < UA_QUANTILES; i++) {
        const double place = (double)(i * (count - 1)) / (UA_QUANTILES - 1);
        const int64_t below = (int64_t)place, above = ua_imin(below + 1, count - 1);
        fit->quantiles[i] = (float)(z[below] + (place - (double)below) * (z[above] - z[below]));
    }
}

ua_status ua_calibration_fit(ua_residuals residuals, ua_calibration *fit, ua_error *error)
{
    _Static_assert(sizeof(ua_knot) == sizeof(double), "both steps use the same buffer");
    void *buffer = malloc((size_t)(residuals.count * residuals.size) * sizeof(double));
    const ua_status status =
        buffer ? fit_variances(residuals, buffer, fit, error) : ua_fail_memory(error, "the errors");
    if (status == UA_OK)
        fit_quantiles(residuals, buffer, fit);
    free(buffer);
    return status;
}

/* By bisection, to the last bit. */
static double normal_quantile(double level)
{
    double low = -40, high = 40;
    for (int i = 0; i < 64 && level != 0.5; i++) {
        const double middle = (low + high) / 2;
        *(erfc(-middle * M_SQRT1_2) / 2 < level ? &low : &high) = middle;
    }
    return (low + high) / 2;
}

static double quantile_of(const ua_calibration *fit, ua_calibration_stage stage, double level)
{
    if (level == 0 || level == 1)
        return level == 0 ? -HUGE_VAL : HUGE_VAL;
    return stage == UA_AFTER ? ua_calibration_quantile(fit, level) : normal_quantile(level);
}

/* Sums over elements. */
typedef struct {
    double in_bin[UA_ECE_BINS + 1]; /* above quantile b - 1, and at most quantile b */
    double covered, width, count;
} element_sums;

static void count_samples(ua_residuals r, const ua_calibration *fit, ua_calibration_stage stage,
                          element_sums *per_sample)
{
    const double low = quantile_of(fit, stage, (1 - LEVEL) / 2);
    const double high = quantile_of(fit, stage, (1 + LEVEL) / 2);
    double edges[UA_ECE_BINS + 1];
    for (int b = 0; b <= UA_ECE_BINS; b++)
        edges[b] = quantile_of(fit, stage, (double)b / UA_ECE_BINS);
    for (int64_t i = 0; i < r.count * r.size; i++) {
        const double sigma = stage == UA_BEFORE ? sqrt((double)r.variances[i])
                                                : ua_calibration_sigma(fit, r.variances[i]);
        const double z = standardised(r.errors[i], sigma);
        element_sums *own = per_sample + i / r.size;
        int bin = 0;
        for (int b = 0; b < UA_ECE_BINS; b++)
            bin += z > edges[b];
        own->in_bin[bin]++;
        own->covered += z >= low && z <= high;
        own->width += sigma * (high - low);
        own->count++;
    }
}

static void add(element_sums *sum, const element_sums *more)
{
    for (int b = 0; b <= UA_ECE_BINS; b++)
        sum->in_bin[b] += more->in_bin[b];
    sum->covered += more->covered;
    sum->width += more->width;
    sum->count += more->count;
}

static ua_calibration_score score_of(const element_sums *t)
{
    const double coverage = t->covered / t->count;
    ua_calibration_score score = {
        .brier = {coverage * (1 - LEVEL) * (1 - LEVEL) + (1 - coverage) * LEVEL * LEVEL},
        .coverage = {coverage},
        .width = t->width / t->count};
    double below = 0;
    for (int b = 0; b <= UA_ECE_BINS; b++) {
        below += t->in_bin[b];
        score.observed[b] = below / t->count;
        score.ece.value += fabs(score.observed[b] - (double)b / UA_ECE_BINS) / (UA_ECE_BINS + 1);
    }
    return score;
}

ua_status ua_calibration_assess(ua_residuals r, const ua_calibration *fit,
                                ua_calibration_stage stage, uint64_t seed, int64_t resamples,
                                ua_calibration_score *score, ua_error *error)
{
    element_sums *per_sample = calloc((size_t)r.count, sizeof *per_sample);
    if (!per_sample)
        return ua_fail_memory(error, "the calibration's scores");
    count_samples(r, fit, stage, per_sample);
    double ece[1 + UA_MAX_RESAMPLES], brier[1 + UA_MAX_RESAMPLES], coverage[1 + UA_MAX_RESAMPLES];
    for (int64_t part = resamples; part >= 0; part--) { /* the whole comes last, and stays */
        element_sums sum = {0};
        for (int64_t i = 0; i < r.count; i++)
            if (part == 0 || ua_in_half(seed, part, r.count, i))
                add(&sum, per_sample + i);
        *score = score_of(&sum);
        ece[part] = score->ece.value;
        brier[part] = score->brier.value;
        coverage[part] = score->coverage.value;
    }
    score->ece = ua_measurement_of(ece, resamples);
    score->brier = ua_measurement_of(brier, resamples);
    score->coverage = ua_measurement_of(coverage, resamples);
    free(per_sample);
    return UA_OK;
}
