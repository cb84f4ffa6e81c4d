/* What the transforms and passes add to a graph, and what they leave out. */
#include "tests/autodiff/experiment.h"
#include "tests/autodiff/networks.h"

static const graph_case dit = {"transformer", transformer, {3, 7, 5}, .n = {18, 2}};
static const graph_case adm = {"unet", unet, {3, 6, 4, 3}, .n = {6}};

/* The same sums in another order, through up to a dozen ops. */
static const double ROUNDING = 1e-5;

static rig *compiled(rig_options options, experiment e)
{
    return rig_create(options, build_experiment, &e);
}

static bool in_condition(const ua_node *node)
{
    return strstr(node->scope, "condition");
}

/* FLOPs of the layers that x reaches, and of the others. */
typedef struct {
    double main, condition, attention;
} costs;

static costs costs_of(experiment e)
{
    rig *r = compiled((rig_options){0}, e);
    costs sum = {.attention = r->program->flops.attention};
    for (const ua_call *c = r->program->calls; c < r->program->calls + r->program->count; c++)
        *(in_condition(c->node) ? &sum.condition : &sum.main) += ua_call_flops(c).layers;
    assert_near(r->program->flops.layers, sum.main + sum.condition, 0);
    rig_destroy(r);
    return sum;
}

static void require_costs(experiment e, double main, double condition, double attention)
{
    const costs once = costs_of((experiment){.of = e.of}), got = costs_of(e);
    require(once.main > 0 && once.condition > 0 && once.attention > 0, "nothing was counted");
    assert_near(got.main, main * once.main, 0);
    assert_near(got.condition, condition * once.condition, 0);
    assert_near(got.attention, attention * once.attention, 0);
}

static void flops_follow_the_shapes(void **state)
{
    (void)state;
    const costs got = costs_of((experiment){.of = &dit});
    assert_near(got.main, 2 * 3 * 7 * (2 * 5 * 18 + 2 * 12 * 18 * 18), 0);
    assert_near(got.condition, 2 * 3 * (6 * 18 + 2 * 6 * 18 * 18), 0);
    assert_near(got.attention, 2 * 4 * 3 * 7 * 7 * 18, 0);
}

static void an_input_vjp_computes_no_weight_gradients(void **state)
{
    static const char *const unwanted[] = {"linear_weights_grad", "conv_weights_grad", "embed_grad",
                                           "sinusoids_grad", "sum"};
    const experiment e = {*state, .to_input = true};
    rig *r = compiled((rig_options){0}, e);
    for (int i = 0; i < UA_COUNT(unwanted); i++)
        require(count_calls(r, unwanted[i]) == 0, "the program calls %s", unwanted[i]);
    for (const ua_call *c = r->program->calls; c < r->program->calls + r->program->count; c++)
        require(!strstr(c->node->op->name, "norm_grad") || !(c->out[1].data || c->out[3].data),
                "%s computes its coefficients' gradients", c->node->scope);
    rig_destroy(r);
    require_costs(e, 2, 1, 3);
}

static void a_constant_branch_carries_no_tangent(void **state)
{
    const experiment e = {*state, .tangents = 3};
    rig *r = compiled((rig_options){0}, e);
    for (const ua_call *c = r->program->calls; c < r->program->calls + r->program->count; c++)
        require(!in_condition(c->node) || c->node->tangents == 0, "%s has tangents",
                c->node->scope);
    assert_int_equal(count_calls(r, "stack"), 1);
    rig_destroy(r);
    require_costs(e, 1 + 3, 1, 1 + 2 * 3);
}

static void both_modes_share_one_forward_pass(void **state)
{
    require_costs((experiment){*state, .to_input = true, .tangents = 1}, 3, 1, 5);
}

static void build_head_training(rig *r, const void *context)
{
    (void)context;
    ua_tensor h = transformer(r, feed(r, X_SEED, UA_SHAPE(3, 7, 5)), dit.n);
    ua_tensor y = dense(r, "head", h, 2), w = feed(r, COTANGENT_SEED, y->shape), gradients[2];
    ua_tensor wrt[] = {r->g->param_tensors[ua_params_find(&r->params, "head.weight")],
                       weights(r, "unused", UA_SHAPE(3), 1)};
    ua_vjp(r->g, (ua_vjp_request){1, &y, &w, 2, wrt, UA_RECOMPUTE_NOTHING}, gradients);
    assert_null(gradients[1]);
    want(r, gradients[0]);
}

static void a_frozen_backbone_costs_no_backward_pass(void **state)
{
    (void)state;
    const costs forward = costs_of((experiment){.of = &dit});
    rig *r = rig_create((rig_options){0}, build_head_training, NULL);
    assert_near(r->program->flops.layers, forward.main + forward.condition + 2 * 21 * 5 * 2, 0);
    assert_int_equal(count_calls(r, "attention_grad") + count_calls(r, "layer_norm_grad"), 0);
    rig_destroy(r);
}

