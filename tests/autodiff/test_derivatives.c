/* Each case's VJP and JVP against central differences, and against each other. Then the same
 * results from every other way to compile it. */
#include "tests/autodiff/cases.h"

/* Differences of fourth order. Rounding gives them an error of about 1e-7 / STEP of y, and
 * truncation of about STEP^4 of its fifth derivative: this step balances the two on the networks. A
 * wrong rule is off by far more. */
static const float STEP = 1.0F / 64;
static const double DIFFERENCES = 5e-4;
/* The same sums in another order, in f32. */
static const double ROUNDING = 5e-6;
/* A rounding to bf16 is within 2^-8, and a network makes dozens. */
static const double BF16_ROUNDING = 12.0 / 256;

enum { X = -1, PROJECTIONS = 6 };

static double dot(const float *a, const float *b, int64_t count)
{
    double sum = 0;
    for (int64_t i = 0; i < count; i++)
        sum += (double)a[i] * (double)b[i];
    return sum;
}

static int64_t leaf_count(const rig *r, int leaf)
{
    return leaf == X ? r->feed[0].count : ua_shape_count(r->params.items[leaf].shape);
}

/* Runs with the leaf, which is x or a parameter, at `start` + step direction. */
static void run_displaced(rig *r, int leaf, const float *start, const float *direction, float step)
{
    float *values = leaf == X ? r->feed[0].values : ua_slot_data(r->engine->weights.plain[leaf]);
    for (int64_t i = 0, count = leaf_count(r, leaf); i < count; i++)
        values[i] = start[i] + step * direction[i];
    ua_weights_repack(&r->engine->weights);
    rig_run(r);
}

/* dy along `direction`, from a rig that computes y alone. A parameter moves by its own scale. */
static float *differences(rig *r, int leaf, const float *direction)
{
    static const struct {
        float at, weight;
    } stencil[] = {{-2, 1}, {-1, -8}, {1, 8}, {2, -1}, {0, 0}}; /* the last puts the leaf back */
    const float *start =
        leaf == X ? random_floats(X_SEED, r->feed[0].count, 1) : weights_values(r, leaf);
    const float step = STEP * (leaf == X ? 1 : r->params.items[leaf].init.scale);
    const port *y = &r->result[0];
    double *sum = scratch(y->count, sizeof *sum);
    float *slope = scratch(y->count, sizeof *slope);
    for (int k = 0; k < UA_COUNT(stencil); k++) {
        run_displaced(r, leaf, start, direction, stencil[k].at * step);
        for (int64_t i = 0; i < y->count; i++) {
            sum[i] += (double)stencil[k].weight * (double)y->values[i];
            slope[i] = (float)(sum[i] / (12 * (double)step));
        }
    }
    return slope;
}

/* <gradient, d> = <w, dy along d> for random d, which an error in any element upsets. */
static void check_gradient(rig *forward, int leaf, const port *gradient)
{
    const int64_t count = leaf_count(forward, leaf), outputs = forward->result[0].count;
    assert_int_equal(gradient->count, count);
    const float *w = random_floats(COTANGENT_SEED, outputs, 1);
    float got[PROJECTIONS], expected[PROJECTIONS];
    for (int k = 0; k < PROJECTIONS; k++) {
        const float *direction = random_floats(100 + (uint64_t)k, count, 1);
        got[k] = (float)dot(gradient->values, direction, count);
        expected[k] = (float)dot(w, differences(forward, leaf, direction), outputs);
    }
    double error = relative_error(got, expected, PROJECTIONS);
    require(error <= DIFFERENCES, "the gradient of %s is off by %g",
            leaf == X ? "x" : forward->params.items[leaf].name, error);
}

/* For x alone and the parameters alone, since rules add other nodes for each. */
static void vjp_matches_differences(void **state)
{
    rig *forward = rig_create((rig_options){0}, build_experiment, &(experiment){.of = *state});
    const rig *input = run_experiment((rig_options){0}, (experiment){*state, .to_input = true});
    const rig *params = run_experiment((rig_options){0}, (experiment){*state, .to_weights = true});
    assert_int_equal(input->results, 2);
    assert_int_equal(params->results, 1 + forward->params.count);
    check_gradient(forward, X, &input->result[1]);
    for (int i = 0; i < forward->params.count; i++)
        check_gradient(forward, i, &params->result[1 + i]);
    rig_destroy(forward);
}

static void jvp_matches_differences(void **state)
{
    rig *forward = rig_create((rig_options){0}, build_experiment, &(experiment){.of = *state});
    const int64_t inputs = forward->feed[0].count, outputs = forward->result[0].count;
    for (int tangents = 1; tangents <= 3; tangents += 2) {
        const rig *r = run_experiment((rig_options){0}, (experiment){*state, .tangents = tangents});
        const float *v = random_floats(DIRECTIONS_SEED, tangents * inputs, 1);
        assert_int_equal(r->result[1].count, tangents * outputs);
        for (int s = 0; s < tangents; s++)
            assert_close(r->result[1].values + s * outputs, differences(forward, X, v + s * inputs),
                         outputs, DIFFERENCES);
        assert_close(r->result[0].values, forward->result[0].values, outputs, ROUNDING);
    }
    rig_destroy(forward);
}

/* Along x and all parameters at once, which takes gates, scales, shifts, biases and tables off
 * their kernels' fast rules. */
