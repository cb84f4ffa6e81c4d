/* Pairs of a condition and a target: from CSV as spreadsheets save it, from arrays and from the
 * sine task; their scaling; and latents. */
#include <math.h>

#include "data/dataset.h"
#include "data/sources.h"
#include "tests/io/mutations.h"
#include "tests/support/models.h"

static ua_error error;

/* `keys` are those of a series. The pairs last until the next call. */
static ua_pairs opened;

static ua_status try_open(const char *path, const char *keys)
{
    ua_source_options options = {0};
    ua_options_preset(ua_series_option_table, &options.series);
    assign_options(ua_series_option_table, &options.series,
                   text_of("history=2 horizon=1 %s", keys));
    ua_pairs_release(&opened);
    return ua_pairs_open(path, &options, &opened, &error);
}

static ua_status try_text(const char *text, const char *keys)
{
    return try_open(scratch_text("series.csv", text), keys);
}

static void expect_row(int64_t row, const float *c, const float *x, const char *what)
{
    float values[8], target[8];
    opened.read(&opened, row, NULL, (ua_pair){x ? target : NULL, values, NULL});
    require(relative_error(values, c, ua_condition_values(opened.condition)) == 0,
            "%s: the condition of row %d is wrong", what, (int)row);
    require(!x || relative_error(target, x, ua_shape_count(opened.target)) == 0,
            "%s: the target of row %d is wrong", what, (int)row);
}

static void expect_the_clean_series(int columns, const char *what)
{
    require(opened.rows == 2 && ua_shape_equal(opened.target, UA_SHAPE(columns, 1)) &&
                ua_shape_equal(opened.condition.values, UA_SHAPE(columns, 2)),
            "%s\ngave %s", what, opened.summary);
    expect_row(0, (float[]){1.5F, -2.25F, 1200.5F, 900}, (float[]){0.125F, 1500}, what);
    expect_row(1, (float[]){-2.25F, 0.125F, 900, 1500}, (float[]){4, 10}, what);
}

static const char SPREADSHEET[] =
    "\xef\xbb\xbf"
    "Werk 3, Januar;;\r\n;;\r\nDatum;Temp °C;Last\r\n30.01.2024 12:00;1,5;1.200,5\r\n\r\n"
    "31.01.2024;-2,25;900\r\n01.02.2024;0,125;1.500\r\n02.02.2024;4;10\r\n;;\r\n";

static void spreadsheets_give_the_clean_files_windows(void **state)
{
    (void)state;
    static const char *const files[] = {
        "a,b\n1.5,1200.5\n-2.25,900\n0.125,1500\n4,10\n",
        SPREADSHEET,
        "1.5,1200.5\n-2.25,900\n0.125,1500\n4,10",
        "a\tb\r1,5\t1\xc2\xa0"
        "200,5\r−2,25\t900\r0,125\t1500\r4\t10\r",
        "sep=|\nT \xb0"
        "C|b\n1.5|$1'200.50\n(2.25)|9e2\n12.5%|1500\n+4|10\n",
        "\"a, \"\"in\"\"\ntwo lines\", b ,\n\"1.5\",\"1,200.5\",\n2.25-,900,\n.125,1500,\n4.,10,\n",
        "Station,42\nt,a,b\n[s],[m],[W]\n0,1.5,1200.5\n1,-2.25,900\nt,a,b\n2,0.125,1500\n"
        "5,4,10\nTotal,3.375,3610.5\nSource: a meter\n",
        ",a,b,note\n0,1.5,1200.5,\n1,-2.25,900,checked\n# a pause\n2,0.125,1500,\n3,4,10,ok\n",
        "day,2023,2024\n2/2/24,4,10\n2/1/24,0.125,1500\n1/31/24,-2.25,900\n1/30/24,1.5,1200.5\n",
        "when,a,b\n31 Dec 2023 23:00,1.5,1200.5\n1 Jan 2024 0:00,-2.25,900\n"
        "1 Jan 2024 1:00,0.125,1500\n1 Jan 2024 2:00,4,10\n",
        "# a b\n1.5e+00 1.2005e+03\n-2.25e+00  9e+02\n1.25e-01 1.5e+03\n4e+00 1e+01\n",
    };
    for (int i = 0; i < UA_COUNT(files); i++) {
        assert_ok(try_text(files[i], ""));
        expect_the_clean_series(2, files[i]);
    }
    static const char *const columns[] = {"Report\n\nvalue\n1,5\n-2,25\n\n0,125\n4\n",
                                          "1.5\n-2.25\n0.125\n4\n"};
    for (int i = 0; i < UA_COUNT(columns); i++) {
        assert_ok(try_text(columns[i], ""));
        expect_the_clean_series(1, columns[i]);
    }
    char wide[128] = "\xff\xfe";
    for (size_t i = 0; files[0][i]; i++)
        wide[2 + 2 * i] = files[0][i];
    assert_ok(try_open(scratch_file("wide.csv", wide, 2 + 2 * strlen(files[0])), ""));
    expect_the_clean_series(2, "UTF-16");
}

