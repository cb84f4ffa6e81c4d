/* Pretraining, fine-tuning and sampling, on data for which all has a closed form. In a coordinate
 * with x1 ~ N(m, s^2), x_t has the variance v = t^2 s^2 + (1 - t)^2, and
 *
 *     E[u_c | x_t] = m + a (x_t - t m),  a = (t s^2 - (1 - t)) / v;     Var[u_c | x_t] = s^2 / v.
 *
 * The flow takes x0 to m + s x0. The tolerances are what a short run of a small network can learn.
 */
#include <math.h>

#include "tests/support/command.h"
#include "tests/support/models.h"

enum { D = 2, ROWS = 100000, POINTS = 500, STEPS = 50 };
static const double mean[D] = {1, -0.5}, deviation[D] = {0.5, 1.5};
static const char *config, *points;
static float times[POINTS];

static double variance_at(int i, double t)
{
    return pow(t * deviation[i], 2) + pow(1 - t, 2);
}

static double slope_at(int i, double t)
{
    return (t * deviation[i] * deviation[i] - (1 - t)) / variance_at(i, t);
}

static double sigma_at(int i, double t)
{
    return deviation[i] / sqrt(variance_at(i, t));
}

static void write_inputs(void)
{
    float *x1 = random_floats(1, ROWS * D, 1), *x_t = random_floats(2, POINTS * D, 1);
    for (int at = 0; at < ROWS * D; at++)
        x1[at] = (float)(mean[at % D] + deviation[at % D] * (double)x1[at]);
    for (int at = 0; at < POINTS * D; at++) {
        const int row = at / D;
        const double t = (row + 0.5) / POINTS;
        times[row] = (float)t;
        x_t[at] = (float)(t * mean[at % D] + sqrt(variance_at(at % D, t)) * (double)x_t[at]);
    }
    points = scratch_h5("points.h5", {"x", UA_SHAPE(POINTS, D), .values = x_t},
                        {"t", UA_SHAPE(POINTS), .values = times});
    config = scratch_text("gaussian.yaml",
                          text_of("data: {path: %s}\n"
                                  "model: {network: mlp, width: 32, depth: 2}\n"
                                  "train: {steps: 2000, batch: 256, lr: 0.02, schedule: cosine,\n"
                                  "        checkpoint_every: 0}\n",
                                  scratch_h5("data.h5", {"x", UA_SHAPE(ROWS, D), .values = x1})));
}

/* Each run is made once. */
static const char *trained(const char *name, const char *flags)
{
    const char *model = scratch_path(text_of("%s/model.safetensors", name));
    if (!ua_file_exists(model))
        assert_done(uaflow("train %s --out %s %s " ON_CPU, config, scratch_path(name), flags));
    return model;
}

static const char *fine_tuned(const char *loss)
{
    return trained(loss, text_of("--init %s --set train.loss=%s --set train.steps=1000 "
                                 "--set train.lr=0.003 --set train.head_lr=0.03",
                                 trained("mse", ""), loss));
}

static void expect(const char *what, const float *got, const float *expected, double tolerance)
{
    print_message("%s: off by %.3f\n", what, relative_error(got, expected, POINTS * D));
    assert_close(got, expected, POINTS * D, tolerance);
}

/* Checks the velocity, and gives sigma if there is a head. */
static const float *check_field(const char *model)
{
    const char *result = text_of("%s.h5", model);
    assert_done(uaflow("velocity %s --in %s --out %s " ON_CPU, model, points, result));
    float *u = read_array(points, "x").values;
    for (int at = 0; at < POINTS * D; at++) {
        const double t = (double)times[at / D], m = mean[at % D];
        u[at] = (float)(m + slope_at(at % D, t) * ((double)u[at] - t * m));
    }
    expect("the velocity", read_array(result, "u").values, u, 0.05);
    float *sigma = has_array(result, "log_sigma") ? read_array(result, "log_sigma").values : NULL;
    for (int at = 0; sigma && at < POINTS * D; at++)
        sigma[at] = expf(sigma[at]);
    return sigma;
}

