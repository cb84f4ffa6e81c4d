#include <math.h>

#include "core/config/options.h"
#include "tests/io/mutations.h"

static ua_error error;

static const char config[] = "seed: &s 3  # a comment\n"
                             "train:\n"
                             "  lr: 1e-4\n"
                             "  note: \"a: b\"\n"
                             "  none: ~\n"
                             "model.mult: [1,2,  2]\n"
                             "deep: {er: {still: *s}}\n"
                             "list:\n"
                             "  - 4\n"
                             "  - 5";
static const char flattened[] = "seed=3;train.lr=1e-4;train.note=a: b;train.none=;"
                                "model.mult=[1, 2, 2];deep.er.still=3;list=[4, 5];";

static const char *listing(const ua_settings *settings)
{
    const char *text = "";
    for (int i = 0; i < settings->count; i++)
        text = text_of("%s%s=%s;", text, settings->items[i].key, settings->items[i].value);
    return text;
}

static const char *listing_of(const char *path)
{
    ua_settings settings = {0};
    assert_ok(ua_settings_read_yaml(&settings, path, &error));
    const char *text = listing(&settings);
    ua_settings_release(&settings);
    return text;
}

static ua_status read_yaml(const char *path, ua_error *failure)
{
    ua_settings settings = {0};
    ua_status status = ua_settings_read_yaml(&settings, path, failure);
    ua_settings_release(&settings);
    return status;
}

static void configs_read_the_same_however_they_are_saved(void **state)
{
    (void)state;
    assert_string_equal(listing_of(scratch_text("plain.yaml", config)), flattened);
    assert_string_equal(listing_of(scratch_text("mark.yaml", text_of("\xEF\xBB\xBF%s", config))),
                        flattened);
    for (int big = 0; big < 2; big++) { /* UTF-16 with CRLF, with and without its mark */
        uint8_t wide[4 * sizeof config] = {big ? 0xFE : 0xFF, big ? 0xFF : 0xFE}, *end = wide + 2;
        for (const char *c = config; *c; c++, end += 2) {
            if (*c == '\n') {
                end[big] = '\r';
                end += 2;
            }
            end[big] = (uint8_t)*c;
        }
        for (uint8_t *start = wide; start <= wide + 2; start += 2)
            assert_string_equal(listing_of(scratch_file("wide.yaml", start, (size_t)(end - start))),
                                flattened);
    }
    assert_string_equal(listing_of(scratch_text("empty.yaml", "# nothing\n")), "");
}

static void slips_of_editors_come_with_their_cure(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"a:\n\tb: 1\n", "indent with spaces"},
        {"```yaml\na: 1\n```\n", "remove the Markdown fence"},
        {"# note\nseed:\xC2\xA0"
         "7\n",
         "no-break space"},
        {"a: 1\n# f\xFCr\n", "save the file as UTF-8"},
    };
    for (int i = 0; i < UA_COUNT(cases); i++)
        assert_refused(read_yaml(scratch_text("slip.yaml", cases[i][0]), &error), cases[i][1]);
    int choice = 0;
    ua_option loss = {"loss", UA_OPTION_CHOICE,
                      .choices = (const char *const[]){"mse", "cufm", NULL}};
    assert_ok(ua_option_parse(&loss, "CUFM", &choice, &error));
    assert_int_equal(choice, 1);
}

static const char *repeated(const char *start, const char *before, const char *after, int count)
{
    const char *path = scratch_path("long.yaml");
    FILE *file = fopen(path, "w");
    require(file, "cannot write %s", path);
    fputs(start, file);
    for (int i = 0; i < count; i++)
        fprintf(file, "%s%d%s", before, i, after);
    fclose(file);
    return path;
}

