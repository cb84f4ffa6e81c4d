/* Tweedie's sigma and its U-CG, on data that are N(mu, s^2 I) or N(-mu, s^2 I) with equal chances.
 * With v = t^2 s^2 + (1 - t)^2 and z = t <mu, x> / v, Bayes's rule gives
 *
 *     u = ((t s^2 - (1 - t)) x + (1 - t) tanh(z) mu) / v,
 *     Cov(u_c | x) = s^2 / v I + ((1 - t) / v)^2 (1 - tanh(z)^2) mu mu^T,
 *
 * where the second comes from the posterior of x1, and not from a Jacobian. */
#include <math.h>

#include "core/random.h"
#include "flow/guidance/ucg.h"
#include "sample/sampler.h"
#include "tests/support/models.h"

enum { ROWS = 6, D = 8, COUNT = ROWS * D, SEED = 3 };
#define T 0.6
#define S 0.4
static const double V = T * T * S * S + (1 - T) * (1 - T);
static const float MU[D] = {0.5F, -0.3F, 0.2F, 0.6F, -0.1F, 0, 0.4F, -0.45F};
static const float *starts;

/* At time T only. tanh(z) = 2 / (1 + exp(-2 z)) - 1, and Newton's iteration divides. */
static ua_velocity mixture_field(ua_graph *g, const void *context, ua_field_inputs at)
{
    const ua_param *param = context;
    ua_tensor mu = ua_parameter(g, param->name, param->shape, param->init);
    ua_tensor exponent = ua_affine(g, ua_linear(g, at.x, mu, NULL), (float)(-2 * T / V), 0);
    ua_tensor divisor = ua_affine(g, ua_exp_of(g, exponent), 1, 1);
    ua_tensor inverse = ua_constant_like(g, divisor, 1e-4F);
    for (int i = 0; i < 19; i++)
        inverse = ua_multiply(g, inverse, ua_affine(g, ua_multiply(g, divisor, inverse), -1, 2));
    const float pull = (float)((1 - T) / V);
    ua_tensor along_mu = ua_linear(g, ua_affine(g, inverse, 2 * pull, -pull),
                                   ua_reshape(g, mu, UA_SHAPE(D, 1)), NULL);
    return (ua_velocity){
        .u = ua_add(g, ua_affine(g, at.x, (float)((T * S * S - (1 - T)) / V), 0), along_mu)};
}

static ua_status read_mu(void *context, int param, float *values, ua_error *error)
{
    (void)context, (void)param, (void)error;
    memcpy(values, MU, sizeof MU);
    return UA_OK;
}

typedef struct {
    float x[COUNT], sigma_squared[COUNT], variance[COUNT];
} outcome;

/* One step, from T to 1. */
static outcome stepped(const char *keys)
{
    ua_error error;
    ua_sampler *sampler;
    ua_params params = {0};
    assert_int_equal(ua_params_add(&params, (ua_param){"mu", .shape = UA_SHAPE(1, D)}), 0);
    ua_sampler_options options = {
        .shape = UA_SHAPE(ROWS, D), .params = &params, mixture_field, params.items};
    ua_options_preset(ua_method_option_table, &options.method);
    assign_options(ua_method_option_table, &options.method,
                   text_of("method=tweedie solver=euler var_every=1 time_grid=%g,1 %s", T, keys));
    ua_model_spec spec = ua_spec_default(UA_MLP);
    spec.shape = UA_SHAPE(D);
    spec.sigma = false;
    assert_ok(ua_method_settle(&options.method, &spec, &error));
    assert_ok(ua_sampler_create(plain_context().compute, &options, &sampler, &error));
    assert_ok(ua_sampler_start(sampler, read_mu, NULL, &error));
    ua_sampler_begin(sampler, (ua_sample_batch){SEED, .x = starts});
    ua_sampler_step(sampler, 0);
    outcome out;
    const ua_flow_state *state = &sampler->state;
    assert_ok(ua_engine_download(sampler->engine, out.x, state->x, COUNT, &error));
    assert_ok(
        ua_engine_download(sampler->engine, out.sigma_squared, state->u_variance, COUNT, &error));
    assert_ok(ua_engine_download(sampler->engine, out.variance, state->v.variance, COUNT, &error));
    ua_sampler_destroy(sampler);
    ua_arena_release(&params.arena);
    return out;
}

static double z_of_row(int row)
{
    double z = 0;
    for (int i = 0; i < D; i++)
        z += T / V * (double)MU[i] * (double)starts[row * D + i];
    return z;
}

/* The factor of mu mu^T in the covariance. */
static double doubt_at(double z)
{
    return pow((1 - T) / V / cosh(z), 2);
}

/* 4,096 probes leave an error of about 1%. Without the mixture's term it would be over 20%. */
static void sigma_is_the_posteriors_deviation(void **state)
{
    (void)state;
    const outcome got = stepped("probes=4096");
    float exact[COUNT], within[COUNT], variance[COUNT];
    for (int i = 0; i < COUNT; i++) {
        within[i] = (float)(S * S / V);
        exact[i] = within[i] + (float)doubt_at(z_of_row(i / D)) * MU[i % D] * MU[i % D];
        variance[i] = (float)((1 - T) * (1 - T)) * exact[i];
    }
    assert_close(got.sigma_squared, exact, COUNT, 0.03);
    assert_close(got.variance, variance, COUNT, 0.03);
    assert_true(relative_error(within, exact, COUNT) > 0.2);
}

/* f = -M^2, with M = r^T Cov r / D for the probe that the key draws. A difference gives the slope
 * at the middle of its gap. */
static void ucg_descends_the_posteriors_variance(void **state)
{
    (void)state;
    const double w = 2;
    const outcome plain = stepped(""), guided = stepped(text_of("ucg=%g", w));
    float moved[COUNT], exact[COUNT];
    for (int row = 0; row < ROWS; row++) {
        const ua_draw_key key = {SEED, .sample = (uint32_t)row};
        const uint32_t signs = ua_draw_block(key, UA_DRAW_STAGE_PROBE, 0).word[0];
        double along = 0;
        for (int i = 0; i < D; i++)
            along += (double)(signs >> i & 1 ? -MU[i] : MU[i]);
        const double z = z_of_row(row) + T / V * (double)UA_TWEEDIE_GAP / 2 * (1 - T) * along;
        const double mean = S * S / V + doubt_at(z_of_row(row)) * along * along / D;
        const double slope_in_z = -2 * mean * (-2 * tanh(z) * doubt_at(z) * along * along / D);
        for (int i = 0; i < D; i++) {
            const double gradient = slope_in_z * T / V * (double)MU[i];
            exact[row * D + i] = (float)((1 - T) * w * (1 - T) / T * gradient);
            moved[row * D + i] = guided.x[row * D + i] - plain.x[row * D + i];
        }
    }
    print_message("U-CG's step is off by %.2e\n", relative_error(moved, exact, COUNT));
    assert_close(moved, exact, COUNT, 1e-3);
    assert_close(guided.variance, plain.variance, COUNT, 1e-6);
}

int main(void)
{
    starts = random_floats(5, COUNT, 0.4F);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(sigma_is_the_posteriors_deviation),
        cmocka_unit_test(ucg_descends_the_posteriors_variance),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
