/* Every solver and every path, on data x1 ~ N(m, s^2), for which all has a closed form. x_t has the
 * variance v = alpha^2 s^2 + beta^2, the flow takes x0 to alpha m + sqrt(v) x0, and
 *
 *     u = d_alpha m + (dv / 2 v) (x - alpha m). */
#include <math.h>

#include "core/random.h"
#include "flow/guidance/ucg.h"
#include "sample/sampler.h"
#include "tests/support/models.h"

enum { SIZE = 16, MOST_STEPS = 256 };
static const double M = 1.5, S = 0.5;

/* The paths once more, so that ours are held against their definitions. */
static ua_path_point defined(ua_path_kind path, double t)
{
    const double angle = M_PI * t / 2;
    return path == UA_PATH_LINEAR ? (ua_path_point){t, 1 - t, 1, -1}
                                  : (ua_path_point){sin(angle), cos(angle), M_PI / 2 * cos(angle),
                                                    -M_PI / 2 * sin(angle)};
}

static double deviation_at(ua_path_point p)
{
    return hypot(p.alpha * S, p.beta);
}

static double slope_at(ua_path_point p)
{
    return (p.alpha * p.d_alpha * S * S + p.beta * p.d_beta) / pow(deviation_at(p), 2);
}

static double velocity_at(ua_path_point p, double x)
{
    return p.d_alpha * M + slope_at(p) * (x - p.alpha * M);
}

static void each_path_is_its_definition(void **state)
{
    (void)state;
    for (ua_path_kind kind = 0; ua_path_names[kind]; kind++) {
        const ua_path *path = ua_paths[kind];
        assert_true(path->at(0).alpha == 0 && path->at(0).beta == 1);
        assert_true(path->at(1).alpha == 1 && path->at(1).beta == 0);
        for (int i = 1; i < 20; i++) {
            const double t = i / 20.0, h = 1e-6;
            const ua_path_point at = path->at(t), before = path->at(t - h), after = path->at(t + h);
            assert_near(at.alpha, defined(kind, t).alpha, 1e-15);
            assert_near(at.beta, defined(kind, t).beta, 1e-15);
            assert_near(at.d_alpha, (after.alpha - before.alpha) / (2 * h), 1e-9);
            assert_near(at.d_beta, (after.beta - before.beta) / (2 * h), 1e-9);
            assert_near(ua_path_time_of(path, at.beta / at.alpha), t, 1e-14);
        }
    }
}

/* b_t is what turns a score into a velocity: u = (d_alpha / alpha) x + b_t grad log p_t(x). */
static void ucg_weighs_a_gradient_as_the_velocity_weighs_the_score(void **state)
{
    (void)state;
    for (ua_path_kind kind = 0; ua_path_names[kind]; kind++)
        for (int i = 1; i <= 10; i++) {
            const ua_path_point p = defined(kind, i / 10.0);
            const double x = 0.7, score = -(x - p.alpha * M) / pow(deviation_at(p), 2);
            assert_near(p.d_alpha / p.alpha * x +
                            ua_ucg_weight(ua_paths[kind]->at(i / 10.0), 1) * score,
                        velocity_at(p, x), 1e-13);
        }
}

/* In double, so that rounding hides no order. */
static double end_of_tableau(const ua_solver *solver, ua_path_kind path, int steps)
{
    double x = 1, k[UA_MAX_STAGES];
    for (int step = 0; step < steps; step++) {
        const double t = (double)step / steps, dt = 1.0 / steps;
        for (int i = 0; i < solver->stages; i++) {
            double point = x;
            for (int j = 0; j < i; j++)
                point += dt * solver->a[i][j] * k[j];
            k[i] = velocity_at(defined(path, ua_stage_time(solver, i, t, t + dt)), point) +
                   cos(3 * point);
        }
        for (int i = 0; i < solver->stages; i++)
            x += dt * solver->b[i] * k[i];
    }
    return x;
}

static const int orders[] = {
    [UA_SOLVER_EULER] = 1, [UA_SOLVER_HEUN] = 2, [UA_SOLVER_MIDPOINT] = 2, [UA_SOLVER_RK4] = 4};

/* The field has a cosine added, since a linear one tests only some of the order conditions. So the
 * order comes from the differences between successive halvings of the step. */
static void each_tableau_has_its_order(void **state)
{
    (void)state;
    for (int kind = 0; ua_solver_names[kind]; kind++) {
        assert_true(kind < UA_COUNT(orders));
        double ends[3];
        for (int i = 0; i < 3; i++)
            ends[i] = end_of_tableau(ua_solvers[kind], UA_PATH_GVP, MOST_STEPS >> i);
        const double order = log2((ends[2] - ends[1]) / (ends[1] - ends[0]));
        print_message("%s: order %.3f\n", ua_solver_names[kind], order);
        assert_near(order, orders[kind], 0.1);
    }
}

/* The exact field of the GVP path, as a graph. With c = cos(pi t) and n = sin(pi t),
 * 2 v = (s^2 + 1) + (1 - s^2) c, and dv = (pi / 2) (s^2 - 1) n. There is no op that divides, so 1 /
 * v comes from Newton's iteration. */
