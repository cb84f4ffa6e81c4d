/* Policies in use: `uaflow rollout`, the public interface and the example. */
#include <jansson.h>

#include "data/robot/demos.h"
#include "eval/pusht/rollout.h"
#include "eval/pusht/simulator.h"
#include "include/uaflow.h"
#include "tests/data/stores.h"
#include "tests/support/command.h"
#include "tests/support/models.h"

static ua_error error;
static stored_episodes store;
static const char *blind, *seeing; /* two models */

#define MLP "network: resmlp, width: 16, depth: 1"
#define UNET                                                                                       \
    "network: unet1d, width: 8, multipliers: [1, 2], groups: 2, trunk_width: 16, keypoints: 4"

static const char *trained(const char *name, const char *observe, const char *network,
                           const char *loss)
{
    const char *config =
        scratch_text("policy.yaml",
                     text_of("data: {path: '%s'}\nmodel: {%s}\nsample: {solver: euler, steps: 3}\n"
                             "policy: {observe: %s, horizon: 4, execute: 3, image: 20, crop: 16}\n"
                             "train: {loss: %s, steps: 4, batch: 4, lr: 0.03, ema: 0}\n",
                             store.path, network, observe, loss));
    assert_done(uaflow("train '%s' --out '%s' " ON_CPU, config, scratch_path(name)));
    return scratch_path(text_of("%s/model.safetensors", name));
}

static int train_policies(void **state)
{
    (void)state;
    store = scratch_episodes("store");
    blind = trained("blind", "pusht", MLP, "nll");
    seeing = trained("seeing", "image", UNET, "nll");
    return 0;
}

static void need_simulator(void)
{
    if (ua_pusht_engine())
        return;
    assert_exit(uaflow("rollout '%s' --out '%s'", blind, scratch_path("none")), 1, "Chipmunk2D");
    skip_because("the Push-T simulator is not built in");
}

static void control_shows_a_policy_what_training_did(void **state)
{
    (void)state;
    for (int sees = 0; sees < 2; sees++) {
        ua_model *model;
        ua_method method;
        ua_policy *policy;
        ua_pairs pairs = {0};
        assert_ok(ua_model_open(sees ? seeing : blind, &model, &error));
        assert_ok(ua_method_of(model, &method, &error));
        assert_ok(ua_policy_create(plain_context().compute, model, &method, 2, &policy, &error));
        assert_ok(ua_demos_open(store.path, &policy->view.spec, &pairs, &error));
        const int64_t size = ua_condition_size(pairs.condition);
        float x[8], *row = scratch(size, sizeof *row);
        for (int64_t step = 0; step < 3; step++) {
            uint8_t picture[STORED_PIXELS];
            for (int i = 0; i < STORED_PIXELS; i++)
                picture[i] = (uint8_t)store.pictures[step * STORED_PIXELS + i];
            ua_policy_observe(policy, 1, store.states + 5 * step, picture);
            pairs.read(&pairs, step, NULL,
                       (ua_pair){x, row, row + ua_condition_values(pairs.condition)});
            assert_memory_equal(policy->conditions + size, row, (size_t)size * sizeof *row);
        }
        ua_pairs_release(&pairs);
        ua_policy_destroy(policy);
        ua_model_destroy(model);
    }
}

static ua_rollout played(const char *path, const char *keys)
{
    ua_rollout_options options = ua_rollout_default();
    assign_options(ua_rollout_option_table, &options, text_of("limit=14 %s", keys));
    const ua_context context = plain_context();
    ua_model *model;
    ua_method method;
    ua_rollout rollout;
    assert_ok(ua_model_open(path, &model, &error));
    assert_ok(ua_method_of(model, &method, &error));
    assert_ok(ua_rollout_play(&context, model, &method, &options, &rollout, &error));
    ua_model_destroy(model);
    return rollout;
}

static void an_episode_ignores_its_batch_and_aborts_where_its_peak_says(void **state)
{
    (void)state;
    need_simulator();
    ua_rollout all = played(blind, "episodes=5 batch=5"),
               some = played(blind, "episodes=3 batch=2 first_start=100002");
    for (int i = 0; i < 3; i++) {
        assert_int_equal(some.episodes[i].steps, 14);
        assert_int_equal(some.episodes[i].chunk_count, 5);
        assert_close(some.episodes[i].chunks[4].actions, all.episodes[i + 2].chunks[4].actions, 6,
                     1e-4);
    }
    const double threshold = (all.episodes[0].peak + all.episodes[1].peak) / 2;
    ua_rollout cut = played(blind, text_of("episodes=5 batch=5 abort=%.17g", threshold));
    assert_true(cut.episodes[0].aborted != cut.episodes[1].aborted);
    for (int i = 0; i < 5; i++) {
        int64_t sure = 0;
        while (sure < 5 && (double)all.episodes[i].chunks[sure].uncertainty <= threshold)
            sure++;
        assert_int_equal(cut.episodes[i].aborted, sure < 5);
        assert_int_equal(cut.episodes[i].steps, ua_imin(3 * sure, 14));
    }
    ua_arena_release(&all.arena);
    ua_arena_release(&some.arena);
    ua_arena_release(&cut.arena);
}

