/* Arrays as NumPy, h5py and MATLAB's stand-ins save them (make_arrays.py), at each place where
 * users bring arrays. Their values are small integers, so every comparison is exact. */
#include "data/dataset.h"
#include "data/sources.h"
#include "io/arrays/arrays.h"
#include "tests/support/command.h"
#include "tests/support/models.h"

enum { ROWS = 7, SIDE = 6, VALUES = ROWS * 3 * SIDE * SIDE };
#define IMAGE_SHAPE UA_SHAPE(ROWS, 3, SIDE, SIDE)

static ua_error error;
static float counting[VALUES];
static const float labels[ROWS] = {0, 1, 2, 0, 1, 2, 0};
static const char *plain, *model; /* the same images in our own HDF5, and a model of them */

/* The first are [N, C, H, W] as their writers show them. */
static const char *const images[] = {"images.npz",        "images.h5",        "images-h5write.h5",
                                     "images-v5.mat",     "images-v7.mat",    "images-v7.3.mat",
                                     "channels-last.npz", "rows-last-v7.mat", "rows-last-v7.3.mat"};
enum { CHANNELS_FIRST = 6 };

static const char *saved(const char *name)
{
    return text_of("tests/formats/arrays/%s", name);
}

static int write_plain(void **state)
{
    (void)state;
    float v[VALUES], t[ROWS];
    for (int i = 0; i < VALUES; i++) {
        counting[i] = (float)(7 * i % 101);
        v[i] = -counting[i];
        t[i % ROWS] = (float)(i % ROWS) / 8;
    }
    plain = scratch_h5("plain.h5", {"x", IMAGE_SHAPE, .values = counting},
                       {"v", IMAGE_SHAPE, .values = v}, {"t", UA_SHAPE(ROWS), .values = t},
                       {"y", UA_SHAPE(ROWS), .values = labels});
    model = scratch_model("model.safetensors", TINY_DIT "shape=3,6,6");
    return 0;
}

static ua_status try_read(const char *path, const char *name, ua_array_info *info, float *values)
{
    ua_arrays *file;
    UA_TRY(ua_arrays_open(path, &file, &error));
    ua_status status = ua_arrays_describe(file, name, info, &error);
    if (status == UA_OK && ua_shape_count(info->shape) > VALUES)
        status = ua_fail(&error, UA_ERROR_INPUT, "larger than the test expects");
    if (status == UA_OK)
        status = ua_arrays_read(file, name, 0, info->shape.dim[0], UA_AS_F32, values, &error);
    ua_arrays_close(file);
    return status;
}

static void check_counting(const char *file, const char *name, ua_shape shape)
{
    float values[VALUES];
    ua_array_info info;
    assert_ok(try_read(saved(file), name, &info, values));
    const bool is_mask = strcmp(name, "mask") == 0;
    require(ua_shape_equal(info.shape, shape) && info.bytes == (strncmp(name, "u1", 2) == 0),
            "%s: %s is %s", file, name, ua_shape_text(info.shape).text);
    for (int i = 0; i < ua_shape_count(shape); i++)
        require(values[i] == (is_mask ? (float)((int)counting[i] % 2) : counting[i]),
                "%s: %s has %g at %d", file, name, (double)values[i], i);
}

static void every_type_and_filter_reads_the_same(void **state)
{
    (void)state;
    const char *const types[] = {"u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8"};
    const char *const others[] = {"f2", "f2 big", "g", "g big", "gzip", "lzf", "szip", "mask"};
    const ua_shape shape = UA_SHAPE(9, 4, 2);
    for (int i = 0; i < UA_COUNT(others); i++)
        check_counting("types.h5", others[i], shape);
    for (int i = 0; i < UA_COUNT(types); i++) {
        check_counting("types.h5", types[i], shape);
        check_counting("types.h5", text_of("%s big", types[i]), shape);
        check_counting("types-v7.mat", types[i], shape);
        check_counting("types-v7.3.mat", types[i], shape);
    }
    for (int i = 0; i < 2; i++) {
        check_counting(i ? "types-v7.mat" : "types-v7.3.mat", "mask", shape);
        check_counting(i ? "types-v7.mat" : "types-v7.3.mat", "grey", UA_SHAPE(9, 5, 5));
    }
}

