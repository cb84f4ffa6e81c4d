#include <math.h>

#include "io/numbers.h"
#include "io/safetensors.h"
#include "tests/io/mutations.h"

#define FROM_PYTHON "tests/io/files/types.safetensors"

static ua_error error;

static ua_status read_all(const char *path, ua_error *failure)
{
    ua_safetensors *file;
    float values[1024]; /* no file here holds more */
    ua_status status = ua_safetensors_open(path, &file, failure);
    for (int i = 0; status == UA_OK && i < ua_safetensors_count(file); i++)
        if (ua_safetensors_is_real(file, i))
            status = ua_safetensors_read(file, i, values, failure);
    ua_safetensors_close(file);
    return status;
}

static void half_precision_is_exact_at_its_edges(void **state)
{
    (void)state;
    static const uint16_t bits[] = {0x0001, 0x03FF, 0x0400, 0xBC00, 0x7BFF, 0xFC00, 0x7E00};
    static const float expected[] = {0x1p-24F, 0x3FFp-24F, 0x1p-14F, -1, 65504, -INFINITY};
    float values[UA_COUNT(bits)];
    ua_load_floats((ua_number_type){UA_NUMBER_FLOAT, 2, false}, bits, UA_COUNT(bits), values);
    assert_memory_equal(values, expected, sizeof expected);
    assert_true(isnan(values[6]));
}

static void each_float_type_from_python_reads(void **state)
{
    (void)state;
    static const char *const names[] = {"f32", "f16", "bf16", "f64"};
    ua_safetensors *file;
    float values[24];
    assert_ok(ua_safetensors_open(FROM_PYTHON, &file, &error));
    for (int n = 0; n < UA_COUNT(names); n++) {
        int index = ua_safetensors_find(file, names[n]);
        assert_true(ua_shape_equal(ua_safetensors_tensor(file, index)->shape, UA_SHAPE(4, 6)));
        assert_ok(ua_safetensors_read(file, index, values, &error));
        for (int i = 0; i < 24; i++)
            assert_near(values[i], i / 4.0, 0);
        memset(values, 0, sizeof values);
        assert_ok(ua_safetensors_read_part(file, index, (ua_range){5, 18}, values, &error));
        for (int i = 0; i < 24; i++)
            assert_near(values[i], i >= 5 && i < 18 ? i / 4.0 : 0, 0);
    }
    assert_refused(ua_safetensors_read(file, ua_safetensors_find(file, "steps"), values, &error),
                   "tensor steps: expected F32");
    assert_int_equal(ua_safetensors_find(file, "absent"), -1);
    ua_safetensors_close(file);
}

static ua_status fill(void *tensors, int index, float *values, ua_error *failure)
{
    const ua_stored_tensor *tensor = (const ua_stored_tensor *)tensors + index;
    int64_t count = ua_shape_count(tensor->shape);
    memcpy(values, random_floats((uint64_t)index, count, 1), (size_t)count * sizeof *values);
    return *tensor->name ? UA_OK : ua_fail(failure, UA_ERROR_NOT_FINITE, "the source failed");
}

static void written_tensors_read_back_in_order(void **state)
{
    (void)state;
    ua_stored_tensor tensors[] = {{"z \"ö\"", {2, {3, 11111}}}, {"b", {1, {0}}}, {"a", {0}}};
    const char *path = scratch_path("written.safetensors");
    ua_settings metadata = {0};
    assert_ok(ua_settings_set(&metadata, "note", "two\nlines", "test", &error));
    assert_ok(ua_safetensors_write(path, &metadata, tensors, 3, fill, tensors, &error));
    ua_settings_release(&metadata);
    assert_int_equal(contents_of(path).bytes[0] % 8, 0);

    ua_stored_tensor twins[] = {{"a", {0}}, {"a", {0}}}, failing[] = {{"", {0}}};
    assert_refused(ua_safetensors_write(path, NULL, twins, 2, fill, twins, &error), "tensor a");
    assert_refused(ua_safetensors_write(path, NULL, failing, 1, fill, failing, &error), "source");

    ua_safetensors *file;
    assert_ok(ua_safetensors_open(path, &file, &error));
    assert_int_equal(ua_safetensors_count(file), 3);
    assert_string_equal(ua_settings_find(ua_safetensors_metadata(file), "note")->value,
                        "two\nlines");
    for (int i = 0; i < 3; i++) {
        int64_t count = ua_shape_count(tensors[i].shape);
        float *values = scratch(count, sizeof *values);
        assert_string_equal(ua_safetensors_tensor(file, i)->name, tensors[i].name);
        assert_ok(ua_safetensors_read(file, i, values, &error));
        assert_close(values, random_floats((uint64_t)i, count, 1), count, 0);
    }
    ua_safetensors_close(file);
}

/* A file of this header, with ' for ", and of `data` zero bytes. */
static ua_status read_header(const char *header, size_t data)
{
    char bytes[512] = {(char)strlen(header)};
    for (size_t i = 0; header[i]; i++)
        bytes[8 + i] = header[i] == '\'' ? '"' : header[i];
    return read_all(scratch_file("made", bytes, 8 + strlen(header) + data), &error);
}

static void mismatched_files_are_refused_by_tensor(void **state)
{
    (void)state;
#define ENTRY(name, shape, offsets)                                                                \
    "'" name "':{'dtype':'F32','shape':" shape ",'data_offsets':" offsets "}"
#define FIRST ENTRY("a", "[2]", "[0,8]")
    assert_ok(read_header("{" FIRST "}  ", 8));
    assert_refused(read_header("{" FIRST "}", 7), "made: tensor a: cut short by 1");
    assert_refused(read_header("{" FIRST "}", 9), "follow the last tensor");
    assert_refused(read_header("{" FIRST "," FIRST "}", 8), "duplicate");
    assert_refused(read_header("{" FIRST "," ENTRY("b", "[]", "[4,8]") "}", 8), "b: overlaps");
    assert_refused(read_header("{" ENTRY("a", "[]", "[4,8]") "}", 8), "a: has a gap");
    assert_refused(read_header("{" ENTRY("a", "[3]", "[0,8]") "}", 8), "takes 12 bytes");
    assert_refused(read_header("{" ENTRY("a", "[4294967296,4294967296]", "[0,0]") "}", 0),
                   "a shape");
    assert_refused(read_header("{'a':{'dtype':'F31'}}", 0), "unknown dtype \"F31\"");
    assert_refused(read_header("{'__metadata__':{'a':1}}", 0), "expected a string");
    assert_refused(read_all(scratch_text("huge", "12345678{"), &error), "limit of 8.0 MiB");
    assert_refused(read_all(scratch_text("empty", ""), &error), "it is empty");
}

static void damaged_files_are_read_or_refused(void **state)
{
    (void)state;
    check_mutations(FROM_PYTHON, read_all);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(half_precision_is_exact_at_its_edges),
        cmocka_unit_test(each_float_type_from_python_reads),
        cmocka_unit_test(written_tensors_read_back_in_order),
        cmocka_unit_test(mismatched_files_are_refused_by_tensor),
        cmocka_unit_test(damaged_files_are_read_or_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
