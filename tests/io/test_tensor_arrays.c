/* PyTorch's and safetensors' files as files of arrays. make_files.py says what they hold. */
#include "io/arrays/arrays.h"
#include "tests/support/testing.h"

/* Rows from `first` to the last must be these multiples of 1/4. */
static void check_rows(ua_arrays *file, const char *name, ua_shape shape, int64_t first,
                       const int *quarters)
{
    ua_error error;
    ua_array_info info;
    float values[24];
    assert_ok(ua_arrays_describe(file, name, &info, &error));
    assert_true(ua_shape_equal(info.shape, shape) && !info.bytes);
    const int64_t count = shape.dim[0] - first;
    assert_ok(ua_arrays_read(file, name, first, count, UA_AS_F32, values, &error));
    for (int64_t i = 0; i < count * ua_shape_count(ua_shape_item(shape)); i++)
        assert_near(values[i], quarters[i] / 4.0, 0);
}

static void views_are_read_by_rows(void **state)
{
    (void)state;
    static const char *const names[] = {"zip.pth", "legacy.pth", "protocol5.pth"};
    for (int i = 0; i < UA_COUNT(names); i++) {
        ua_error error;
        ua_arrays *file;
        assert_ok(ua_arrays_open(text_of("tests/io/files/%s", names[i]), &file, &error));
        check_rows(file, "model.transposed", UA_SHAPE(6, 4), 4,
                   (const int[]){4, 10, 16, 22, 5, 11, 17, 23});
        check_rows(file, "model.window", UA_SHAPE(2, 2), 1, (const int[]){14, 16});
        check_rows(file, "model.steps", UA_SHAPE(1), 0, (const int[]){36});
        check_rows(file, "types.1", UA_SHAPE(24), 22, (const int[]){22, 23});
        ua_arrays_close(file);
    }
}

static void safetensors_are_read_by_rows(void **state)
{
    (void)state;
    static const char *const names[] = {"f32", "f16", "bf16", "f64"};
    ua_error error;
    ua_arrays *file;
    assert_ok(ua_arrays_open("tests/io/files/types.safetensors", &file, &error));
    for (int i = 0; i < UA_COUNT(names); i++)
        check_rows(file, names[i], UA_SHAPE(4, 6), 3, (const int[]){18, 19, 20, 21, 22, 23});
    check_rows(file, "steps", UA_SHAPE(1), 0, (const int[]){36});
    ua_arrays_close(file);
}

/* Bytes are pixels, and MATLAB's [1, N] will do for labels. */
static void pixels_and_labels_keep_their_types(void **state)
{
    (void)state;
    static const char bytes[] =
        "\x72\0\0\0\0\0\0\0"
        "{\"x\":{\"dtype\":\"U8\",\"shape\":[2,1],\"data_offsets\":[0,2]},"
        "\"y\":{\"dtype\":\"I16\",\"shape\":[1,2],\"data_offsets\":[2,6]}}    "
        "\7\xff\3\0\0\1";
    ua_error error;
    ua_arrays *file;
    ua_array_info info;
    int32_t label;
    assert_ok(ua_arrays_open(scratch_file("pair", bytes, sizeof bytes - 1), &file, &error));
    assert_ok(ua_arrays_describe(file, "x", &info, &error));
    assert_true(info.bytes);
    assert_ok(ua_arrays_describe_column(file, "y", 2, &info.shape, &error));
    assert_ok(ua_arrays_read(file, "y", 1, 1, UA_AS_I32, &label, &error));
    assert_int_equal(label, 256);
    ua_arrays_close(file);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(views_are_read_by_rows),
        cmocka_unit_test(safetensors_are_read_by_rows),
        cmocka_unit_test(pixels_and_labels_keep_their_types),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
