/* The memory plan, recomputation, the weights' forms, and that a run allocates nothing.
 * Every experiment of the other programs also has its plan checked for overlaps. */
#include "tests/autodiff/experiment.h"
#include "tests/autodiff/networks.h"
#include "tests/support/allocations.h"

/* The same sums in another order. */
static const double ROUNDING = 1e-5;

/* Large enough for threads to share their kernels. */
static const graph_case networks[] = {
    {"transformer", transformer, {4, 67, 5}, .n = {64, 1}},
    {"unet", unet, {3, 16, 14, 3}, .n = {26}},
};

/* With our own products: oneDNN uses the heap inside its calls. */
static void a_run_allocates_nothing(void **state)
{
    (void)state;
    for (int i = 0; i < 4 * UA_COUNT(networks); i++) {
        const rig_options options = {i & 1 ? UA_BF16 : UA_F32, UA_GEMM_OWN,
                                     .threads = i & 2 ? 3 : 1};
        const experiment e = all_derivatives(&networks[i / 4]);
        allocations = 0;
        rig *r = rig_create(options, build_experiment, &e);
        require(allocations > 0, "allocations are not being counted");
        if (options.threads > 1)
            rig_run(r); /* OpenMP starts its threads on first use */
        allocations = 0;
        rig_run(r);
        ua_weights_repack(&r->engine->weights);
        assert_int_equal(allocations, 0);
        rig_destroy(r);
    }
}

static void threads_change_only_the_rounding(void **state)
{
    (void)state;
    for (int i = 0; i < UA_COUNT(networks); i++) {
        const experiment e = all_derivatives(&networks[i]);
        require_same_results(run_once((rig_options){.threads = 3}, build_experiment, &e),
                             run_once((rig_options){0}, build_experiment, &e), ROUNDING,
                             e.of->name);
    }
}

static graph_case transformer_of_depth(int depth)
{
    return (graph_case){"transformer", transformer, {2, 33, 5}, .n = {16, depth}};
}

static int64_t planned_bytes_of(experiment e)
{
    rig *r = rig_create((rig_options){0}, build_experiment, &e);
    const int64_t written = require_sound_plan(r), planned = r->program->activation_bytes;
    require(planned < written, "no memory is reused");
    rig_destroy(r);
    return planned;
}

static int64_t planned_bytes(int depth, experiment e)
{
    const graph_case c = transformer_of_depth(depth);
    e.of = &c;
    return planned_bytes_of(e);
}

enum { STREAM_BYTES = 2 * 33 * 16 * 4 }; /* one [B, T, D] tensor of that transformer */

/* The widest moment holds the stream twice and the MLP's four times as wide layer. */
static void a_forward_pass_needs_the_same_memory_at_any_depth(void **state)
{
    (void)state;
    for (int tangents = 0; tangents <= 2; tangents += 2) {
        const int64_t bytes = planned_bytes(3, (experiment){.tangents = tangents});
        assert_int_equal(planned_bytes(6, (experiment){.tangents = tangents}), bytes);
        assert_in_range(bytes, 6 * (1 + tangents) * STREAM_BYTES,
                        8 * (1 + tangents) * STREAM_BYTES);
    }
}

static void recomputing_keeps_one_tensor_a_block(void **state)
{
    (void)state;
    const experiment keep = {.to_input = true, .to_weights = true};
    const experiment again = {
        .to_input = true, .to_weights = true, .checkpointing = UA_RECOMPUTE_SEGMENTS};
    const int64_t kept = planned_bytes(5, keep), recomputed = planned_bytes(5, again);
    require(recomputed < kept / 3, "%lld bytes, against %lld without recomputing",
            (long long)recomputed, (long long)kept);
    assert_in_range(recomputed - planned_bytes(2, again), 0, (5 - 2) * 3 * STREAM_BYTES / 2);
}

