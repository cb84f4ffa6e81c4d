/* Graphs whose light nodes have become side outputs of the emulated GPU's kernels, against the same
 * graphs unfused on the CPU. */
#include "tests/autodiff/experiment.h"
#include "tests/autodiff/networks.h"

/* The same sums in another order, through up to a dozen ops; and a dozen roundings to 8 bits. */
static const double ROUNDING = 1e-5, BF16_ROUNDING = 12 * 0x1p-8;

static ua_tensor normalised(rig *r, const char *name, ua_tensor x)
{
    return ua_group_norm(r->g, x, weights(r, name, UA_SHAPE(ua_cols(x)), 1),
                         weights(r, text_of("%s.beta", name), UA_SHAPE(ua_cols(x)), 0.3F), NULL,
                         NULL, (ua_group_norm_options){2, EPS, UA_ACT_SILU});
}

/* The ADM's way up: the norm of a concatenation, whose first piece is a sum of layers whose biases
 * have one gradient, and whose second is also their residual. n = {width}. */
static ua_tensor way_up(rig *r, ua_tensor x, const int *n)
{
    ua_tensor stream = dense(r, "in", x, n[0]);
    ua_tensor h = dense(r, "main", normalised(r, "first", stream), n[0]);
    h = ua_add(r->g, h,
               weights(r, "bias", UA_SHAPE(n[0]), 0.3F)); /* as a convolution's is summed */
    h = ua_add(r->g, stream, ua_add(r->g, dense(r, "skip", x, n[0]), h));
    h = ua_concat(r->g, (ua_tensor[]){h, stream}, 2, -1);
    return dense(r, "out", normalised(r, "second", h), 3);
}

/* Returns the program's calls of `op` in bf16. */
static int require_same_as_cpu(const graph_case *c, ua_checkpointing checkpointing, const char *op)
{
    const experiment e = {c, true, true, .checkpointing = checkpointing};
    const rig *cpu = run_experiment((rig_options){.unfused = true}, e);
    const rig_options bf16 = {UA_BF16, .on_gpu = true};
    require_same_results(run_experiment((rig_options){.on_gpu = true}, e), cpu, ROUNDING, c->name);
    require_same_results(run_experiment(bf16, e), cpu, BF16_ROUNDING, c->name);
    rig *r = rig_create(bf16, build_experiment, &e);
    int calls = count_calls(r, op);
    rig_destroy(r);
    return calls;
}

static void a_layer_norm_takes_in_the_gradient_of_the_gate_before_it(void **state)
{
    (void)state;
    const graph_case dit = {"transformer", transformer, {3, 7, 5}, .n = {16, 2}};
    /* What is left: the positions' gradient, and the last gate's, whose norm has no scale. */
    assert_int_equal(require_same_as_cpu(&dit, UA_RECOMPUTE_NOTHING, "sum"), 2);
    /* A block's last branch is recomputed only after the next block's first norm. */
    assert_int_equal(require_same_as_cpu(&dit, UA_RECOMPUTE_SEGMENTS, "sum"), 3);
}

static void a_group_norm_splits_and_sums_its_gradient(void **state)
{
    (void)state;
    const graph_case wide = {"wide", way_up, {2, 3, 4, 3}, {24}};
    const graph_case odd = {"odd", way_up, {2, 3, 4, 3}, {6}};
    assert_int_equal(require_same_as_cpu(&wide, UA_RECOMPUTE_NOTHING, "split"), 0);
    assert_int_equal(require_same_as_cpu(&odd, UA_RECOMPUTE_NOTHING, "sum"), 0);
    /* What is left: the forward pass's last sum, and the casts of x and of y's cotangent. */
    assert_int_equal(require_same_as_cpu(&wide, UA_RECOMPUTE_NOTHING, "pointwise"), 3);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_layer_norm_takes_in_the_gradient_of_the_gate_before_it),
        cmocka_unit_test(a_group_norm_splits_and_sums_its_gradient),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