typedef struct {
    uaflow_device *device;
    uaflow_model *model;
    uaflow_policy *policy;
    uaflow_status status; /* of opening the policy */
    uaflow_error why;
} robot;

static robot opened(const char *path, const char *setting)
{
    robot r;
    const uaflow_device_options cpu = {sizeof cpu, "cpu", .threads = 1};
    const uaflow_policy_options options = {sizeof options,
                                           .settings = (const char *[]){setting, NULL}};
    assert_int_equal(uaflow_device_open(&cpu, &r.device, NULL), UAFLOW_OK);
    assert_int_equal(uaflow_model_open(path, &r.model, NULL), UAFLOW_OK);
    r.status = uaflow_policy_open(r.device, r.model, &options, &r.policy, &r.why);
    return r;
}

static void close_robot(const robot *r)
{
    uaflow_policy_close(r->policy);
    uaflow_model_close(r->model);
    uaflow_device_close(r->device);
}

static void the_public_interface_plays_as_rollout_does(void **state)
{
    (void)state;
    need_simulator();
    static ua_scene_picture picture;
    ua_rollout rollout = played(seeing, "episodes=1 first_start=7 limit=9");
    const robot r = opened(seeing, NULL);
    require(r.status == UAFLOW_OK, "%s", r.why.message);
    uaflow_policy *policy = r.policy;
    const uaflow_chunk *chunk = NULL;
    ua_pusht *world;
    assert_ok(ua_pusht_create(ua_pusht_start_of_seed(7), &world, &error));
    uaflow_policy_reset(policy, 7);
    for (int64_t step = 0; step < 9; step++) {
        float now[UA_PUSHT_STATE];
        uint8_t image[STORED_PIXELS];
        const ua_scene scene = ua_pusht_scene(world);
        ua_scene_draw(&scene, &picture);
        ua_scene_shrink(&picture, STORED_SIDE, image);
        ua_pusht_state(world, now);
        assert_int_equal(uaflow_policy_observe(policy, now, image, NULL), UAFLOW_OK);
        if (step % 3 == 0)
            assert_int_equal(uaflow_policy_plan(policy, &chunk, NULL), UAFLOW_OK);
        const ua_played_chunk *expected = &rollout.episodes->chunks[step / 3];
        assert_close(chunk->actions, expected->actions, 6, 1e-6);
        assert_close(chunk->variance, expected->variance, 6, 1e-6);
        assert_close(&chunk->uncertainty, &expected->uncertainty, 1, 1e-6);
        ua_pusht_step(world, chunk->actions + step % 3 * UA_PUSHT_ACTION);
    }
    ua_pusht_destroy(world);
    close_robot(&r);
    ua_arena_release(&rollout.arena);
}

static float first_action(const char *setting)
{
    const robot r = opened(blind, setting);
    const uaflow_chunk *chunk;
    assert_int_equal(uaflow_policy_observe(r.policy, store.states, NULL, NULL), UAFLOW_OK);
    assert_int_equal(uaflow_policy_plan(r.policy, &chunk, NULL), UAFLOW_OK);
    const float action = chunk->actions[0];
    close_robot(&r);
    return action;
}

static void assert_no_policy(const char *path, const char *setting, const char *words)
{
    const robot r = opened(path, setting);
    assert_int_equal(r.status, UAFLOW_ERROR_INPUT);
    assert_contains(r.why.message, words);
    assert_null(r.policy);
    close_robot(&r);
}

static void the_public_interface_takes_settings_and_refuses_misuse(void **state)
{
    (void)state;
    assert_true(first_action("steps=3") == first_action(NULL)); /* the model's own number */
    assert_true(first_action("steps=1") != first_action(NULL));

    const robot r = opened(seeing, NULL);
    uaflow_error why;
    const uaflow_chunk *chunk;
    const uint8_t picture[STORED_PIXELS] = {0};
    assert_int_equal(uaflow_policy_describe(r.policy)->image_side, STORED_SIDE);
    assert_int_equal(uaflow_policy_observe(r.policy, store.states, NULL, &why), UAFLOW_ERROR_USAGE);
    assert_int_equal(uaflow_policy_observe(r.policy, (const float[]){1, NAN}, picture, &why),
                     UAFLOW_ERROR_INPUT);
    assert_int_equal(uaflow_policy_plan(r.policy, &chunk, &why), UAFLOW_ERROR_USAGE);
    assert_contains(why.message, "nothing has been observed");
    close_robot(&r);

    assert_no_policy(blind, "var_every=0", "needs its variance");
    assert_no_policy(scratch_model("points", TINY_MLP), NULL, "not a policy");
    assert_no_policy(trained("sure", "state", MLP, "mse"), NULL, "log sigma head");
}