static void jvp_of_all_inputs_matches_differences(void **state)
{
    enum { TANGENTS = 2 };
    rig *forward = rig_create((rig_options){0}, build_experiment, &(experiment){.of = *state});
    const rig *r = run_experiment(
        (rig_options){0}, (experiment){*state, .tangents = TANGENTS, .along_weights = true});
    const int64_t outputs = forward->result[0].count;
    float *expected = scratch(TANGENTS * outputs, sizeof *expected);
    for (int leaf = X; leaf < forward->params.count; leaf++) {
        const int64_t count = leaf_count(forward, leaf);
        const float *v = random_floats(DIRECTIONS_SEED + 1 + (uint64_t)leaf, TANGENTS * count, 1);
        for (int s = 0; s < TANGENTS && (leaf == X || !is_conv_weights(forward->g, leaf)); s++) {
            const float *slope = differences(forward, leaf, v + s * count);
            for (int64_t i = 0; i < outputs; i++)
                expected[s * outputs + i] += slope[i];
        }
    }
    assert_close(r->result[1].values, expected, TANGENTS * outputs, DIFFERENCES);
    assert_close(r->result[0].values, forward->result[0].values, outputs, ROUNDING);
    rig_destroy(forward);
}

static void a_vjp_may_follow_a_jvp(void **state)
{
    for (int way = 0; way < 4; way++) {
        experiment e = all_derivatives(*state);
        e.along_weights = way & 1;
        const rig *before = run_experiment((rig_options){0}, e);
        e.jvp_first = true;
        e.checkpointing = way & 2 ? UA_RECOMPUTE_SEGMENTS : UA_RECOMPUTE_NOTHING;
        require_same_results(run_experiment((rig_options){.residual_norm = way & 2}, e), before,
                             ROUNDING, "after the JVP");
    }
}

/* <w, J v> = <J^T w, v>, with both modes in one graph. */
static void modes_are_adjoint(void **state)
{
    const experiment e = all_derivatives(*state);
    const rig *r = run_experiment((rig_options){0}, e);
    const int64_t inputs = r->feed[0].count, outputs = r->result[0].count;
    const float *w = random_floats(COTANGENT_SEED, outputs, 1);
    const float *v = random_floats(DIRECTIONS_SEED, e.tangents * inputs, 1);
    for (int s = 0; s < e.tangents; s++) {
        const float *jv = r->result[r->results - 1].values + s * outputs;
        assert_near(dot(w, jv, outputs), dot(r->result[1].values, v + s * inputs, inputs),
                    ROUNDING * sqrt(dot(jv, jv, outputs)));
    }
}

static void compilations_agree(void **state)
{
    experiment e = all_derivatives(*state);
    const rig *plain = run_experiment((rig_options){.unfused = true}, e);
    require_same_results(run_experiment((rig_options){0}, e), plain, ROUNDING, "fused");
    require_same_results(run_experiment((rig_options){.frozen = true}, e), plain, ROUNDING,
                         "frozen");
    require_same_results(run_experiment((rig_options){.products = UA_GEMM_ONEDNN}, e), plain,
                         ROUNDING, "oneDNN");

    /* Fewer readers let more be fused. */
    const rig *alone = run_experiment((rig_options){0}, (experiment){.of = e.of});
    assert_close(alone->result[0].values, plain->result[0].values, plain->result[0].count,
                 ROUNDING);
    const rig *apart = run_experiment((rig_options){0}, (experiment){e.of, .to_weights = true});
    for (int i = 1; i < apart->results; i++)
        assert_close(apart->result[i].values, plain->result[1 + i].values, apart->result[i].count,
                     ROUNDING);

    e.checkpointing = UA_RECOMPUTE_SEGMENTS;
    require_same_results(run_experiment((rig_options){0}, e), plain, ROUNDING, "recomputed");
}

/* Only GEMMs round, and they all do. */
static void bf16_is_near_f32(void **state)
{
    const experiment all = all_derivatives(*state);
    const experiment modes[] = {
        {.of = all.of},
        {all.of, .tangents = all.tangents},
        all,
        {all.of, true, true, .tangents = 1, .along_weights = true, .jvp_first = true}};
    for (int i = 0; i < UA_COUNT(modes); i++) {
        rig *r = rig_create((rig_options){UA_BF16, .frozen = i < 2}, build_experiment, &modes[i]);
        require_sound_plan(r);
        rig_run(r);
        const bool has_gemms = r->program->flops.layers + r->program->flops.attention > 0;
        rig_destroy(r);
        double error = require_same_results(r, run_experiment((rig_options){0}, modes[i]),
                                            has_gemms ? BF16_ROUNDING : 0, "bf16");
        require(!has_gemms || error > ROUNDING, "bf16 gave the results of f32");
    }
}

int main(void)
{
    static const struct {
        const char *name;
        CMUnitTestFunction test;
    } checks[] = {
        {"vjp_matches_differences", vjp_matches_differences},
        {"jvp_matches_differences", jvp_matches_differences},
        {"jvp_of_all_inputs_matches_differences", jvp_of_all_inputs_matches_differences},
        {"a_vjp_may_follow_a_jvp", a_vjp_may_follow_a_jvp},
        {"modes_are_adjoint", modes_are_adjoint},
        {"compilations_agree", compilations_agree},
        {"bf16_is_near_f32", bf16_is_near_f32},
    };
    struct CMUnitTest *tests = scratch(UA_COUNT(cases) * UA_COUNT(checks), sizeof *tests);
    size_t count = 0;
    for (const graph_case *c = cases; c < cases + UA_COUNT(cases); c++)
        for (int i = 0; i < UA_COUNT(checks); i++)
            tests[count++] = (struct CMUnitTest){text_of("%s_%s", c->name, checks[i].name),
                                                 checks[i].test, .initial_state = (void *)c};
    return _cmocka_run_group_tests("derivatives", tests, count, NULL, NULL);
}