static void bad_configs_are_refused_by_line(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"a: 1\nb: 2\na: 3", "bad.yaml, line 3: duplicate key a, first given on line 1"},
        {"a: {b: 1}\na.b: 2", "line 2: duplicate key a.b"},
        {"a: {b: 1}\na: {c: 1}", "line 2: duplicate key a,"},
        {"a: &a [1, 1]\nb: &b [*a, *a]", "line 2: a list holds plain values"},
        {"a: &a {b: 1}\nc: *a", "line 2: an alias must name"},
        {"a: 1\n\tb: 2", "line 2: not valid YAML"},
        {"a: 1\nb: \xFF", "line 2: not valid YAML"},
        {"a: \"\\0\"", "zero byte"},
        {"a: !bytes \"\\u0100\"", "!bytes takes"},
        {"[1]: 2", "expected a name"},
        {"just words", "line 1: expected lines"},
        {"a: 1\n---\nb: 2", "line 2: expected only one"},
    };
    for (int i = 0; i < UA_COUNT(cases); i++)
        assert_refused(read_yaml(scratch_text("bad.yaml", cases[i][0]), &error), cases[i][1]);
    assert_refused(read_yaml(repeated("", "{a", ": ", 10000), &error), "more than 16 deep");
    assert_refused(read_yaml(repeated("", "a", ": 1\n", 4097), &error),
                   "line 4097: more than 4096");
    assert_refused(read_yaml(repeated("", "# ", "\n", 200000), &error), "limit is 1.0 MiB");
    assert_refused(read_yaml(repeated(text_of("a: &a '%8000s'\n", ""), "a", ": *a\n", 600), &error),
                   "aliases expand");
    assert_refused(read_yaml(scratch_text("key.yaml", text_of("%0201d: 1", 0)), &error),
                   "200 bytes");
}

static void check_round_trip(ua_settings *settings)
{
    const char *path = scratch_path("written.yaml");
    assert_ok(ua_settings_write_yaml(settings, path, &error));
    assert_string_equal(listing_of(path), listing(settings));
    ua_settings_release(settings);
}

static void written_configs_read_back_the_same(void **state)
{
    (void)state;
    ua_settings settings = {0};
    assert_ok(ua_settings_read_yaml(&settings, scratch_text("plain.yaml", config), &error));
    check_round_trip(&settings);
    assert_non_null(
        strstr((char *)contents_of(scratch_path("written.yaml")).bytes, "train:\n  lr: 1e-4\n"));

    /* Keys and values strung together from whatever means something to YAML. */
    static const char *const pieces[] = {"a",
                                         "a",
                                         "b",
                                         ".",
                                         ".",
                                         "1",
                                         "-",
                                         "null",
                                         "~",
                                         " ",
                                         ", ",
                                         "[",
                                         "]",
                                         "#",
                                         ": ",
                                         "\n",
                                         "\r",
                                         "\t",
                                         "\"",
                                         "'",
                                         "\\",
                                         "*",
                                         "&",
                                         "!",
                                         "ö",
                                         "\xC2\x85",
                                         "\xE2\x80\xA8",
                                         "\xEF\xBB\xBF",
                                         "\xEF\xBF\xBF",
                                         "\xE9",
                                         "\x7F",
                                         "\xED\xA0\x80",
                                         ""};
    for (uint32_t round = 0; round < 40; round++) {
        for (uint32_t i = 0; i < 40; i++) {
            const char *texts[2] = {"", ""};
            for (uint32_t side = 0; side < 2; side++) {
                ua_random_block random = ua_philox(1, round, i, side, 0);
                uint32_t choices = (round >> side) % 2 ? UA_COUNT(pieces) : side ? 13 : 8;
                for (uint32_t k = 0; k <= random.word[0] / 64 % 4; k++)
                    texts[side] = text_of("%s%s", texts[side], pieces[random.word[k] % choices]);
            }
            assert_ok(ua_settings_set(&settings, texts[0], texts[1], "test", &error));
        }
        check_round_trip(&settings);
    }
}

static void damaged_configs_are_read_or_refused(void **state)
{
    (void)state;
    check_mutations(scratch_text("plain.yaml", config), read_yaml);
}

