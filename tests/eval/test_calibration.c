/* Isotonic regression, ECE and Brier score against closed forms, and `uaflow calibrate` as a user
 * runs it. */
#include <jansson.h>
#include <math.h>
#include <sys/stat.h>
#include <unistd.h>

#include "eval/calibration/fit.h"
#include "eval/calibration/isotonic.h"
#include "io/safetensors_amend.h"
#include "tests/support/command.h"
#include "tests/support/models.h"

/* At x, the largest over a <= x of the least over b >= x of the mean of the points in [a, b]. */
static double max_min_formula(const ua_knot *points, int count, float x)
{
    double largest = -HUGE_VAL;
    for (const ua_knot *a = points; a < points + count; a++) {
        double least = HUGE_VAL;
        for (const ua_knot *b = points; a->x <= x && b < points + count; b++) {
            double sum = 0, members = 0;
            for (const ua_knot *p = points; b->x >= x && p < points + count; p++) {
                members += p->x >= a->x && p->x <= b->x;
                sum += p->x >= a->x && p->x <= b->x ? (double)p->y : 0;
            }
            least = members > 0 ? fmin(least, sum / members) : least;
        }
        largest = a->x <= x ? fmax(largest, least) : largest;
    }
    return largest;
}

static void isotonic_regression_is_the_max_min_formula(void **state)
{
    (void)state;
    enum { COUNT = 30 };
    ua_error error;
    for (uint64_t seed = 0; seed < 12; seed++) {
        const float *draws = random_floats(seed, (int64_t)2 * COUNT, 1);
        ua_knot points[COUNT], knots[COUNT];
        int64_t count;
        for (int i = 0; i < COUNT; i++) {
            const float x = roundf(draws[i] * (float)seed); /* with ties */
            knots[i] = points[i] = (ua_knot){x, x / 4 + draws[COUNT + i]};
        }
        assert_ok(ua_isotonic_regress(knots, COUNT, &count, &error));
        for (int i = 0; i < COUNT; i++) {
            int64_t at = 0;
            while (at + 1 < count && knots[at].x < points[i].x)
                at++;
            assert_near(knots[at].y, max_min_formula(points, COUNT, points[i].x), 1e-6);
        }
    }
}

static double normal_cdf(double z)
{
    return erfc(-z * M_SQRT1_2) / 2;
}

enum { SAMPLES = 400, SIZE = 100, ELEMENTS = SAMPLES * SIZE };

/* Errors whose standard deviation is sigma^power, times `factor`, for a predicted sigma. */
static ua_residuals residuals_of(uint64_t seed, float factor, float power, bool skewed)
{
    float *errors = random_floats(seed, ELEMENTS, 1);
    float *variances = random_floats(seed + 100, ELEMENTS, 0.5F);
    for (int i = 0; i < ELEMENTS; i++) {
        const float sigma = expf(variances[i]);
        errors[i] = (skewed ? expf(errors[i] / 2) - 1 : errors[i]) * factor * powf(sigma, power);
        variances[i] = sigma * sigma;
    }
    return (ua_residuals){errors, variances, SAMPLES, SIZE};
}

static ua_calibration_score score_of(ua_residuals scored, const ua_calibration *fit,
                                     ua_calibration_stage stage)
{
    ua_error error;
    ua_calibration_score score;
    assert_ok(ua_calibration_assess(scored, fit, stage, 0, 64, &score, &error));
    return score;
}

/* A share of 40,000 has a deviation of at most 0.0025, and tolerances are three times theirs. */
static void errors_twice_as_large_as_predicted_have_their_closed_form_scores(void **state)
{
    (void)state;
    ua_error error;
    ua_calibration *fit = scratch(1, sizeof *fit);
    assert_ok(ua_calibration_fit(residuals_of(1, 2, 1, false), fit, &error));
    const ua_residuals scored = residuals_of(2, 2, 1, false);
    const ua_calibration_score before = score_of(scored, fit, UA_BEFORE);
    const double quantiles[] = {0.12566, 0.25335, 0.38532, 0.52440, 0.67449,
                                0.84162, 1.03643, 1.28155, 1.64485}; /* at 0.55 to 0.95 */
    double ece = 0;
    for (int i = 0; i < UA_COUNT(quantiles); i++)
        ece += 2 * fabs(normal_cdf(quantiles[i] / 2) - (0.55 + 0.05 * i)) / 21;
    const double coverage = 2 * normal_cdf(1.95996 / 2) - 1;
    assert_near(before.ece.value, ece, 0.003);
    assert_near(before.coverage.value, coverage, 0.0075);
    assert_near(before.brier.value, 0.9025 - 0.9 * before.coverage.value, 1e-12);
    assert_near(before.coverage.standard_error / sqrt(coverage * (1 - coverage) / ELEMENTS), 1,
                0.3);
    assert_near(ua_calibration_sigma(fit, 1), 2, 0.15);
    assert_near(score_of(scored, fit, UA_RESCALED).ece.value, 0, 0.005);
}