/* y = silu(h) + c for h = 3 x, differentiated by the intermediate h. */
static void build_odd_requests(rig *r, const void *context)
{
    (void)context;
    ua_graph *g = r->g;
    const ua_shape shape = UA_SHAPE(5);
    ua_tensor h = ua_affine(g, feed(r, 1, shape), 3, 0), c = feed(r, 2, shape);
    ua_tensor y = ua_add(g, ua_activation_of(g, h, UA_ACT_SILU), c);
    ua_tensor w = feed(r, 3, shape), v = feed(r, 4, UA_SHAPE(1, 5)), gradient;
    ua_vjp(g,
           (ua_vjp_request){4, (ua_tensor[]){y, h, NULL, y}, (ua_tensor[]){w, c, w, NULL}, 1, &h,
                            false},
           &gradient);
    want(r, gradient);
    want(r, ua_jvp(g, c, h, v));
    want(r, ua_jvp(g, y, h, v));
}

static void several_results_intermediates_and_constants(void **state)
{
    (void)state;
    const rig *r = run_once((rig_options){0}, build_odd_requests, NULL);
    for (int i = 0; i < 5; i++) {
        const double h = 3 * (double)r->feed[0].values[i], gate = 1 / (1 + exp(-h));
        const double slope = gate * (1 + h * (1 - gate));
        assert_near(r->result[0].values[i],
                    slope * (double)r->feed[2].values[i] + (double)r->feed[1].values[i], ROUNDING);
        assert_near(r->result[1].values[i], 0, 0);
        assert_near(r->result[2].values[i], slope * (double)r->feed[3].values[i], ROUNDING);
    }
}

static int pointwise_calls(rig_options options, experiment e)
{
    rig *r = compiled(options, e);
    int calls = count_calls(r, "pointwise");
    rig_destroy(r);
    return calls;
}

/* What is left: the condition's sum and activation, which follow no product, and on the way back
 * each block's two gates. */
static void epilogues_are_fused(void **state)
{
    (void)state;
    const experiment forward = {.of = &dit};
    assert_int_equal(pointwise_calls((rig_options){.unfused = true}, forward), 3 + 2 * 5);
    assert_in_range(pointwise_calls((rig_options){0}, forward), 0, 2);
    assert_in_range(pointwise_calls((rig_options){0}, (experiment){&dit, .tangents = 2}), 0, 2);
    assert_in_range(pointwise_calls((rig_options){0}, (experiment){&dit, .to_input = true}), 0,
                    2 + 2 * 2);
}

static void bf16_narrows_products_and_not_the_residual_stream(void **state)
{
    rig *r = compiled((rig_options){.precision = UA_BF16}, all_derivatives(*state));
    int products = 0, sums = 0;
    for (const ua_call *c = r->program->calls; c < r->program->calls + r->program->count; c++) {
        if (c->node->op->flops) {
            assert_int_equal(c->in[UA_IN_X].type, UA_BF16);
            products++;
        }
        if (c->node->op->has_epilogue && c->in[UA_IN_RESIDUAL].data) {
            assert_int_equal(c->in[UA_IN_RESIDUAL].type, UA_F32);
            sums++;
        }
    }
    require(products > 0 && sums > 0, "nothing was checked");
    rig_destroy(r);
}

/* p gates a, and a's other reader s gates p. Fusing both gates would have p and a wait for each
 * other. */
static ua_tensor crossed_gates(rig *r, ua_tensor x, const int *n)
{
    ua_tensor p = dense(r, "p", x, n[0]), a = dense(r, "a", x, n[0]), s = dense(r, "s", a, n[0]);
    ua_tensor first = ua_gate(r->g, a, p);
    return ua_concat(r->g, (ua_tensor[]){first, ua_gate(r->g, p, s)}, 2, -1);
}

static void fusion_makes_no_cycle(void **state)
{
    (void)state;
    const experiment e = {.of = &(graph_case){"crossed", crossed_gates, {3, 5}, .n = {7}}};
    require_same_results(run_experiment((rig_options){0}, e),
                         run_experiment((rig_options){.unfused = true}, e), ROUNDING, "fused");
}

/* Returns how many sums went into a norm. */
static int require_same_with_residual_norm(experiment e)
{
    const rig_options options = {.residual_norm = true};
    require_same_results(run_experiment(options, e),
                         run_experiment((rig_options){.unfused = true}, e), ROUNDING, e.of->name);
    rig *r = compiled(options, e);
    const int calls = count_calls(r, "residual_norm");
    rig_destroy(r);
    return calls;
}