typedef struct {
    int64_t steps;
    double lr;
    bool ema;
    int solver;
    ua_filename data;
    ua_shape mult;
} options;

static const char *const solvers[] = {"euler", "heun", NULL};
static const ua_option table[] = {
    {"steps", UA_OPTION_INT, offsetof(options, steps), "10", .least = 1, .most = 4096},
    {"lr", UA_OPTION_REAL, offsetof(options, lr), "0.1", .least = 0, .most = (double)INFINITY},
    {"ema", UA_OPTION_BOOL, offsetof(options, ema), .preset = NULL},
    {"solver", UA_OPTION_CHOICE, offsetof(options, solver), "heun", .choices = solvers},
    {"data", UA_OPTION_FILENAME, offsetof(options, data), .preset = ""},
    {"mult", UA_OPTION_INTS, offsetof(options, mult), "[]", .least = 1, .most = 8},
    {0},
};

static ua_status assign(options *o, const char *assignment, bool skip_unknown)
{
    ua_settings settings = {0};
    ua_status status = ua_settings_assign(&settings, assignment, &error);
    if (status == UA_OK)
        status =
            ua_sections_read(&(ua_section){"train", table, o}, 1, &settings, skip_unknown, &error);
    ua_settings_release(&settings);
    return status;
}

static void options_go_to_text_and_back(void **state)
{
    (void)state;
    options o = {0}, copy = {0};
    ua_options_preset(table, &o);
    static const char *const assignments[] = {"train.steps=1_000", "train.ema=True",
                                              "train=", "train.data=a=b", "train.mult= 1,2 , 2"};
    for (int i = 0; i < UA_COUNT(assignments); i++)
        assert_ok(assign(&o, assignments[i], false));
    ua_settings settings = {0};
    assert_ok(ua_section_write((ua_section){"", table, &o}, &settings, &error));
    assert_string_equal(listing(&settings),
                        "steps=1000;lr=0.1;ema=true;solver=heun;data=a=b;mult=[1, 2, 2];");
    assert_ok(ua_sections_read(&(ua_section){"", table, &copy}, 1, &settings, false, &error));
    assert_true(copy.lr == 0.1 && copy.solver == 1 && ua_shape_equal(copy.mult, UA_SHAPE(1, 2, 2)));
    ua_settings_release(&settings);
}

static void wrong_settings_say_what_was_expected(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"train.steps=big", "--set: train.steps: expected an integer from 1 to 4,096, got \"big\""},
        {"train.steps=0", "from 1 to 4,096"},
        {"train.lr=nan", "a number of at least 0"},
        {"train.ema=2", "true or false"},
        {"train.solver=rk4", "euler or heun"},
        {"train.mult=[1, 2", "a list of up to 6"},
        {"train.mult=1 2", "a list"},
        {"train.mult=1,,2", "a list"},
        {"train.mult=9", "integers from 1 to 8"},
        {"train.mult=1,1,1,1,1,1,1", "a list"},
        {"train.stpes=1", "unknown key train.stpes; did you mean train.steps?"},
        {"train=1", "train is a section"},
        {"train.steps", "expected KEY=VALUE"},
    };
    options o = {0};
    for (int i = 0; i < UA_COUNT(cases); i++)
        assert_refused(assign(&o, cases[i][0], false), cases[i][1]);
    assert_ok(assign(&o, "train.stpes=1", true));
    assert_true(o.steps == 0 && o.mult.rank == 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(configs_read_the_same_however_they_are_saved),
        cmocka_unit_test(slips_of_editors_come_with_their_cure),
        cmocka_unit_test(bad_configs_are_refused_by_line),
        cmocka_unit_test(written_configs_read_back_the_same),
        cmocka_unit_test(damaged_configs_are_read_or_refused),
        cmocka_unit_test(options_go_to_text_and_back),
        cmocka_unit_test(wrong_settings_say_what_was_expected),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
