#include <blosc.h>
#include <unistd.h>
#include <zlib.h>

#include "data/robot/demos.h"
#include "data/robot/episodes.h"
#include "data/robot/policy_view.h"
#include "data/robot/pusht_geometry.h"
#include "tests/data/stores.h"
#include "tests/support/models.h"

static ua_error error;

enum { ROWS = 5, COLS = 7, CHUNK_ROWS = 2, CHUNK_COLS = 4, CHUNK = CHUNK_ROWS * CHUNK_COLS };

/* Element (row, col) is 10 row + col, as an int16. Returns the last chunk's name. */
static const char *write_grid(const char *folder, ua_zarr_codec codec, bool column_major)
{
    static const char *const compressors[] = {"null", "{\"id\": \"blosc\"}", "{\"id\": \"zlib\"}"};
    describe_array(folder, UA_SHAPE(ROWS, COLS), UA_SHAPE(CHUNK_ROWS, CHUNK_COLS),
                   text_of("\"dtype\": \"<i2\", \"order\": \"%c\", \"compressor\": %s",
                           column_major ? 'F' : 'C', compressors[codec]));
    const char *name = NULL;
    for (int top = 0; top < ROWS; top += CHUNK_ROWS)
        for (int left = 0; left < COLS; left += CHUNK_COLS) {
            int16_t plain[CHUNK];
            for (int i = 0; i < CHUNK; i++)
                plain[i] = (int16_t)(10 * (top + (column_major ? i % CHUNK_ROWS : i / CHUNK_COLS)) +
                                     left + (column_major ? i / CHUNK_ROWS : i % CHUNK_COLS));
            Bytef packed[128];
            uLongf size = codec == UA_ZARR_PLAIN ? sizeof plain : sizeof packed;
            if (codec == UA_ZARR_BLOSC)
                size = (uLongf)blosc_compress_ctx(5, BLOSC_BITSHUFFLE, 2, sizeof plain, plain,
                                                  packed, size, "zstd", 0, 1);
            if (codec == UA_ZARR_DEFLATE)
                assert_int_equal(compress(packed, &size, (Bytef *)plain, sizeof plain), Z_OK);
            name = text_of("%s/%d.%d", folder, top / CHUNK_ROWS, left / CHUNK_COLS);
            scratch_file(name, codec == UA_ZARR_PLAIN ? (void *)plain : packed, size);
        }
    return name;
}

static void zarr_reads_each_codec_and_order_and_refuses_damage(void **state)
{
    (void)state;
    const ua_zarr_store grids = {.path = scratch_path("grids")};
    for (int i = 0; i < 6; i++) {
        const char *last = scratch_path(write_grid("grids/a", (ua_zarr_codec)(i / 2), i % 2));
        ua_zarr array;
        float values[ROWS - 1][COLS];
        assert_ok(ua_zarr_open(&grids, "a", &array, &error));
        assert_ok(ua_zarr_read(&array, 1, ROWS - 1, (float *)values, &error));
        for (int row = 1; row < ROWS; row++)
            for (int col = 0; col < COLS; col++)
                assert_near(values[row - 1][col], 10 * row + col, 0);
        assert_refused(ua_zarr_read(&array, 2, ROWS - 1, (float *)values, &error), "has 5 rows");
        assert_int_equal(truncate(last, 10), 0);
        assert_refused(ua_zarr_read(&array, 4, 1, (float *)values, &error), "2.1: cut or damaged");
        assert_int_equal(unlink(last), 0);
        assert_refused(ua_zarr_read(&array, 4, 1, (float *)values, &error), "2.1");
    }
}

static void zarr_names_what_it_cannot_read(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"\"dtype\": \"<c8\"", "dtype: expected"},
        {"\"dtype\": \"<f4\", \"compressor\": {\"id\": \"lzma\"}", "found \"lzma\""},
        {PLAIN_FLOATS ", \"filters\": [{}]", "filters"},
        {"\"dtype\": ", "line 1"}};
    const ua_zarr_store odd = {.path = scratch_path("odd")};
    ua_zarr array;
    for (int i = 0; i < UA_COUNT(cases); i++) {
        describe_array("odd/a", UA_SHAPE(4), UA_SHAPE(4), cases[i][0]);
        assert_refused(ua_zarr_open(&odd, "a", &array, &error), cases[i][1]);
    }
    describe_array("odd/a", UA_SHAPE(4), UA_SHAPE(1 << 29), PLAIN_FLOATS);
    assert_refused(ua_zarr_open(&odd, "a", &array, &error), "a chunk");
    scratch_text("odd/zarr.json", "{}");
    assert_refused(ua_zarr_open(&odd, "b", &array, &error), "is zarr 3");
}

static ua_policy_spec spec_of(const char *keys)
{
    ua_policy_spec spec;
    ua_options_preset(ua_policy_option_table, &spec);
    assign_options(ua_policy_option_table, &spec,
                   text_of("horizon=4 execute=2 image=20 crop=16 %s", keys));
    return spec;
}