static void gated_sums_move_into_norms_where_a_device_can(void **state)
{
    (void)state;
    experiment e = all_derivatives(&dit);
    assert_int_equal(require_same_with_residual_norm((experiment){.of = &dit}), 4);
    assert_int_equal(require_same_with_residual_norm((experiment){&dit, .tangents = 2}), 4);
    assert_int_equal(require_same_with_residual_norm(e), 4);
    e.checkpointing = UA_RECOMPUTE_SEGMENTS; /* each block's first sum again; its second was kept */
    assert_int_equal(require_same_with_residual_norm(e), 4 + 2);

    rig *r = compiled((rig_options){UA_BF16, .residual_norm = true}, e);
    for (const ua_call *c = r->program->calls; c < r->program->calls + r->program->count; c++)
        if (strcmp(c->node->op->name, "residual_norm") == 0) {
            assert_int_equal(c->in[UA_IN_X].type, UA_BF16);
            assert_int_equal(c->in[UA_IN_RESIDUAL].type, UA_F32);
            assert_int_equal(c->out[2].type, UA_F32); /* the sum */
        }
    rig_destroy(r);
}

enum { PLAIN, ACTIVATED, REPEATED_RESIDUAL, SUM_IS_SCALE, SUM_MAKES_SCALE, ODD_SUMS };

static ua_tensor norm_of_gated_sum(rig *r, ua_tensor x, const int *n)
{
    ua_tensor gate = feed(r, 30, UA_SHAPE(1, ua_cols(x))), h = dense(r, "h", x, ua_cols(x));
    h = ua_gate(r->g, ua_activation_of(r->g, h, n[0] == ACTIVATED ? UA_ACT_SILU : UA_ACT_NONE),
                gate);
    ua_tensor sum = ua_add(r->g, n[0] == REPEATED_RESIDUAL ? gate : x, h);
    ua_tensor scale = n[0] == SUM_IS_SCALE      ? sum
                      : n[0] == SUM_MAKES_SCALE ? dense(r, "scale", sum, ua_cols(x))
                                                : NULL;
    return ua_layer_norm(r->g, sum, scale, scale, EPS);
}

static void other_sums_stay_out_of_norms(void **state)
{
    (void)state;
    for (int kind = PLAIN; kind < ODD_SUMS; kind++) {
        const graph_case c = {text_of("sum %d", kind), norm_of_gated_sum, {3, 5}, .n = {kind}};
        assert_int_equal(require_same_with_residual_norm((experiment){.of = &c}), kind == PLAIN);
    }
}

/* Tensors with several readers, in orders that no network has. */
static void random_graphs_survive_every_pass(void **state)
{
    (void)state;
    for (int seed = 0; seed < 300; seed++) {
        const bool any_gate = seed % 2;
        const graph_case c = {"tangle", tangle, {2, 3, 5}, {seed, any_gate}};
        experiment modes[] = {
            {.of = &c},
            all_derivatives(&c),
            {&c, true, true, .tangents = 2, .along_weights = true, .jvp_first = true}};
        for (experiment *e = modes; e < modes + UA_COUNT(modes); e++) {
            const char *what = text_of("seed %d", seed);
            const rig *plain = run_experiment((rig_options){.unfused = true}, *e);
            e->checkpointing = seed % 3 == 0 ? UA_RECOMPUTE_SEGMENTS : UA_RECOMPUTE_NOTHING;
            require_same_results(run_experiment((rig_options){0}, *e), plain, ROUNDING, what);
        }
    }
}

#define ON_BOTH_NETWORKS(test)                                                                     \
    {#test "_in_a_transformer", test, .initial_state = (void *)&dit},                              \
    {                                                                                              \
#test "_in_a_unet", test, .initial_state = (void *)&adm                                    \
    }

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(flops_follow_the_shapes),
        ON_BOTH_NETWORKS(an_input_vjp_computes_no_weight_gradients),
        ON_BOTH_NETWORKS(a_constant_branch_carries_no_tangent),
        ON_BOTH_NETWORKS(both_modes_share_one_forward_pass),
        cmocka_unit_test(a_frozen_backbone_costs_no_backward_pass),
        cmocka_unit_test(several_results_intermediates_and_constants),
        cmocka_unit_test(epilogues_are_fused),
        ON_BOTH_NETWORKS(bf16_narrows_products_and_not_the_residual_stream),
        cmocka_unit_test(fusion_makes_no_cycle),
        cmocka_unit_test(gated_sums_move_into_norms_where_a_device_can),
        cmocka_unit_test(other_sums_stay_out_of_norms),
        cmocka_unit_test(random_graphs_survive_every_pass),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
