/* `uaflow init`. How many steps it plans depends on the machine, so nothing here does. */
#include <math.h>
#include <sys/stat.h>

#include "io/json.h"
#include "tests/cli/commands.h"
#include "tests/data/trees.h"

#define INIT(data) "init " data " --minutes 0.001 " ON_CPU

static const char *setting_of(const char *config, const char *key)
{
    ua_error error;
    ua_settings settings = {0};
    assert_ok(ua_settings_read_yaml(&settings, config, &error));
    const ua_setting *found = ua_settings_find(&settings, key);
    const char *value = text_of("%s", found ? found->value : "");
    ua_settings_release(&settings);
    return value;
}

/* Runs the commands that it printed, through a shell. */
static void follow(command initialised)
{
    json_t *result = json_loads(assert_done(initialised).out, 0, NULL);
    const json_t *next = json_object_get(result, "next");
    const char *script = text_of("set -e\nuaflow() { \"$UAFLOW_BUILD/uaflow\" \"$@\"; }\n"
                                 "%s --set train.steps=2\n%s --num 2 --steps 2\n",
                                 json_string_value(json_array_get(next, 0)),
                                 json_string_value(json_array_get(next, 1)));
    json_decref(result);
    assert_done(run_command("sh %s", scratch_text("next.sh", script)));
}

static const char *arrays_of(const char *name, const char *array, ua_shape row, const char *other,
                             ua_shape other_row)
{
    const ua_shape shape = ua_shape_batched(DATA_ROWS, row);
    const ua_shape other_shape = ua_shape_batched(DATA_ROWS, other_row);
    const bool labels = other && *other == 'y';
    return scratch_h5(name, {array, shape, .values = random_floats(1, ua_shape_count(shape), 0.5F)},
                      {other, other_shape,
                       labels ? (const void *)(const int32_t[DATA_ROWS]){0, 1, 2}
                              : random_floats(2, ua_shape_count(other_shape), 1),
                       labels ? UA_I32 : UA_F32});
}

static void each_kind_of_data_gets_a_model_whose_samples_can_be_filtered(void **state)
{
    (void)state;
    const char *series = "load\n";
    for (int i = 0; i < 90; i++)
        series = text_of("%s%.3f\n", series, sin(i / 3.0));
    const ua_shape one = {0};
    const char *const cases[][2] = {
        {"checkerboard", "mlp"},
        {"sine", "resmlp"},
        {"data.h5", "dit"},
        {arrays_of("odd.h5", "x", UA_SHAPE(3, 5, 7), NULL, one), "dit"},
        {arrays_of("latents.h5", "x", UA_SHAPE(32, 6, 6), "y", one), "dit"},
        {arrays_of("vectors.h5", "x", UA_SHAPE(70), NULL, one), "resmlp"},
        {arrays_of("labelled.h5", "x", UA_SHAPE(70), "y", one), "mlp"},
        {arrays_of("pairs.h5", "x", UA_SHAPE(2, 3), "c", UA_SHAPE(4)), "resmlp"},
        {scratch_text("series.csv", series), "resmlp"},
        {"store --set policy.horizon=4 --set policy.execute=3", "resmlp"},
    };
    for (int i = 0; i < UA_COUNT(cases); i++) {
        follow(uaflow(INIT("%s") " --json --out kind%d.yaml", cases[i][0], i));
        assert_string_equal(setting_of(text_of("kind%d.yaml", i), "model.network"), cases[i][1]);
        assert_int_equal(read_array(text_of("runs/kind%d/samples/samples.h5", i), "score").count,
                         1);
    }
}

static void a_folders_images_are_cropped_only_if_they_are_large_or_differ(void **state)
{
    (void)state;
    const struct {
        int first, second;
        const char *flags, *size;
    } cases[] = {
        {6, 6, "", ""}, {10, 12, "", "32"}, {50, 50, "", "32"}, {50, 9, "--set data.size=4", "4"}};
    for (int i = 0; i < UA_COUNT(cases); i++) {
        put_picture(text_of("pets%d/cat/1.png", i), cases[i].first, cases[i].first, 10);
        put_picture(text_of("pets%d/dog/1.png", i), cases[i].second, cases[i].second, 240);
        follow(uaflow(INIT("pets%d") " --json --out pets%d.yaml %s", i, i, cases[i].flags));
        assert_string_equal(setting_of(text_of("pets%d.yaml", i), "data.size"), cases[i].size);
        assert_string_equal(
            read_attribute(text_of("runs/pets%d/samples/samples.h5", i), "/", "class_names"),
            "cat\ndog");
    }
}

static void any_path_survives_the_config_and_the_shell(void **state)
{
    (void)state;
    const char *data = "a \"b\": #c $HOME\n\xE9\\.h5";
    scratch_data(data, 0, 2);
    follow(uaflow(INIT("'%s'") " --json --out=-it\"s*.yaml", data));
    assert_true(ua_file_exists("runs/-it\"s*/samples/samples.h5"));
    assert_int_equal(mkdir("elsewhere", 0777), 0);
    assert_done(uaflow_after("cd elsewhere", TRAIN("../-it*.yaml") " --dry-run"));

    const char *script = scratch_text(
        "quote.sh", "\"$UAFLOW_BUILD/uaflow\" " INIT("data.h5") " --json --out \"it's.yaml\"\n");
    follow(run_command("sh %s", script));
    assert_true(ua_file_exists("runs/it's/samples/samples.h5"));
}

static void nothing_is_replaced_unasked(void **state)
{
    (void)state;
    scratch_text("starter.yaml", "mine");
    assert_exit(uaflow(INIT("data.h5")), 1, "--overwrite");
    assert_string_equal(file_contents("starter.yaml", NULL), "mine");
    assert_contains(assert_done(uaflow(INIT("data.h5") " --overwrite")).out,
                    "\n  uaflow train starter.yaml --out runs/starter --device=cpu --threads=1\n");
    assert_int_not_equal(uaflow(INIT("data.h5") " --overwrite --out data.h5").status, 0);
    assert_true(has_array("data.h5", "x"));
    assert_exit(uaflow(INIT("absent.h5") " --out no.yaml"), 1, "absent.h5");
    assert_exit(uaflow(INIT("data.h5") " --set train.lr=1 --out no.yaml"), 2, "a key of data");
    assert_false(ua_file_exists("no.yaml"));
}

static void few_data_get_a_small_network_whatever_the_budget(void **state)
{
    (void)state;
    assert_done(uaflow(INIT("data.h5") " --minutes 1000 --out long.yaml"));
    assert_string_equal(setting_of("long.yaml", "model.width"), "32");

    const char *minimal = scratch_text("minimal.yaml", "data.path: data.h5\n");
    assert_exit(uaflow(TRAIN("%s") " --dry-run --quiet", minimal), 0, "`uaflow init DATA`");
    assert_null(
        strstr(assert_done(uaflow(TRAIN("%s") " --dry-run --set model.width=768", minimal)).err,
               "warning"));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_kind_of_data_gets_a_model_whose_samples_can_be_filtered),
        cmocka_unit_test(a_folders_images_are_cropped_only_if_they_are_large_or_differ),
        cmocka_unit_test(any_path_survives_the_config_and_the_shell),
        cmocka_unit_test(nothing_is_replaced_unasked),
        cmocka_unit_test(few_data_get_a_small_network_whatever_the_budget),
    };
    return cmocka_run_group_tests(tests, make_inputs, NULL);
}