static void recomputing_gives_the_same_gradients(void **state)
{
    (void)state;
    const graph_case c = transformer_of_depth(4);
    for (ua_dtype precision = UA_F32; precision <= UA_BF16; precision++) {
        experiment e = {&c, .to_input = true, .to_weights = true};
        const rig_options options = {precision, .products = UA_GEMM_OWN};
        const rig *kept = run_experiment(options, e);
        e.checkpointing = UA_RECOMPUTE_SEGMENTS;
        const rig *again = run_experiment(options, e);
        assert_close(again->result[1].values, kept->result[1].values, kept->result[1].count,
                     ROUNDING);
        /* A gate's gradient reads a product that is fused otherwise, which may tip a rounding. */
        require_same_results(again, kept, precision == UA_BF16 ? 1.0 / 256 : ROUNDING,
                             "recomputed");
    }
}

/* `freed` is the bytes that a block no longer keeps for each token and feature. One block's must
 * still be alive at a time. */
static void require_freed_with_the_same_gradients(ua_checkpointing checkpointing,
                                                  ua_dtype precision, int64_t freed)
{
    enum { TOKENS = 700, WIDE = 512, DEPTH = 3, STREAM = TOKENS * WIDE };
    const graph_case c = {"transformer", transformer, {10, TOKENS / 10, 5}, .n = {WIDE, DEPTH}};
    experiment e = {&c, .to_input = true, .to_weights = true};
    rig *rigs[2];
    int64_t bytes[2];
    for (int i = 0; i < 2; i++, e.checkpointing = checkpointing) {
        rigs[i] = rig_create((rig_options){.precision = precision}, build_experiment, &e);
        bytes[i] = rigs[i]->program->activation_bytes;
        rig_run(rigs[i]);
        rig_destroy(rigs[i]);
    }
    assert_in_range(bytes[0] - bytes[1], (DEPTH - 1) * freed * STREAM,
                    (DEPTH * freed + 4) * STREAM);
    require_same_results(rigs[1], rigs[0], 0, "redone");
}

/* Two norms' results, a gated sum and the MLP's activation: 2 + 1 + 4 streams of f32. */
static void redoing_light_nodes_frees_them_and_changes_no_gradient(void **state)
{
    (void)state;
    require_freed_with_the_same_gradients(UA_RECOMPUTE_CHEAP, UA_F32, 7 * sizeof(float));
}

static void redoing_norms_in_bf16_frees_them_and_changes_no_gradient(void **state)
{
    (void)state;
    require_freed_with_the_same_gradients(UA_RECOMPUTE_NORMS, UA_BF16, 2 * sizeof(uint16_t));
}

/* As build_experiment does for the weights, but the gradients lie in a row in the shared region. */
static void build_shared_gradients(rig *r, const void *context)
{
    const graph_case *c = context;
    ua_tensor y = c->build(r, feed(r, X_SEED, UA_SHAPE(c->x[0], c->x[1], c->x[2])), c->n);
    ua_tensor w = feed(r, COTANGENT_SEED, y->shape), gradients[MAX_PORTS];
    want(r, y);
    ua_vjp(
        r->g,
        (ua_vjp_request){1, &y, &w, r->g->param_count, r->g->param_tensors, UA_RECOMPUTE_NOTHING},
        gradients);
    int64_t bytes = 0;
    for (int i = 0; r->engine && i < r->g->param_count; i++) {
        const int64_t count = ua_count(gradients[i]), start = bytes;
        bytes += ua_round_up(count * (int64_t)sizeof(float), UA_POOL_ALIGNMENT);
        const ua_slot slot = ua_slot_at(ua_pool_share(&r->engine->pool, bytes), start);
        r->result[r->results++] = (port){slot, count, scratch(count, sizeof(float))};
        ua_output(r->g, gradients[i], slot);
    }
}

static void gradients_take_the_place_of_spent_activations(void **state)
{
    (void)state;
    const graph_case c = {"transformer", transformer, {2, 33, 5}, .n = {64, 5}};
    const experiment e = {&c, .to_weights = true};
    rig *r = rig_create((rig_options){0}, build_shared_gradients, &c);
    const int64_t together = r->engine->pool.bytes[UA_FOR_ACTIVATIONS];
    const int64_t gradients = ua_params_total(&r->params) * (int64_t)sizeof(float);
    rig_run(r);
    rig_destroy(r);
    require_same_results(r, run_experiment((rig_options){0}, e), 0, "shared");
    assert_in_range(together, gradients, planned_bytes_of(e) + gradients / 2);
}

