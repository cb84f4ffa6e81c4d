/* Any prediction on any path gives one velocity. The data are two Gaussians, for which the perfect
 * network of every kind has a closed form. */
#include <math.h>

#include "tests/support/command.h"
#include "tests/support/models.h"

enum { LEVELS = 1000 };
static const double means[] = {-1, 0.7}, deviation = 0.4;

typedef struct {
    double x1, x0;
} ends;

/* E[x1] and E[x0], given z = alpha x1 + beta x0. */
static ends posterior(double z, double alpha, double beta)
{
    const double variance = pow(alpha * deviation, 2) + beta * beta;
    double total = 0;
    ends mean = {0};
    for (int i = 0; i < UA_COUNT(means); i++) {
        const double gap = z - alpha * means[i], weight = exp(-gap * gap / (2 * variance));
        mean.x1 += weight * (means[i] + alpha * deviation * deviation * gap / variance);
        mean.x0 += weight * beta * gap / variance;
        total += weight;
    }
    return (ends){mean.x1 / total, mean.x0 / total};
}

/* log(beta / alpha) at one of DDPM's levels, as its papers define them. */
static double log_ratio_at(ua_beta_schedule b, int level)
{
    double signal = 1;
    for (int k = 0; k <= level; k++) {
        const double n = (double)b.levels, s = k / (n - 1);
        const double step[] = {
            [UA_BETAS_LINEAR] = (1 - s) * b.start + s * b.end,
            [UA_BETAS_SCALED_LINEAR] = pow((1 - s) * sqrt(b.start) + s * sqrt(b.end), 2),
            [UA_BETAS_COSINE] = fmin(0.999, 1 - pow(cos(((k + 1) / n + 0.008) / 1.008 * M_PI / 2) /
                                                        cos((k / n + 0.008) / 1.008 * M_PI / 2),
                                                    2)),
            [UA_BETAS_SIGMOID] = b.start + (b.end - b.start) * (1 + tanh(6 * s - 3)) / 2};
        signal *= 1 - step[b.kind];
    }
    return log((1 - signal) / signal) / 2;
}

typedef struct {
    double alpha, beta;
} mix;

/* The paths once more, in the network's own time before its scale: for ddpm, the share of its
 * levels. */
static mix defined(const ua_parameterisation *p, double time)
{
    const double t = p->reverse_time ? 1 - time : time, s = 1 - t;
    if (p->path == UA_PATH_LINEAR)
        return (mix){t, p->noise_scale * s};
    double alpha =
        p->path == UA_PATH_GVP ? sin(M_PI / 2 * t) : exp(-s * s * 19.9 / 4 - s * 0.1 / 2);
    if (p->path == UA_PATH_DDPM) {
        const double k = time * (double)(p->betas.levels - 1), below = floor(k);
        const double log_ratio = (below + 1 - k) * log_ratio_at(p->betas, (int)below) +
                                 (k - below) * log_ratio_at(p->betas, (int)below + 1);
        alpha = 1 / sqrt(1 + exp(2 * log_ratio));
    }
    return (mix){alpha, p->noise_scale * sqrt(1 - alpha * alpha)};
}

static double perfect_network(const ua_parameterisation *p, double z, double own_time)
{
    const double h = 1e-7, levels = p->path == UA_PATH_DDPM ? (double)p->betas.levels - 1 : 1;
    const double time = own_time / p->time_scale / levels;
    const mix at = defined(p, time), before = defined(p, time - h), after = defined(p, time + h);
    const ends e = posterior(z, at.alpha, at.beta);
    const double outputs[] = {
        [UA_PREDICT_VELOCITY] =
            ((after.alpha - before.alpha) * e.x1 + (after.beta - before.beta) * e.x0) / (2 * h),
        [UA_PREDICT_NOISE] = e.x0,
        [UA_PREDICT_DATA] = e.x1,
        [UA_PREDICT_SCORE] = -e.x0 / at.beta,
        [UA_PREDICT_V] = at.alpha * e.x0 - at.beta * e.x1};
    return outputs[p->prediction];
}