static ua_velocity gvp_field(ua_graph *g, const void *context, ua_field_inputs at)
{
    (void)context;
    ua_tensor waves[4]; /* cos(pi t / 2), cos(pi t), sin(pi t / 2), sin(pi t) */
    ua_split(g, ua_sinusoids(g, at.t, (ua_sinusoid_options){2, M_PI / 2, 2, false}), -1, 4, waves);
    ua_tensor v = ua_affine(g, waves[1], (float)(1 - S * S) / 2, (float)(1 + S * S) / 2);
    ua_tensor inverse = ua_constant_like(g, v, 1);
    for (int i = 0; i < 7; i++)
        inverse = ua_multiply(g, inverse, ua_affine(g, ua_multiply(g, v, inverse), -1, 2));
    ua_tensor slope =
        ua_multiply(g, inverse, ua_affine(g, waves[3], (float)(M_PI / 4 * (S * S - 1)), 0));
    ua_tensor centred = ua_add(g, at.x, ua_affine(g, waves[2], (float)-M, 0));
    return (ua_velocity){.u = ua_add(g, ua_gate(g, centred, slope),
                                     ua_affine(g, waves[0], (float)(M_PI / 2 * M), 0))};
}

/* x is the start; or, if `start` is not 0, data to be noised to that time. */
static float *sampled(const char *keys, double start, const float *x, bool variance)
{
    ua_error error;
    ua_sampler *sampler;
    ua_params none = {0};
    ua_sampler_options options = {.shape = UA_SHAPE(SIZE, 1), start, .params = &none, gvp_field};
    ua_options_preset(ua_method_option_table, &options.method);
    assign_options(ua_method_option_table, &options.method, keys);
    assert_ok(ua_method_settle(
        &options.method, &(ua_model_spec){.shape = UA_SHAPE(1), .flow.path = UA_PATH_GVP}, &error));
    assert_ok(ua_sampler_create(plain_context().compute, &options, &sampler, &error));
    assert_ok(ua_sampler_start(sampler, NULL, NULL, &error));
    ua_sampler_begin(sampler, (ua_sample_batch){.x = x, .clean = start > 0});
    for (int64_t step = 0; step < options.method.steps; step++)
        ua_sampler_step(sampler, step);
    float *ends = scratch(SIZE, sizeof *ends);
    assert_ok(ua_engine_download(sampler->engine, ends,
                                 variance ? sampler->state.v.variance : sampler->state.x, SIZE,
                                 &error));
    ua_sampler_destroy(sampler);
    return ends;
}

static double error_of_sampler(const char *keys, double start, bool noised)
{
    const float *x = random_floats(1, SIZE, 1);
    const ua_path_point p = defined(UA_PATH_GVP, start);
    float exact[SIZE];
    for (int i = 0; i < SIZE; i++) {
        const double x0 =
            (double)ua_draw_normal((ua_draw_key){.sample = (uint32_t)i}, UA_DRAW_START_NOISE, 0);
        const double from = noised ? p.alpha * (double)x[i] + p.beta * x0 : (double)x[i];
        exact[i] = (float)(M + S * (from - p.alpha * M) / deviation_at(p));
    }
    return relative_error(sampled(keys, noised ? start : 0, x, false), exact, SIZE);
}

/* On the device, in f32: so the higher the order, the fewer the steps. */
static void the_sampler_reaches_the_gaussian_at_each_solvers_order(void **state)
{
    (void)state;
    for (int kind = 0; ua_solver_names[kind]; kind++) {
        double errors[2];
        for (int i = 0; i < 2; i++)
            errors[i] = error_of_sampler(text_of("solver=%s steps=%d", ua_solver_names[kind],
                                                 (orders[kind] == 4 ? 8 : 32) << i),
                                         0, false);
        print_message("%s: errors %.2e and %.2e, order %.2f\n", ua_solver_names[kind], errors[0],
                      errors[1], log2(errors[0] / errors[1]));
        assert_near(log2(errors[0] / errors[1]), orders[kind], 0.25);
    }
}

static void data_are_noised_along_the_path(void **state)
{
    (void)state;
    assert_true(error_of_sampler("solver=rk4 steps=20", 0.4, true) < 2e-6);
}

/* Noise level 80 is at tan(pi t / 2) = 1 / 80. */
static void the_edm_grid_keeps_its_noise_levels(void **state)
{
    (void)state;
    const double start = atan(1.0 / 80) * 2 / M_PI;
    assert_near(ua_grid_time(UA_GRID_EDM, &ua_gvp_path, 0, 50, 0), start, 1e-14);
    assert_true(error_of_sampler("solver=rk4 steps=50 grid=edm", start, false) < 2e-6);
}

/* AU noises the predicted end again, by beta times noise. So Var(u) is (slope beta)^2 wherever that
 * end is, and 4,096 draws estimate it with a standard error of 2.2%. */
static void au_noises_again_along_the_path(void **state)
{
    (void)state;
    const float *variance = sampled("method=au solver=euler steps=2 au_share=0.5 draws=256", 0,
                                    random_floats(1, SIZE, 1), true);
    const ua_path_point p = defined(UA_PATH_GVP, 0.5);
    double mean = 0;
    for (int i = 0; i < SIZE; i++)
        mean += (double)variance[i] / SIZE;
    assert_near(mean / pow(slope_at(p) * p.beta, 2), 1, 0.07);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_path_is_its_definition),
        cmocka_unit_test(ucg_weighs_a_gradient_as_the_velocity_weighs_the_score),
        cmocka_unit_test(each_tableau_has_its_order),
        cmocka_unit_test(the_sampler_reaches_the_gaussian_at_each_solvers_order),
        cmocka_unit_test(data_are_noised_along_the_path),
        cmocka_unit_test(the_edm_grid_keeps_its_noise_levels),
        cmocka_unit_test(au_noises_again_along_the_path),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