static const char *check_flow(const char *model, const char *flags)
{
    float *x = random_floats(3, POINTS * D, 1);
    const char *noise = scratch_h5("noise.h5", {"x", UA_SHAPE(POINTS, D), .values = x});
    const char *samples = scratch_path("samples/samples.h5");
    assert_done(uaflow("sample %s --noise %s --out %s --overwrite --steps %d %s " ON_CPU, model,
                       noise, scratch_path("samples"), STEPS, flags));
    for (int at = 0; at < POINTS * D; at++)
        x[at] = (float)(mean[at % D] + deviation[at % D] * (double)x[at]);
    expect("the samples", read_array(samples, "x").values, x, 0.03);
    return samples;
}

static void pretraining_finds_the_flow(void **state)
{
    (void)state;
    assert_null(check_field(trained("mse", "")));
    check_flow(trained("mse", ""), "");
}

/* Whatever the network's own path, the model gives the velocity of ours. The loss is `marginal`,
 * whose only target is u_hat. */
static void the_gvp_path_is_learnt_recorded_and_sampled(void **state)
{
    (void)state;
    const char *model = trained("gvp", "--set model.path=gvp --set train.loss=marginal");
    check_field(model);
    check_flow(model, "--solver rk4");

    /* Release 0.1.0 would take it for a model of the linear path, so it has a version of its own.
     */
    const char *const files[] = {model, scratch_path("gvp/checkpoints/step-00002000.safetensors"),
                                 trained("mse", "")};
    for (int i = 0; i < UA_COUNT(files); i++) {
        int64_t size;
        const char *header = file_contents(files[i], &size) + 8;
        assert_contains(header, i < 2 ? "\"uaflow.format\":\"2\"" : "\"uaflow.format\":\"1\"");
        assert_int_equal(strstr(header, "\"model.path\":\"gvp\"") != NULL, i < 2);
    }
    assert_exit(uaflow("train %s --out %s --init %s --set model.path=linear " ON_CPU, config,
                       scratch_path("changed"), model),
                1, "model.path is linear");
}

static void nll_finds_the_deviation_of_the_conditional_velocity(void **state)
{
    (void)state;
    float sigma[POINTS * D];
    for (int at = 0; at < POINTS * D; at++)
        sigma[at] = (float)sigma_at(at % D, (double)times[at / D]);
    expect("sigma", check_field(fine_tuned("nll")), sigma, 0.1);
}

/* J is diagonal, so one probe is exact. Without it, a variance is off by a factor of 2 or more. */
static void the_variance_follows_its_recursion(void **state)
{
    (void)state;
    for (int with_cov = 0; with_cov < 2; with_cov++) {
        const char *samples = check_flow(fine_tuned("nll"), with_cov ? "--cov jvp" : "--cov none");
        const float *got = read_array(samples, "variance").values;
        for (int i = 0; i < D; i++) {
            const double h = 1.0 / STEPS;
            double expected = 0, average = 0;
            for (int step = 0; step < STEPS; step++)
                expected += pow(sigma_at(i, step * h) * h, 2) +
                            with_cov * 2 * h * slope_at(i, step * h) * expected;
            for (int row = 0; row < POINTS; row++)
                average += (double)got[row * D + i] / POINTS;
            print_message("the variance: %.5f for %.5f\n", average, expected);
            assert_near(average, expected, 0.1 * expected);
        }
    }
}

/* With the correction, sigma is only the deviation of u_hat. Until t = 1/2 that averages over many
 * members, so it is far below u_c's. */
static void the_corrected_losses_leave_that_deviation_out(void **state)
{
    (void)state;
    if (SANITIZED) /* test_steps.c runs the same code there */
        skip_because("it is slow under the sanitisers");
    const char *const losses[] = {"cufm", "marginal"};
    for (int k = 0; k < UA_COUNT(losses); k++) {
        const float *sigma = check_field(fine_tuned(losses[k]));
        double share = 0;
        for (int at = 0; at < POINTS; at++)
            share += (double)sigma[at] / sigma_at(at % D, (double)times[at / D]) / POINTS;
        print_message("%s: sigma is %.3f of u_c's deviation\n", losses[k], share);
        assert_true(share < 0.25);
    }
}

int main(void)
{
    write_inputs();
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(pretraining_finds_the_flow),
        cmocka_unit_test(the_gvp_path_is_learnt_recorded_and_sampled),
        cmocka_unit_test(nll_finds_the_deviation_of_the_conditional_velocity),
        cmocka_unit_test(the_variance_follows_its_recursion),
        cmocka_unit_test(the_corrected_losses_leave_that_deviation_out),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