static void what_is_wrong_or_ambiguous_is_named_by_its_line(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"", "the file is empty"},
        {"a,b\n", "expected a column of numbers, but line 1"},
        {"a\n1.5\n2.5\n", "has 2 rows of data, but a window needs 3"},
        {"a,b\n1.5,n/a\n2.5,7\n1.5,3\n1,8\n", "line 2, b: \"n/a\" is a missing value"},
        {"a,b\n1.5,2\n\n2.5,\n1.5,3\n", "line 4, b: the empty cell is a missing value"},
        {"a\n#DIV/0!\n2.5\n1.5\n3\n", "line 2, a: \"#DIV/0!\" is a missing value"},
        {"a\nabout 1.5\n2.5\n1.5\n3\n", "line 2, a: \"about 1.5\" is not a number"},
        {"a\n1.5\n2.5\n1.5\n3x\n", "line 5, a: \"3x\" is not a number"},
        {"a\n1.5\n2.5\n1.5\nlost\n", "line 5, a: \"lost\" is not a number"},
        {"a\n1.5\n1e39\n1.5\n", "line 3, a: \"1e39\" is too large"},
        {"a;b\n1,5;2\n2.5;7\n1,5;3\n", "line 3, a: \"2.5\" has a decimal point"},
        {"a;b\n1;2\n1.250;7\n5;3\n", "line 3: the mark in \"1.250\" may be"},
        {"1,5\n2,7\n1,3\n", "line 1: rows such as \"1,5\" may be two columns"},
        {"a,b\n1,5,2,5\n2,5,1,5\n1,5,3,5\n", "line 2 has 4 cells, but the header in line 1 has 2"},
        {"a,b\nx,y,1.5,ok\nx,y,2.5,ok\nx,y,1,ok\n", "line 2 has 4 cells, but the header"},
        {"a,b\n1,5,2,ok\n2,5,1,ok\n1,5,3,ok\n", "line 2 has 4 cells, but the header"},
        {"a,b\n1.5,2\n\"2.5,7\n1.5,3\n", "line 3: a quote is never closed"},
        {"d,a\n2024-01-01,1.5\n2024-01-03,2\n2024-01-02,1\n",
         "line 4, d: \"2024-01-02\" is out of"},
        {"d,a\n2024-01-01,1.5\nsoon,2\n2024-01-02,1\n", "line 3, d: \"soon\" is not a date"},
    };
    for (int i = 0; i < UA_COUNT(cases); i++)
        assert_refused(try_text(cases[i][0], ""), cases[i][1]);
    assert_refused(try_open(scratch_file("book.xlsx", "PK\3\4\0\0", 6), ""), "save it as CSV");
    assert_ok(try_text("a;b\n1;2\n1.250;7\n5;3\n", "decimal=comma"));
    expect_row(0, (float[]){1, 1250, 2, 7}, (float[]){5, 3}, "thousands");
    assert_ok(try_text("1,5\n2,7\n1,3\n", "decimal=comma"));
    expect_row(0, (float[]){1.5F, 2.7F}, (float[]){1.3F}, "one column");
}

static ua_status read_series(const char *path, ua_error *failure)
{
    ua_series_options options = {.history = 2, .horizon = 1};
    ua_pairs pairs = {0};
    const ua_status status = ua_series_open(path, &options, &pairs, failure);
    ua_pairs_release(&pairs);
    return status;
}

static void damaged_series_are_read_or_refused(void **state)
{
    (void)state;
    check_mutations(scratch_text("sound.csv", SPREADSHEET), read_series);
}

static ua_status try_conditions(const char *path, ua_conditions_request request)
{
    ua_pairs_release(&opened);
    return ua_conditions_open(path, &request, &opened, &error);
}

static void a_model_finds_its_columns_by_name(void **state)
{
    (void)state;
    const char *text = "é,b,c\n1,20,300\n5,60,700\n2,30,400\n";
    assert_refused(try_text(text, "inputs=z"), "no column \"z\", only é, b, c");
    assert_ok(try_text(text, "inputs=[C,1] targets=b"));
    expect_row(0, (float[]){300, 700, 1, 5}, (float[]){30}, "chosen");
    ua_settings notes = {0};
    assert_ok(ua_settings_merge(&notes, &opened.notes, "", &error));
    ua_conditions_request request = {opened.target, opened.condition, .notes = &notes};

    const char *later = scratch_text("later.csv", "É;new;c;b\n9;0;8;1\n7;1;6;2\n8;0;9;5\n");
    assert_ok(try_conditions(later, request));
    assert_true(opened.rows == 1 && opened.target.rank == 0);
    expect_row(0, (float[]){6, 9, 7, 8}, NULL, "the last rows");
    request.every_window = true;
    assert_ok(try_conditions(later, request));
    expect_row(0, (float[]){8, 6, 9, 7}, (float[]){5}, "each window");
    assert_refused(try_conditions(scratch_text("other.csv", "é,b\n1,2\n4,1\n2,2\n"), request),
                   "the model needs the column \"c\"");
    ua_settings_release(&notes);
}