static ua_parameterisation flow_of(const char *keys)
{
    ua_parameterisation p = {0};
    ua_options_preset(ua_parameterisation_option_table, &p);
    assign_options(ua_parameterisation_option_table, &p, keys);
    return p;
}

static void every_perfect_network_gives_the_true_velocity(void **state)
{
    (void)state;
    const char *const paths[] = {
        "time_scale=1000 reverse_time=true",
        "noise_scale=2",
        "path=gvp",
        "path=gvp reverse_time=true",
        "path=vp",
        "path=ddpm",
        "path=ddpm beta_schedule=cosine",
        "path=ddpm beta_schedule=sigmoid levels=500 beta_end=0.04 time_scale=2",
        "path=ddpm beta_schedule=scaled_linear beta_start=0.00085 beta_end=0.012"};
    for (int i = 0; i < UA_COUNT(paths); i++)
        for (int kind = 0; ua_prediction_names[kind]; kind++) {
            const ua_parameterisation p =
                flow_of(text_of("%s prediction=%s", paths[i], ua_prediction_names[kind]));
            for (int step = 0; step < 6; step++) {
                const double t = 0.08 + 0.175 * step, x = 0.9 - 0.3 * step;
                const ends e = posterior(x, t, 1 - t);
                float c[UA_MAX_TIME_WIDTH];
                ua_time_row(&p, t, c);
                const double output = perfect_network(&p, (double)c[1] * x, (double)c[0]);
                /* The row is in f32, and dividing by t or 1 - t magnifies its rounding 20-fold. */
                assert_near((double)c[2] * x + (double)c[3] * output, e.x1 - e.x0, 1e-5);
            }
        }
}

/* JiT's z moves at (output - z) / max(1 - time, floor), and x is z over alpha + beta. */
static void a_floor_slows_the_networks_own_flow(void **state)
{
    (void)state;
    for (int scale = 1; scale <= 2; scale++)
        for (int step = 0; step <= 10; step++) {
            const ua_parameterisation p =
                flow_of(text_of("prediction=data min_denominator=0.05 noise_scale=%d", scale));
            const double time = 1 - 0.01 * step, z = 0.8, output = 0.3,
                         sum = time + scale * (1 - time);
            const double dz = (output - z) / fmax(1 - time, 0.05);
            const double dx = (dz * sum - z * (1 - scale)) / (sum * sum), dt = scale / (sum * sum);
            float c[UA_MAX_TIME_WIDTH];
            ua_time_row(&p, time / sum, c);
            assert_near(c[0], time, 1e-7);
            assert_near((double)c[2] * z / sum + (double)c[3] * output, dx / dt, 1e-5);
            assert_true(ua_time_range_of(&p).last == 1);
        }
}

static void a_range_ends_where_the_training_or_the_conversion_does(void **state)
{
    (void)state;
    const struct {
        const char *keys;
        ua_time_range range;
    } cases[] = {
        {"reverse_time=true", {0, 1, 0}},
        {"path=gvp prediction=v", {0, 1, 0}},
        {"prediction=data", {0, 0.999, 0}},
        {"prediction=score", {1e-5, 1, 0.005}},
        {"path=ddpm prediction=noise", {0.0063128, 0.9900985, 0.0063128}},
        {"path=ddpm prediction=noise beta_schedule=cosine", {0.0000493, 0.9936157, 0.005}}};
    for (int i = 0; i < UA_COUNT(cases); i++) {
        const ua_parameterisation p = flow_of(cases[i].keys);
        const ua_time_range range = ua_time_range_of(&p);
        assert_near(range.first, cases[i].range.first, 1e-7);
        assert_near(range.last, cases[i].range.last, 1e-7);
        assert_near(range.start, cases[i].range.start, 1e-7);
    }
}

static const char *velocity_of(const char *name, const char *keys, const float *x, const float *t,
                               const float *v)
{
    const char *result = scratch_path(text_of("%s.h5", name));
    const ua_shape shape = UA_SHAPE(3, 2, 4, 4);
    assert_done(uaflow("velocity %s --in %s --out %s " ON_CPU, scratch_model(name, keys),
                       scratch_h5(text_of("%s-points.h5", name), {"x", shape, .values = x},
                                  {"t", UA_SHAPE(3), .values = t}, {"v", shape, .values = v}),
                       result));
    return result;
}