static ua_status open_demos(const char *store, const char *keys, ua_pairs *pairs)
{
    const ua_policy_spec spec = spec_of(keys);
    ua_pairs_release(pairs);
    return ua_demos_open(store, &spec, pairs, &error);
}

static void windows_repeat_their_episodes_ends(void **state)
{
    (void)state;
    const stored_episodes s = scratch_episodes("windows");
    ua_pairs pairs = {0};
    assert_ok(open_demos(s.path, "observe=image", &pairs));
    assert_int_equal(pairs.rows, STORED_STEPS - 2);
    assert_string_equal(ua_settings_find(&pairs.notes, "policy.crop")->value, "16");
    static const int cases[][5] = {/* a row, then its steps */
                                   {0, 0, 0, 1, 2},
                                   {10, 9, 10, 11, 11},
                                   {11, 12, 12, 13, 14},
                                   {27, 27, 28, 29, 29}};
    for (int i = 0; i < UA_COUNT(cases); i++) {
        const int *steps = cases[i] + 1;
        float x[2][4], values[2][2], frames[2][16][16][3];
        pairs.read(&pairs, cases[i][0], NULL,
                   (ua_pair){(float *)x, (float *)values, (float *)frames});
        for (int k = 0; k < 8; k++)
            assert_near(x[k % 2][k / 2], s.actions[steps[k / 2] * 2 + k % 2], 0);
        for (int k = 0; k < 4; k++)
            assert_near(values[k % 2][k / 2], s.states[steps[k / 2] * 5 + k % 2], 0);
        for (int f = 0; f < 2; f++) /* the central crop starts at (2, 2) */
            assert_near(frames[f][1][0][2],
                        s.pictures[steps[f] * STORED_PIXELS + (3 * 20 + 2) * 3 + 2] / 127.5F - 1,
                        1e-6);
    }
    assert_ok(open_demos(s.path, "episodes=1", &pairs));
    assert_int_equal(pairs.rows, FIRST_END - 1);
    ua_pairs_release(&pairs);
}

static void faulty_episodes_are_refused_by_name(void **state)
{
    (void)state;
    const stored_episodes s = scratch_episodes("bad");
    ua_pairs pairs = {0};
    assert_refused(open_demos(s.path, "episodes=3", &pairs), "has 2 episodes");
    assert_refused(open_demos(s.path, "horizon=40", &pairs), "lower policy.horizon");
    assert_refused(open_demos(s.path, "execute=4", &pairs), "policy.horizon: expected at least");
    assert_refused(open_demos(s.path, "observe=image image=96", &pairs), "pictures of [96, 96, 3]");
    s.pictures[7 * STORED_PIXELS] = 0.5F;
    store_array("bad", "data/img", UA_SHAPE(STORED_STEPS, 20, 20, 3), s.pictures);
    assert_refused(open_demos(s.path, "observe=image", &pairs), "row 7: expected whole numbers");
    store_array("bad", "data/state", UA_SHAPE(STORED_STEPS, 4), s.states);
    assert_refused(open_demos(s.path, "observe=pusht", &pairs), "has 4 and 2");
    s.actions[9] = NAN;
    store_array("bad", "data/action", UA_SHAPE(STORED_STEPS, 2), s.actions);
    assert_refused(open_demos(s.path, "", &pairs), "row 4 has a value that is not finite");
    store_array("bad", "meta/episode_ends", UA_SHAPE(2), (const float[]){12, 31});
    assert_refused(open_demos(s.path, "", &pairs), "the episodes end at 31");
    store_array("bad", "meta/episode_ends", UA_SHAPE(2), (const float[]){12, 12});
    assert_refused(open_demos(s.path, "", &pairs), "row 1: expected a whole number above 12");
    ua_pairs_release(&pairs);
}

static void actions_come_back_from_the_blocks_frame(void **state)
{
    (void)state;
    const ua_policy_view view = {spec_of("observe=pusht"), UA_PUSHT_STATE, UA_PUSHT_ACTION};
    const float now[] = {100, 200, 300, 250, 0.6F},
                actions[] = {90, 190, 105, 220, 130, 180, 60, 40};
    float x[8], back[6], variance[6], moved[6];
    ua_view_target(&view, now, actions, x);
    const float x_variance[8] = {9, 1, 4, 0.25F, 9, 4, 1, 16};
    ua_view_actions(&view, now, x, x_variance, back, variance);
    assert_close(back, actions + 2, 6, 1e-6);

    /* The map is affine, so each element adds the square of what its deviation moves. */
    float expected[6] = {0}, unused[6];
    for (int i = 0; i < 8; i++) {
        x[i] += sqrtf(x_variance[i]);
        ua_view_actions(&view, now, x, x_variance, moved, unused);
        x[i] -= sqrtf(x_variance[i]);
        for (int k = 0; k < 6; k++)
            expected[k] += (moved[k] - back[k]) * (moved[k] - back[k]);
    }
    assert_close(variance, expected, 6, 1e-4);
}