static void skewed_errors_are_covered_at_every_level_and_every_variance(void **state)
{
    (void)state;
    ua_error error;
    ua_calibration *fit = scratch(1, sizeof *fit);
    assert_ok(ua_calibration_fit(residuals_of(3, 5, 2, true), fit, &error));
    const ua_residuals scored = residuals_of(4, 5, 2, true);
    assert_true(score_of(scored, fit, UA_RESCALED).ece.value > 0.03);
    assert_near(score_of(scored, fit, UA_AFTER).ece.value, 0, 0.005);
    const float *zeros = scratch(ELEMENTS, sizeof(float));
    float *lower = scratch(ELEMENTS, sizeof(float)), *upper = scratch(ELEMENTS, sizeof(float));
    const double levels[] = {0.5, 0.9, 0.99};
    for (int l = 0; l < UA_COUNT(levels); l++) {
        double covered[2] = {0}, count[2] = {0};
        ua_calibration_intervals(fit, levels[l], zeros, scored.variances, ELEMENTS, lower, upper);
        for (int i = 0; i < ELEMENTS; i++) {
            const int large = scored.variances[i] > 1;
            covered[large] += scored.errors[i] >= lower[i] && scored.errors[i] <= upper[i];
            count[large]++;
        }
        for (int large = 0; large < 2; large++) /* the fit's noise adds to that of 20,000 */
            assert_near(covered[large] / count[large], levels[l], 0.015);
    }
}

static const char *data;

#define calibrate(model, folder, ...)                                                              \
    uaflow("calibrate %s --data %s --out %s --steps 2 --num 20 --times 0.5 " ON_CPU " %s", model,  \
           data, scratch_path(folder), text_of(__VA_ARGS__))

static double reported_coverage(const char *folder)
{
    json_t *root = json_load_file(text_of("%s/calibration.json", scratch_path(folder)), 0, NULL);
    double coverage = -1;
    json_unpack(root, "{s[{s{sF}}]}", "times", "after", "coverage", &coverage);
    json_decref(root);
    return coverage;
}

/* Of the later half of the rows, which the fit has not seen. */
static double coverage_in(const char *samples, stored_array truth)
{
    const float *lower = read_array(samples, "lower").values;
    const float *upper = read_array(samples, "upper").values;
    double covered = 0;
    for (int64_t i = truth.count / 2; i < truth.count; i++)
        covered += truth.values[i] >= lower[i] && truth.values[i] <= upper[i];
    return covered / (double)truth.count * 2;
}

static void sample_gives_the_intervals_that_calibrate_scored(void **state)
{
    (void)state;
    const char *model = scratch_model("model", TINY_DIT "sigma=true");
    const char *twin = scratch_model("twin", TINY_DIT "sigma=true"), *link = scratch_path("link");
    assert_int_equal(chmod(model, 0640) | symlink(model, link), 0);
    assert_done(calibrate(link, "first", " "));
    assert_string_equal(folder_listing(scratch_path("first")),
                        "calibration.json reconstructions reliability.png");
    struct stat found;
    assert_true(lstat(link, &found) == 0 && S_ISLNK(found.st_mode));
    assert_true(stat(model, &found) == 0 && (found.st_mode & 0777) == 0640);
    const stored_array weights = read_tensors(twin, "");
    assert_close(read_tensors(model, "").values, weights.values, weights.count, 0);

    assert_exit(calibrate(model, "second", " "), 1, "already has a fit for t = 0.5");
    assert_exit(calibrate(model, "first", "--times 0"), 1, "already exists");
    assert_done(calibrate(model, "second", "--times 0 --method au"));
    const char *originals = scratch_path("first/reconstructions/originals.h5");
    const char *sample = text_of("sample %s --data %s --interval 0.95 --out %s " ON_CPU, model,
                                 originals, scratch_path("intervals"));
    assert_exit(uaflow("%s --start 0.5 --steps 3", sample), 1, "calibrated with steps = 2");
    assert_exit(uaflow("%s --start 0.7 --steps 2", sample), 1, "no calibration for paths from");
    assert_done(uaflow("%s --start 0.5 --steps 2 --top 0.3", sample));
    assert_near(coverage_in(scratch_path("intervals/samples.h5"), read_array(originals, "x")),
                reported_coverage("first"), 1e-9);
    assert_near(reported_coverage("first"), 0.95, 0.04); /* 640 elements on each side */
}