static void arrays_are_pairs_and_are_scaled_by_channel(void **state)
{
    (void)state;
    const named_array c = {"c", UA_SHAPE(2, 2, 2), .values = (float[]){1, 1, 7, 7, 5, 5, 7, 7}};
    const named_array x = {"x", UA_SHAPE(2), .values = (float[]){100, 300}};
    const char *path = scratch_h5("pairs.h5", c, x);
    assert_int_equal(ua_source_of(path), UA_SOURCE_ARRAYS);
    assert_int_equal(ua_source_of(scratch_h5("plain.h5", x)), UA_SOURCE_PLAIN);
    assert_ok(try_open(path, ""));
    ua_scalings scalings = {0};
    assert_ok(ua_pairs_measure(&opened, UA_SCALING_AUTO, &scalings, &error));
    float targets[2], values[8];
    ua_pairs_draw(&opened, &scalings, 3, 0, 2, targets, values);
    assert_true(fabsf(targets[0]) == 1 && targets[1] == -targets[0]); /* each row once an epoch */
    for (int i = 0; i < 8; i++) /* a channel that never changes is only shifted */
        assert_near(values[i], i % 4 < 2 ? targets[i / 4] : 0, 0);
    ua_arena_release(&scalings.arena);

    assert_refused(try_open(scratch_h5("bad.h5", c), ""), "no array `x` of targets");
    assert_refused(try_open(scratch_h5("bad.h5", c, {"x", UA_SHAPE(1), .values = x.values}), ""),
                   "x has 1 rows, but the condition has 2");
    const ua_conditions_request other = {UA_SHAPE(1), .condition.values = UA_SHAPE(1, 4)};
    assert_refused(try_conditions(path, other), "as each condition [1, 4], not [2, 2]");
}

static void pictures_become_frames_with_their_channels_last(void **state)
{
    (void)state;
    enum { SIDE = 5, PIXELS = SIDE * SIDE };
    float *stored = random_floats(1, 2 * 3 * PIXELS, 1), frame[3 * PIXELS], x;
    assert_ok(
        try_open(scratch_h5("pictures.h5", {"c", UA_SHAPE(2, 3, SIDE, SIDE), .values = stored},
                            {"x", UA_SHAPE(2), .values = stored}),
                 ""));
    assert_true(ua_shape_equal(opened.condition.frames, UA_SHAPE(1, SIDE, SIDE, 3)));
    opened.read(&opened, 1, NULL, (ua_pair){&x, NULL, frame});
    for (int i = 0; i < 3 * PIXELS; i++)
        assert_near(frame[i], stored[(3 + i % 3) * PIXELS + i / 3], 0);
}

/* A test row's A and f follow from its noiseless target. Bounds are four standard errors. */
static void the_sine_task_is_as_stated(void **state)
{
    (void)state;
    assert_ok(try_conditions(
        "sine", (ua_conditions_request){UA_SHAPE(1, 50), .condition.values = UA_SHAPE(1, 50)}));
    assert_int_equal(opened.rows, 1000);
    double mean_f = 0, mean_a = 0, noise = 0, target_noise = 0;
    float c[50], x[50];
    for (int row = 0; row < 1000; row++) {
        opened.read(&opened, row, NULL, (ua_pair){x, c, NULL});
        double sums = 0, squares = 0, along = 0, norm = 0;
        for (int i = 10; i < 40; i++) { /* x[i - 10] + x[i + 10] = 2 cos(10 turn) x[i] */
            sums += (double)x[i] * ((double)x[i - 10] + (double)x[i + 10]);
            squares += 2 * (double)x[i] * (double)x[i];
        }
        const double turn = acos(sums / squares) / 10, f = turn / (2 * M_PI * 0.01);
        for (int i = 0; i < 50; i++)
            along += (double)x[i] * sin(turn * (50 + i)), norm += pow(sin(turn * (50 + i)), 2);
        const double a = along / norm;
        require(f > 0.5 && f < 2 && a > 0.5 && a < 1.5, "row %d has f = %g and A = %g", row, f, a);
        mean_f += f / 1000, mean_a += a / 1000;
        for (int i = 0; i < 50; i++) {
            assert_near(x[i], a * sin(turn * (50 + i)), 1e-5);
            noise += pow((double)c[i] - a * sin(turn * i), 2) / 50000;
        }
    }
    assert_near(mean_f, 1.25, 4 * 1.5 / sqrt(12 * 1000));
    assert_near(mean_a, 1, 4 / sqrt(12 * 1000));
    assert_near(noise, 1e-4, 4 * 1e-4 * sqrt(2.0 / 50000));

    /* A training target has noise: a third difference removes the wave, and has 20 of its variance.
     */
    assert_ok(try_open("sine", ""));
    for (uint32_t row = 0; row < 1000; row++) {
        opened.read(&opened, 0, &(ua_draw_key){.sample = row}, (ua_pair){x, c, NULL});
        for (int i = 0; i < 48; i += 4)
            target_noise += pow((double)(x[i] - 3 * x[i + 1] + 3 * x[i + 2] - x[i + 3]), 2) / 12000;
    }
    assert_near(target_noise, 20e-4, 4 * 20e-4 * sqrt(2.0 / 12000));
}