static void what_is_not_real_numbers_is_refused_by_name(void **state)
{
    (void)state;
    const char *const cases[][3] = {
        {"types.h5", "zstd", "zstd: needs HDF5 filter 32015"},
        {"types.h5", "complex", "complex: expected integers or real numbers"},
        {"types-v7.mat", "complex", "complex: expected integers or real numbers"},
        {"types-v7.3.mat", "complex", "complex: expected integers or real numbers"},
        {"types-v7.3.mat", "text", "text: expected integers or real numbers"},
        {"types-v7.3.mat", "struct", "'-struct'"},
        {"types-v7.mat", "struct", "'-struct'"},
        {"types-v7.mat", "sparse", "save full()"},
        {"pairs-v7.mat", "y", "no array named y; it holds c, x"}};
    float values[VALUES];
    ua_array_info info;
    for (int i = 0; i < UA_COUNT(cases); i++)
        assert_refused(try_read(saved(cases[i][0]), cases[i][1], &info, values), cases[i][2]);
}

/* `x` comes first, and takes more than the first 600 bytes of each. */
static void a_cut_or_damaged_mat_file_is_refused(void **state)
{
    (void)state;
    const char *const files[] = {"images-v5.mat", "images-v7.mat", "images-v7.3.mat"};
    float values[VALUES];
    ua_array_info info;
    int64_t size;
    for (int i = 0; i < UA_COUNT(files); i++) {
        const char *bytes = file_contents(saved(files[i]), &size);
        const int64_t lengths[] = {20, 128, 133, 600, size - 1};
        for (int k = 0; k < UA_COUNT(lengths); k++)
            assert_refused(
                try_read(scratch_file("cut.mat", bytes, (size_t)lengths[k]), "x", &info, values),
                "cut short");
    }
    char *bytes = file_contents(saved("images-v7.mat"), &size);
    for (int at = 128; at < 600; at++) {
        bytes[at] ^= 4;
        if (try_read(scratch_file("bad.mat", bytes, (size_t)size), "x", &info, values) == UA_OK)
            require(relative_error(values, counting, VALUES) == 0, "byte %d changed the values",
                    at);
        bytes[at] ^= 4;
    }
}

static void check_dataset(const char *path, ua_shape shape)
{
    ua_dataset *dataset;
    ua_dataset_options options = {0};
    float x[VALUES];
    int32_t y[ROWS];
    assert_ok(ua_filename_set(&options.path, path, &error));
    assert_ok(ua_dataset_open(&options, &dataset, &error));
    assert_true(ua_shape_equal(ua_dataset_describe(dataset).shape, shape));
    assert_ok(ua_dataset_rows(dataset, 0, ROWS, x, y, &error));
    ua_dataset_close(dataset);
    require(relative_error(x, counting, VALUES) == 0, "%s has other values", path);
    for (int i = 0; i < ROWS; i++)
        assert_near(y[i], labels[i], 0);
}

static void training_and_prepare_take_each_file(void **state)
{
    (void)state;
    const char *out = scratch_path("prepared.h5");
    for (int i = 0; i < UA_COUNT(images); i++) {
        assert_int_equal(ua_source_of(saved(images[i])), UA_SOURCE_PLAIN);
        check_dataset(saved(images[i]), ua_shape_item(IMAGE_SHAPE));
        assert_done(uaflow("prepare %s --out '%s' --overwrite", saved(images[i]), out));
        assert_arrays_close(out, "x", plain, "x", 0);
        assert_arrays_close(out, "y", plain, "y", 0);
    }
    assert_exit(uaflow("prepare %s --out '%s' --overwrite", saved("reversed.h5"), out), 1,
                "as by MATLAB's h5write");
}

static void prepared_channels_stay_first_whatever_their_shape(void **state)
{
    (void)state;
    const char *out = scratch_path("kept.h5");
    assert_done(uaflow("prepare '%s' --out '%s' --shape 6,6,3 --channels first", plain, out));
    check_dataset(out, UA_SHAPE(SIDE, SIDE, 3));
}

static void the_rule_for_channels_is_as_documented(void **state)
{
    (void)state;
    const ua_shape cases[][2] = {{UA_SHAPE(5, 6, 1), UA_SHAPE(1, 5, 6)},
                                 {UA_SHAPE(5, 6, 4), UA_SHAPE(4, 5, 6)},
                                 {UA_SHAPE(5, 6, 5), UA_SHAPE(5, 6, 5)},
                                 {UA_SHAPE(8, 4, 4), UA_SHAPE(8, 4, 4)},
                                 {UA_SHAPE(4, 8, 3), UA_SHAPE(4, 8, 3)},
                                 {UA_SHAPE(8, 3), UA_SHAPE(1, 8, 3)},
                                 {UA_SHAPE(8), UA_SHAPE(8)},
                                 {{0}, UA_SHAPE(1)}};
    for (int i = 0; i < UA_COUNT(cases); i++) {
        const ua_row_layout layout = ua_row_layout_of(cases[i][0], UA_CHANNELS_AUTO);
        assert_true(ua_shape_equal(layout.shape, cases[i][1]) && layout.channels_last == (i < 2));
    }
}

