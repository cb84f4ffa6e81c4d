/* The simulator, and the metrics of a rollout. */
#include <zlib.h>

#include "data/robot/episodes.h"
#include "eval/pusht/outcomes.h"
#include "eval/pusht/simulator.h"
#include "tests/data/stores.h"
#include "tests/support/fixtures.h"

static ua_error error;

static void assert_estimate(ua_estimate e, double value, double low, double high)
{
    assert_near(e.value, value, 1e-9);
    assert_near(e.low, low, 1e-9);
    assert_near(e.high, high, 1e-9);
}

/* The expected values are SciPy's. */
static void estimates_and_their_intervals(void **state)
{
    (void)state;
    const double x[] = {1, 2, 2, 4, 7, 3, 9, 5}, y[] = {2, 1, 4, 4, 9, 3, 8, 11}, flat[] = {1, 1};
    double work[24];
    assert_estimate(ua_pearson(x, y, 8), 0.7727566148871, 0.1494835685328, 0.9565494616613);
    assert_near(ua_spearman(x, y, 8, work).value, 0.8012048192771, 1e-9);
    assert_estimate(ua_proportion_estimate(7, 20), 0.35, 0.1811918241011, 0.5671457233148);
    assert_estimate(ua_mean_estimate(x, 8), 4.125, 2.2205074956820, 6.0294925043180);
    assert_true(isnan(ua_pearson(x, flat, 2).value) && isnan(ua_mean_estimate(x, 0).value));
}

/* Unit normals a distance d apart have an AUROC of Phi(d / sqrt 2). */
static void the_aurocs_interval_covers_the_truth_19_times_in_20(void **state)
{
    (void)state;
    enum { TRIALS = 600, LOW = 60, HIGH = 30 };
    const double distance = 0.8, truth = erfc(-distance / 2) / 2;
    const float *normal = random_floats(3, (int64_t)TRIALS * (LOW + HIGH), 1);
    int covered = 0;
    for (int trial = 0; trial < TRIALS; trial++) {
        double values[LOW + HIGH];
        for (int i = 0; i < LOW + HIGH; i++)
            values[i] = (double)*normal++ + (i < LOW ? 0 : distance);
        const ua_estimate area = ua_auroc(values, LOW, values + LOW, HIGH);
        covered += area.low <= truth && truth <= area.high;
    }
    assert_near((double)covered / TRIALS, 0.95, 0.027); /* three standard errors */
}

static void a_small_rollouts_metrics_by_hand(void **state)
{
    (void)state;
    ua_played_episode episodes[] = {{.reward = 1, .mean = 1, .peak = 2, .success = true},
                                    {.reward = 1, .mean = 3, .peak = 7, .success = true},
                                    {.reward = 1, .mean = 2, .peak = 3, .success = true},
                                    {.reward = 0.5, .mean = 3, .peak = 4},
                                    {.reward = 0.2, .mean = 5, .peak = 6},
                                    {.reward = 0.1, .mean = 0.5, .peak = 9, .aborted = true}};
    ua_rollout rollout = {.options = {.episodes = 6, .abort = 8}, .episodes = episodes};
    ua_thresholds thresholds;
    ua_outcomes o;
    assert_refused(ua_thresholds_parse("4,", 8, &thresholds, &error), "got \"\"");
    assert_refused(ua_thresholds_parse("9", 8, &thresholds, &error), "above --abort");
    assert_ok(ua_thresholds_parse("4, 1", 8, &thresholds, &error));
    assert_ok(ua_outcomes_of(&rollout, &thresholds, &o, &error));
    assert_int_equal(o.rows, 3);
    assert_near(o.table[0].success.value, 0.6, 1e-12);
    assert_near(o.table[1].excluded, 0.5, 0);
    assert_near(o.table[1].reward.value, 2.5 / 3, 1e-12);
    assert_true(o.table[2].included == 0 && isnan(o.table[2].success.value));
    assert_near(o.auroc.value, 5.5 / 6, 1e-12);
    assert_near(o.peak_auroc.value, 4.0 / 6, 1e-12);
    assert_true(o.pearson.value < 0 && o.spearman.value < 0);
    double area = 0;
    for (int64_t i = 1; i < o.points; i++)
        area +=
            (o.false_rates[i] - o.false_rates[i - 1]) * (o.true_rates[i] + o.true_rates[i - 1]) / 2;
    assert_near(area, 5.5 / 6, 1e-12);

    assert_ok(ua_outcomes_of(&rollout, &(ua_thresholds){0}, &o, &error));
    assert_near(o.table[o.rows - 1].threshold, 2, 0); /* a sixth is nearest to the paper's 17.4% */
    ua_arena_release(&rollout.arena);
}