static command loop_over(const char *model, const char *threshold, int64_t numbers)
{
    char *text = scratch(4 * numbers + 1, 1);
    for (int64_t i = 0; i < numbers; i++)
        snprintf(text + 4 * i, 5, "%3d ", (uint8_t)(i * 37));
    return run_command("CUDA_VISIBLE_DEVICES= sh -c 'exec \"$0\" \"$1\" %s <\"$2\"' '%s' '%s' '%s'",
                       threshold, built("tests/eval/counted_loop"), model,
                       scratch_text("observations", text));
}

static void the_example_allocates_nothing_after_start_up_and_stops_when_unsure(void **state)
{
    (void)state;
    enum { STEPS = 20, UNSURE = 3 };
    for (int sees = 0; sees < 2; sees++) {
        const char *model = sees ? seeing : blind;
        const command idle = assert_exit(loop_over(model, "inf", 0), 0, "allocations: ");
        const command busy =
            assert_done(loop_over(model, "inf", (int64_t)STEPS * (sees ? 2 + STORED_PIXELS : 5)));
        assert_string_not_equal(idle.err, "allocations: 0\n");
        assert_string_equal(busy.err, idle.err);
        int lines = 0;
        for (const char *at = busy.out; *at; at++)
            lines += *at == '\n';
        assert_int_equal(lines, STEPS);
    }
    assert_string_equal(assert_exit(loop_over(blind, "1e-9", 5), UNSURE, "stopped at step 0").out,
                        "");
    assert_exit(loop_over(blind, "inf", 7), 1, "ends within an observation");
}

static void rollout_writes_its_report_and_keeps_an_earlier_one(void **state)
{
    (void)state;
    need_simulator();
    const char *folder = scratch_path("report");
    const char *line =
        text_of("rollout '%s' --out '%s' --episodes 6 --limit 4 " ON_CPU, blind, folder);
    assert_memory_equal(assert_done(uaflow("%s", line)).out, "threshold", 9);
    assert_string_equal(folder_listing(folder), "chunks.csv episodes.csv least_certain.gif "
                                                "most_certain.gif report.json report.png roc.csv");
    assert_memory_equal(file_contents(text_of("%s/most_certain.gif", folder), NULL), "GIF89a", 6);
    assert_exit(uaflow("%s", line), 1, "--overwrite");
    assert_exit(uaflow("%s --thresholds much", line), 2, "got \"much\"");

    assert_done(uaflow("%s --overwrite --abort 0 --no-animation", line));
    assert_null(strstr(folder_listing(folder), ".gif"));
    json_t *report = json_load_file(text_of("%s/report.json", folder), 0, NULL);
    assert_int_equal(json_integer_value(json_object_get(report, "aborted")), 6);
    assert_true(json_is_null(json_object_get(json_object_get(report, "auroc"), "value")));
    json_decref(report);
}

/* The agent's first step is from rest, so it has a closed form: 0.29567 of the way. */
static void a_replay_measures_the_distance_from_the_recording(void **state)
{
    (void)state;
    need_simulator();
    store_array("short", "data/state", UA_SHAPE(2, 5),
                (const float[]){100, 100, 300, 300, 0, 129.567F, 102, 303, 304, 6.183185F});
    store_array("short", "data/action", UA_SHAPE(2, 2), (const float[]){200, 100, 0, 0});
    store_array("short", "meta/episode_ends", UA_SHAPE(1), (const float[]){2});
    const char *line =
        text_of("rollout '%s' --out '%s'", scratch_path("short"), scratch_path("replay"));
    assert_exit(uaflow("%s --abort 1", line), 2, "is a setting of a policy");
    assert_exit(uaflow("%s --pictures", line), 1, "data/img");
    assert_contains(assert_done(uaflow("%s", line)).out, "steps: 2");
    char *at = strchr(file_contents(scratch_path("replay/replay.csv"), NULL), '\n');
    const double expected[] = {0, 2, 5, 0.1};
    for (int i = 0; i < UA_COUNT(expected); i++)
        assert_near(strtod(at + 1, &at), expected[i], 1e-5);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(control_shows_a_policy_what_training_did),
        cmocka_unit_test(an_episode_ignores_its_batch_and_aborts_where_its_peak_says),
        cmocka_unit_test(the_public_interface_plays_as_rollout_does),
        cmocka_unit_test(the_public_interface_takes_settings_and_refuses_misuse),
        cmocka_unit_test(the_example_allocates_nothing_after_start_up_and_stops_when_unsure),
        cmocka_unit_test(rollout_writes_its_report_and_keeps_an_earlier_one),
        cmocka_unit_test(a_replay_measures_the_distance_from_the_recording),
    };
    return cmocka_run_group_tests(tests, train_policies, NULL);
}