static command velocity(const char *points, const char *out)
{
    return uaflow("velocity '%s' --in '%s' --out '%s' --overwrite " ON_CPU, model, points,
                  scratch_path(out));
}

static const char *sampled_from(const char *noise, const char *out)
{
    assert_done(uaflow("sample '%s' --noise '%s' --steps 1 --out '%s' --overwrite " ON_CPU, model,
                       noise, scratch_path(out)));
    return scratch_path(text_of("%s/samples.h5", out));
}

static void points_and_noise_take_each_file_or_name_its_axes(void **state)
{
    (void)state;
    const char *expected = sampled_from(plain, "expected");
    assert_done(velocity(plain, "expected.h5"));
    for (int i = 0; i < CHANNELS_FIRST; i++) {
        assert_arrays_close(sampled_from(saved(images[i]), "got"), "x", expected, "x", 0);
        assert_done(velocity(saved(images[i]), "got.h5"));
        assert_arrays_close(scratch_path("got.h5"), "jvp", scratch_path("expected.h5"), "jvp", 0);
    }
    for (int i = CHANNELS_FIRST; i < UA_COUNT(images); i++)
        assert_exit(velocity(saved(images[i]), "no.h5"), 1, "with its channels last");
    assert_exit(velocity(saved("reversed.h5"), "no.h5"), 1, "with its axes reversed");
}

/* batch.npz shows how eval read the samples and their labels; the statistics, the reference. */
static void eval_takes_each_file_on_both_sides(void **state)
{
    (void)state;
    const char *const results[] = {"statistics.npz", "reference_statistics.npz", "batch.npz"};
    for (int i = -1; i < UA_COUNT(images); i++) {
        const char *path = i < 0 ? plain : saved(images[i]);
        const char *out = scratch_path(text_of("eval%d", i + 1));
        assert_done(uaflow("eval '%s' --reference '%s' --filter 0 --save-statistics --save-batch "
                           "--out '%s' " ON_CPU,
                           path, path, out));
        for (int k = 0; k < UA_COUNT(results); k++)
            require(same_contents(text_of("%s/%s", out, results[k]),
                                  text_of("%s/%s", scratch_path("eval0"), results[k])),
                    "%s gives another %s", path, results[k]);
    }
}

static void conditions_come_from_mat_files(void **state)
{
    (void)state;
    const ua_conditions_request request = {UA_SHAPE(1), .condition.values = UA_SHAPE(5)};
    for (int i = 0; i < 2; i++) {
        const char *path = saved(i ? "pairs-v7.mat" : "pairs-v7.3.mat");
        ua_pairs pairs = {0};
        assert_int_equal(ua_source_of(path), UA_SOURCE_ARRAYS);
        assert_ok(ua_conditions_open(path, &request, &pairs, &error));
        assert_int_equal(pairs.rows, ROWS);
        for (int64_t row = 0; row < ROWS; row++) {
            float x, c[5];
            pairs.read(&pairs, row, NULL, (ua_pair){&x, c, NULL});
            assert_near(x, counting[row], 0);
            assert_memory_equal(c, counting + 5 * row, sizeof c);
        }
        ua_pairs_release(&pairs);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_type_and_filter_reads_the_same),
        cmocka_unit_test(what_is_not_real_numbers_is_refused_by_name),
        cmocka_unit_test(a_cut_or_damaged_mat_file_is_refused),
        cmocka_unit_test(training_and_prepare_take_each_file),
        cmocka_unit_test(prepared_channels_stay_first_whatever_their_shape),
        cmocka_unit_test(the_rule_for_channels_is_as_documented),
        cmocka_unit_test(points_and_noise_take_each_file_or_name_its_axes),
        cmocka_unit_test(eval_takes_each_file_on_both_sides),
        cmocka_unit_test(conditions_come_from_mat_files),
    };
    return cmocka_run_group_tests(tests, write_plain, NULL);
}