static void starts_are_numpys(void **state)
{
    (void)state;
    const double expected[] = {235, 124, 335, 128, -0.9049274284249247};
    for (int i = 0; i < UA_PUSHT_STATE; i++)
        assert_near(ua_pusht_start_of_seed(100000).values[i], expected[i], 1e-12);
}

static ua_pusht *world_at(ua_pusht_start start)
{
    ua_pusht *world;
    if (!ua_pusht_engine())
        skip_because("the Push-T simulator is not built in");
    assert_ok(ua_pusht_create(start, &world, &error));
    return world;
}

static uLong picture_checksum(const ua_pusht *world)
{
    static ua_scene_picture picture;
    uint8_t image[96 * 96 * 3];
    const ua_scene scene = ua_pusht_scene(world);
    ua_scene_draw(&scene, &picture);
    ua_scene_shrink(&picture, 96, image);
    return crc32(0, image, sizeof image);
}

/* The expected values are gym-pusht's. */
static void a_push_and_its_pictures(void **state)
{
    (void)state;
    ua_pusht *world = world_at(ua_pusht_start_of_seed(0));
    assert_int_equal(picture_checksum(world), 0x7613917E);
    for (int i = 0; i < 12; i++)
        ua_pusht_step(world, (const float[]){230, 280});
    const double expected[] = {229.998218, 279.959232, 223.126632, 383.800483, 2.915254};
    float found[UA_PUSHT_STATE];
    ua_pusht_state(world, found);
    for (int i = 0; i < UA_PUSHT_STATE; i++)
        assert_near(found[i], expected[i], 1e-4);
    assert_near(ua_pusht_outcome_now(world).reward, 0.17738146, 1e-6);
    assert_int_equal(picture_checksum(world), 0x80DDC44B);
    ua_pusht_destroy(world);
}

static void success_is_at_the_goal_and_wild_actions_do_no_harm(void **state)
{
    (void)state;
    ua_pusht *world = world_at(ua_pusht_start_of_state((const float[]){60, 60, 256, 257, 0.7854F}));
    assert_true(ua_pusht_outcome_now(world).success);
    assert_near(ua_pusht_outcome_now(world).reward, 1, 0);
    ua_pusht_step(world, (const float[]){3e38F, -3e38F});
    ua_pusht_step(world, (const float[]){-3e38F, 3e38F});
    (void)picture_checksum(world);
    assert_true(ua_pusht_outcome_now(world).success);
    ua_pusht_destroy(world);
}

/* Episode i was recorded from start i. A state's f32 has a step of 3e-5. */
static void replay(const char *store)
{
    ua_pusht_destroy(world_at(ua_pusht_start_of_seed(0))); /* skips before there is an arena */
    ua_arena arena = {0};
    ua_episodes set;
    assert_ok(ua_episodes_read(store, 3, &arena, &set, &error));
    assert_int_equal(set.count, 3);
    for (uint32_t episode = 0; episode < set.count; episode++) {
        ua_pusht *world = world_at(ua_pusht_start_of_seed(episode));
        for (int64_t step = set.starts[episode]; step < set.starts[episode + 1]; step++) {
            float found[UA_PUSHT_STATE];
            ua_pusht_state(world, found);
            for (int i = 0; i < UA_PUSHT_STATE; i++)
                assert_near(found[i], set.states[step * UA_PUSHT_STATE + i], 1e-4);
            ua_pusht_step(world, set.actions + step * UA_PUSHT_ACTION);
        }
        ua_pusht_destroy(world);
    }
    ua_arena_release(&arena);
}

static void recorded_actions_give_the_recorded_states(void **state)
{
    (void)state;
    replay(OUR_FIXTURES "/pusht.zarr");
    if (ua_file_exists(DEMONSTRATIONS))
        replay(DEMONSTRATIONS);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(estimates_and_their_intervals),
        cmocka_unit_test(the_aurocs_interval_covers_the_truth_19_times_in_20),
        cmocka_unit_test(a_small_rollouts_metrics_by_hand),
        cmocka_unit_test(starts_are_numpys),
        cmocka_unit_test(a_push_and_its_pictures),
        cmocka_unit_test(success_is_at_the_goal_and_wild_actions_do_no_harm),
        cmocka_unit_test(recorded_actions_give_the_recorded_states),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