static const char *write_moments(int64_t sides, const float *moments, const char *attributes)
{
    ua_h5 *file;
    ua_settings settings = settings_of("", attributes);
    const char *path = scratch_path("latents.h5");
    assert_ok(ua_h5_create(path, &file, &error));
    assert_ok(ua_h5_add(file, "moments", UA_SHAPE(1, sides, 2, 1, 2), UA_F32, &error));
    assert_ok(ua_h5_write(file, "moments", 0, 1, moments, &error));
    assert_ok(ua_h5_write_attributes(file, "/", &settings, &error));
    assert_ok(ua_h5_commit(file, &error));
    ua_h5_close(file);
    ua_settings_release(&settings);
    return path;
}

static void latents_are_drawn_from_their_moments(void **state)
{
    (void)state;
    enum { COUNT = 4000 };
    /* The image has means 10 and 20, with deviations 1 and 2; its mirror, -30 and -40 with 3 and 4.
     */
    const float moments[] = {10, 20, 0, 2 * logf(2), -30, -40, 2 * logf(3), 2 * logf(4)};
    ua_dataset_options options = {.flip = true};
    ua_dataset *data;
    float *x = scratch(COUNT, 2 * sizeof *x), means[2];
    assert_ok(
        ua_filename_set(&options.path, write_moments(2, moments, "latent.scale=0.5"), &error));
    assert_ok(ua_dataset_open(&options, &data, &error));
    assert_true(ua_shape_equal(ua_dataset_describe(data).shape, UA_SHAPE(1, 1, 2)));
    assert_ok(ua_dataset_draw(data, 1, 0, COUNT, x, NULL, &error));
    assert_ok(ua_dataset_rows(data, 0, 1, means, NULL, &error));
    ua_dataset_close(data);
    assert_true(means[0] == 5 && means[1] == 10);
    double mirrored = 0, sum = 0, squares = 0;
    for (int i = 0; i < 2 * COUNT; i++) {
        const float *own = moments + (x[i - i % 2] < 0 ? 4 : 0) + i % 2;
        const double z = (double)((2 * x[i] - own[0]) / expf(own[2] / 2));
        mirrored += own >= moments + 4, sum += z, squares += z * z;
    }
    assert_near(mirrored / (2 * COUNT), 0.5, 4 * 0.5 / sqrt(COUNT));
    assert_near(sum / (2 * COUNT), 0, 4 / sqrt(2 * COUNT));
    assert_near(squares / (2 * COUNT), 1, 4 / sqrt(COUNT));

    write_moments(1, moments, "latent.scale=0.5");
    assert_refused(ua_dataset_open(&options, &data, &error), "no latents of mirrored images");
    write_moments(2, moments, "other=1");
    assert_refused(ua_dataset_open(&options, &data, &error), "latent.scale");
    write_moments(2, moments, "latent.scale=1 uaflow.kind=dataset uaflow.format=99");
    assert_refused(ua_dataset_open(&options, &data, &error), "99");
}

static int release_pairs(void **state)
{
    (void)state;
    ua_pairs_release(&opened);
    return 0;
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(spreadsheets_give_the_clean_files_windows),
        cmocka_unit_test(what_is_wrong_or_ambiguous_is_named_by_its_line),
        cmocka_unit_test(damaged_series_are_read_or_refused),
        cmocka_unit_test(a_model_finds_its_columns_by_name),
        cmocka_unit_test(arrays_are_pairs_and_are_scaled_by_channel),
        cmocka_unit_test(pictures_become_frames_with_their_channels_last),
        cmocka_unit_test(the_sine_task_is_as_stated),
        cmocka_unit_test(latents_are_drawn_from_their_moments),
    };
    return cmocka_run_group_tests(tests, NULL, release_pairs);
}