static void forecasts_are_calibrated_against_their_targets(void **state)
{
    (void)state;
    const char *model = scratch_model(
        "forecaster", "network=resmlp shape=1,8 condition=1,4 width=16 depth=1 sigma=true");
    const char *pairs =
        scratch_h5("pairs.h5", {"c", UA_SHAPE(40, 1, 4), .values = random_floats(1, 160, 1)},
                   {"x", UA_SHAPE(40, 1, 8), .values = random_floats(2, 320, 1)});
    assert_done(calibrate(model, "forecasts", "--data %s --times 0", pairs));
    assert_done(uaflow("sample %s --condition %s --steps 2 --interval 0.95 --out %s " ON_CPU, model,
                       pairs, scratch_path("bands")));
    assert_near(coverage_in(scratch_path("bands/samples.h5"), read_array(pairs, "x")),
                reported_coverage("forecasts"), 1e-9);
}

static void amend(const char *path, const char *key, const char *value)
{
    ua_error error;
    ua_amendment amendment;
    ua_settings metadata = {0};
    assert_ok(ua_settings_set(&metadata, key, value, "", &error));
    assert_ok(ua_amendment_open(&amendment, path, &error));
    assert_ok(ua_amendment_commit(&amendment, &metadata, &error));
    assert_refused(ua_amendment_commit(&amendment, &metadata, &error), "has changed meanwhile");
    ua_amendment_close(&amendment);
    ua_settings_release(&metadata);
}

static void a_refusal_names_its_cause_and_leaves_the_model_alone(void **state)
{
    (void)state;
    const char *model = scratch_model("refusing", TINY_DIT "sigma=true");
    const char *twin = scratch_model("untouched", TINY_DIT "sigma=true");
    assert_exit(calibrate(scratch_model("headless", TINY_DIT), "no", " "), 1, "no log sigma head");
    assert_exit(calibrate(model, "no", "--num 26"), 1, "has 50 rows");
    assert_exit(calibrate(model, "no", "--var-every 0"), 2, "no variance to calibrate");
    assert_exit(calibrate(model, "no", "--method genunc"), 2, "scores whole samples");
    assert_exit(calibrate(model, "no", "--times 1"), 2, "from 0 to below 1");
    assert_exit(calibrate(model, "no", "--method au --cov mc"), 2, "--cov has no effect");
    assert_int_equal(chmod(model, 0444), 0);
    assert_exit(calibrate(model, "no", " "), 1, "pass --no-save");
    assert_done(calibrate(model, "no", "--no-save"));
    assert_true(same_contents(model, twin));

    const char *sample = text_of("sample %s --interval 0.9 --out %s", twin, scratch_path("none"));
    amend(twin, "calibration.t=0.quantiles", "1");
    assert_exit(uaflow("%s " ON_CPU, sample), 1, "are damaged");
    amend(twin, "calibration.format", "2");
    assert_exit(uaflow("%s " ON_CPU, sample), 1, "has format 2");
    assert_exit(calibrate(twin, "newer", "--overwrite"), 1, "has format 2");
}

static int make_data(void **state)
{
    (void)state;
    enum { ROWS = 50 };
    int32_t labels[ROWS];
    for (int i = 0; i < ROWS; i++)
        labels[i] = i % 3;
    data = scratch_h5(
        "data.h5",
        {"x", UA_SHAPE(ROWS, 2, 4, 4), .values = random_floats(1, (int64_t)ROWS * 32, 1)},
        {"y", UA_SHAPE(ROWS), labels, UA_I32});
    return 0;
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(isotonic_regression_is_the_max_min_formula),
        cmocka_unit_test(errors_twice_as_large_as_predicted_have_their_closed_form_scores),
        cmocka_unit_test(skewed_errors_are_covered_at_every_level_and_every_variance),
        cmocka_unit_test(sample_gives_the_intervals_that_calibrate_scored),
        cmocka_unit_test(forecasts_are_calibrated_against_their_targets),
        cmocka_unit_test(a_refusal_names_its_cause_and_leaves_the_model_alone),
    };
    return cmocka_run_group_tests(tests, make_data, NULL);
}