/* The same weights as a plain model give the network's own output and derivatives. */
static void a_noise_predictor_is_wrapped_with_both_derivatives(void **state)
{
    (void)state;
    enum { SIZE = 32, COUNT = 3 * SIZE };
    const int levels[] = {900, 400, 3};
    const float *x = random_floats(1, COUNT, 1), *v = random_floats(2, COUNT, 1);
    float t[3], own_time[3], c[3], z[COUNT], expected[COUNT];
    for (int row = 0; row < 3; row++) {
        t[row] = (float)(1 / (1 + exp(log_ratio_at(flow_of("path=ddpm").betas, levels[row]))));
        own_time[row] = (float)levels[row] / LEVELS;
        c[row] = hypotf(t[row], 1 - t[row]);
    }
    for (int i = 0; i < COUNT; i++)
        z[i] = x[i] / c[i / SIZE];
    const char *own = velocity_of("own", TINY_DIT "sigma=true", z, own_time, v);
    const char *wrapped = velocity_of(
        "wrapped", TINY_DIT "sigma=true path=ddpm prediction=noise time_scale=0.001", x, t, v);
    const char *const names[] = {"u", "jvp", "vjp"};
    for (int k = 0; k < UA_COUNT(names); k++) {
        const float *of_network = read_array(own, names[k]).values;
        for (int i = 0; i < COUNT; i++)
            expected[i] =
                (k == 0 ? x[i] - of_network[i] : v[i] - of_network[i] / c[i / SIZE]) / t[i / SIZE];
        for (int at = 0; at < COUNT; at += SIZE)
            assert_close(read_array(wrapped, names[k]).values + at, expected + at, SIZE, 1e-5);
    }
    assert_arrays_close(wrapped, "log_sigma", own, "log_sigma", 1e-5);
}

static void the_conversion_has_a_derivative_in_time(void **state)
{
    (void)state;
    check_time_derivative(built("uaflow"), ON_CPU, TINY_DIT "path=gvp prediction=score",
                          1.0F / 256);
}

static void a_time_that_the_model_never_saw_is_warned_of(void **state)
{
    (void)state;
    const char *model = scratch_model("ddpm", TINY_MLP "path=ddpm prediction=noise");
    const float times[] = {0.006312F, 0.9901F, 0.003F, 1};
    for (int i = 0; i < UA_COUNT(times); i++) {
        const char *points =
            scratch_h5("times.h5", {"x", UA_SHAPE(1, 2), .values = (float[]){1, 2}},
                       {"t", UA_SHAPE(1), .values = times + i});
        const command ended =
            assert_done(uaflow("velocity %s --in %s --out %s --overwrite --quiet " ON_CPU, model,
                               points, scratch_path("u.h5")));
        assert_int_equal(strstr(ended.err, "defined only from 0.006313 to 0.9901") != NULL, i >= 2);
    }
}

static void keys_without_effect_are_refused(void **state)
{
    (void)state;
    const char *const cases[][2] = {
        {"levels=500", "are for model.path ddpm, not linear"},
        {"path=ddpm reverse_time=true", "model.reverse_time"},
        {"path=ddpm prediction=noise beta_start=0.9 beta_end=0.99 noise_scale=1000",
         "no time to sample in"}};
    for (int i = 0; i < UA_COUNT(cases); i++) {
        ua_error error;
        const ua_parameterisation p = flow_of(cases[i][0]);
        assert_refused(ua_parameterisation_check(&p, &error), cases[i][1]);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_perfect_network_gives_the_true_velocity),
        cmocka_unit_test(a_floor_slows_the_networks_own_flow),
        cmocka_unit_test(a_range_ends_where_the_training_or_the_conversion_does),
        cmocka_unit_test(a_noise_predictor_is_wrapped_with_both_derivatives),
        cmocka_unit_test(the_conversion_has_a_derivative_in_time),
        cmocka_unit_test(a_time_that_the_model_never_saw_is_warned_of),
        cmocka_unit_test(keys_without_effect_are_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