static void build_layer(rig *r, const void *context)
{
    (void)context;
    want(r, dense(r, "layer", feed(r, X_SEED, UA_SHAPE(40, 128)), 128));
    r->g->group = UA_HEAD;
    weights(r, "unused", UA_SHAPE(1000), 1);
    r->g->group = UA_BACKBONE;
    weights(r, "late", UA_SHAPE(3), 1);
}

static void frozen_weights_are_kept_once_and_only_if_read(void **state)
{
    (void)state;
    rig *r = rig_create((rig_options){.frozen = true}, build_layer, NULL);
    assert_int_equal(r->engine->pool.bytes[UA_FOR_WEIGHTS], (128 * 128 + 128) * sizeof(float));
    rig_destroy(r);
}

static void trainable_weights_lie_flat_by_group(void **state)
{
    (void)state;
    rig *r = rig_create((rig_options){0}, build_layer, NULL);
    const ua_weights *w = &r->engine->weights;
    float *expected = scratch(w->group_start[UA_PARAM_GROUPS], sizeof *expected);
    for (int i = 0; i < r->params.count; i++) {
        const ua_param *param = &r->params.items[i];
        const int64_t count = ua_shape_count(param->shape);
        assert_in_range(w->offsets[i], w->group_start[param->group],
                        w->group_start[param->group + 1] - count);
        ua_param_initialise(param, WEIGHTS_SEED, expected + w->offsets[i]);
    }
    assert_close(ua_slot_data(w->flat), expected, w->group_start[UA_PARAM_GROUPS], 0);
    rig_destroy(r);
}

static void too_large_a_job_is_refused_with_its_needs(void **state)
{
    (void)state;
    ua_error error;
    ua_device *device;
    ua_engine *engine;
    ua_params params = {0};
    assert_ok(ua_device_create(&(ua_device_options){.kind = UA_DEVICE_CPU}, &device, &error));
    assert_ok(ua_engine_create((ua_compute){device, UA_F32}, &params, false, &engine, &error));
    ua_engine_buffer(engine, (int64_t)1 << 46);
    assert_refused(ua_engine_start(engine, "lower --batch", initialise, &params, &error),
                   "lower --batch");
    assert_non_null(strstr(error.message, "(state "));
    ua_engine_destroy(engine);
    ua_device_destroy(device);
}

static void the_printed_program_shows_each_call_with_its_places(void **state)
{
    (void)state;
    const experiment e = {&networks[0], .tangents = 2};
    rig *r = rig_create((rig_options){0}, build_experiment, &e);
    enum { ROOM = 1 << 14 };
    char *text = scratch(ROOM, 1);
    FILE *stream = fmemopen(text, ROOM - 1, "w");
    ua_program_print(r->program, stream);
    fclose(stream);
    assert_non_null(strstr(text, ":f32[4, 67, 64]+2@"));
    for (int i = 0; i < r->program->count; i++, text = strchr(text, '\n') + 1) {
        const char *name = r->program->calls[i].node->op->name;
        assert_memory_equal(text, name, strlen(name));
    }
    assert_string_equal(text, "");
    rig_destroy(r);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_run_allocates_nothing),
        cmocka_unit_test(threads_change_only_the_rounding),
        cmocka_unit_test(a_forward_pass_needs_the_same_memory_at_any_depth),
        cmocka_unit_test(recomputing_keeps_one_tensor_a_block),
        cmocka_unit_test(recomputing_gives_the_same_gradients),
        cmocka_unit_test(redoing_light_nodes_frees_them_and_changes_no_gradient),
        cmocka_unit_test(redoing_norms_in_bf16_frees_them_and_changes_no_gradient),
        cmocka_unit_test(gradients_take_the_place_of_spent_activations),
        cmocka_unit_test(frozen_weights_are_kept_once_and_only_if_read),
        cmocka_unit_test(trainable_weights_lie_flat_by_group),
        cmocka_unit_test(the_printed_program_shows_each_call_with_its_places),
        cmocka_unit_test(too_large_a_job_is_refused_with_its_needs),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