static double coverage_in(const float *state)
{
    return ua_pusht_coverage(ua_pose_at((double)state[2], (double)state[3], (double)state[4]));
}

static void coverage_has_its_closed_forms_and_the_mirrors_symmetry(void **state)
{
    (void)state;
    ua_pose block = ua_pusht_goal();
    assert_near(ua_pusht_coverage(block), 1, 1e-12);
    block.origin = ua_pose_to_world(ua_pusht_goal(), (ua_xy){10, 0});
    assert_near(ua_pusht_coverage(block), (110 * 30 + 20 * 90) / 6300.0, 1e-12);
    block.origin = ua_pose_to_world(ua_pusht_goal(), (ua_xy){0, 10});
    assert_near(ua_pusht_coverage(block), (120 * 20 + 30 * 90) / 6300.0, 1e-12);
    assert_near(ua_pusht_coverage(ua_pose_at(20, 20, 1)), 0, 0);

    const stored_episodes s = scratch_episodes("mirror");
    double most = 0;
    for (float *at = s.states; at < s.states + STORED_STEPS * 5; at += 5) {
        const double before = coverage_in(at);
        ua_pusht_mirror_state(at);
        assert_near(coverage_in(at), before, 1e-5);
        most = fmax(most, before);
    }
    assert_true(most > 0.2);
}

static void the_features_fill_their_row_exactly(void **state)
{
    (void)state;
    const float *states = random_floats(4, 15, 100);
    for (int64_t history = 1; history <= 3; history++) {
        float features[64];
        for (int i = 0; i < UA_COUNT(features); i++)
            features[i] = NAN;
        ua_pusht_features(states, history, features);
        for (int i = 0; i < UA_COUNT(features); i++)
            assert_int_equal(isfinite(features[i]) != 0, i < ua_pusht_feature_count(history));
    }
}

/* Seen from the block, a mirror image has its x negated, and a shifted agent shifts all targets. */
static void training_mirrors_half_of_the_windows_and_moves_the_agent(void **state)
{
    (void)state;
    enum { DRAWS = 400 };
    ua_pairs pairs = {0};
    const char *store = scratch_episodes("augmented").path;
    float plain[8], x[8], values[64];
    assert_ok(open_demos(store, "observe=pusht", &pairs));
    pairs.read(&pairs, 5, NULL, (ua_pair){plain, values, NULL});
    int mirrored = 0;
    for (uint32_t i = 0; i < DRAWS; i++) {
        pairs.read(&pairs, 5, &(ua_draw_key){.sample = i}, (ua_pair){x, values, NULL});
        const bool flipped = x[0] * plain[0] < 0;
        mirrored += flipped;
        for (int k = 0; k < 8; k++)
            assert_near(x[k], flipped && k < 4 ? -plain[k] : plain[k], 1e-4);
    }
    assert_near(mirrored, DRAWS / 2.0, 40); /* four standard errors */

    assert_ok(open_demos(store, "noise=3", &pairs));
    pairs.read(&pairs, 5, NULL, (ua_pair){x, values, NULL});
    double squares = 0;
    for (uint32_t i = 0; i < DRAWS; i++) {
        float shifted[10];
        pairs.read(&pairs, 5, &(ua_draw_key){.sample = i}, (ua_pair){plain, shifted, NULL});
        assert_memory_equal(plain, x, sizeof x);
        assert_memory_equal(shifted + 4, values + 4, 6 * sizeof(float));
        assert_near(shifted[1] - values[1], shifted[0] - values[0], 1e-4);
        squares += pow((double)(shifted[2] - values[2]), 2);
    }
    assert_near(sqrt(squares / DRAWS), 3, 0.45);
    ua_pairs_release(&pairs);
}

static void the_demonstrations_read_as_published(void **state)
{
    (void)state;
    if (!ua_file_exists(DEMONSTRATIONS))
        skip_because("the Push-T demonstrations are not in ../shared");
    ua_arena arena = {0};
    ua_episodes set;
    assert_ok(ua_episodes_read(DEMONSTRATIONS, 0, &arena, &set, &error));
    assert_int_equal(set.count, 206);
    assert_int_equal(set.starts[2], 279);
    assert_int_equal(set.steps, 25650);
    assert_near(set.actions[1], 71, 0);
    assert_near(set.states[5], 225.2524, 1e-4);
    ua_arena_release(&arena);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(zarr_reads_each_codec_and_order_and_refuses_damage),
        cmocka_unit_test(zarr_names_what_it_cannot_read),
        cmocka_unit_test(windows_repeat_their_episodes_ends),
        cmocka_unit_test(faulty_episodes_are_refused_by_name),
        cmocka_unit_test(actions_come_back_from_the_blocks_frame),
        cmocka_unit_test(coverage_has_its_closed_forms_and_the_mirrors_symmetry),
        cmocka_unit_test(the_features_fill_their_row_exactly),
        cmocka_unit_test(training_mirrors_half_of_the_windows_and_moves_the_agent),
        cmocka_unit_test(the_demonstrations_read_as_published),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
