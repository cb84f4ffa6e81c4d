/* NumPy's files. Those in files/ are NumPy's own; tests/oracle/arrays.py has it read ours. */
#include "io/arrays/arrays.h"
#include "io/npy.h"
#include "tests/io/mutations.h"

#define FILES "tests/io/files/"

static const char *const kinds[] = {"u1", "i8", "f2", ">f4", ">u2", "fortran", NULL};

static ua_arrays *opened(const char *path)
{
    ua_error error;
    ua_arrays *file;
    assert_ok(ua_arrays_open(path, &file, &error));
    return file;
}

static void check_table(ua_arrays *file, const char *name)
{
    ua_error error;
    ua_array_info info;
    assert_ok(ua_arrays_describe(file, name, &info, &error));
    assert_true(ua_shape_equal(info.shape, UA_SHAPE(4, 3, 5)));
    assert_int_equal(info.bytes, strcmp(name, "u1") == 0);
    for (int pass = 0; pass < 2; pass++) {
        for (int first = 2; first >= 0; first--) { /* backwards, which a zip finds hardest */
            float reals[30];
            uint8_t bytes[30];
            assert_ok(ua_arrays_read(file, name, first, 2, UA_AS_F32, reals, &error));
            assert_ok(ua_arrays_read(file, name, first, 2, UA_AS_U8, bytes, &error));
            for (int i = 0; i < 30; i++) {
                assert_near(reals[i], (15 * first + i) % 7, 0);
                assert_int_equal(bytes[i], (15 * first + i) % 7);
            }
        }
        assert_ok(ua_arrays_prepare_shuffle(file, name, &error));
    }
}

static void every_way_of_storing_reads_the_same(void **state)
{
    (void)state;
    static const char *const paths[] = {FILES "stored.npz", FILES "packed.npz", FILES "dict.npy"};
    for (int i = 0; i < UA_COUNT(paths); i++) {
        ua_arrays *file = opened(paths[i]);
        for (const char *const *name = kinds; *name; name++)
            check_table(file, *name);
        ua_arrays_close(file);
    }
    ua_arrays *file = opened(FILES "plain.npy");
    check_table(file, "x");
    ua_arrays_close(file);
}

static void what_cannot_be_read_is_named(void **state)
{
    (void)state;
    ua_error error;
    ua_array_info info;
    ua_arrays *file = opened(FILES "packed.npz");
    double values[6];
    const char *name;
    assert_ok(ua_arrays_read(file, "single", 0, 1, UA_AS_F64, values, &error));
    assert_near(values[0], 2.5, 0);
    assert_refused(ua_arrays_describe(file, "text", &info, &error), "text: expected integers");
    assert_refused(ua_arrays_read(file, "bad", 0, 3, UA_AS_F64, values, &error), "bad, row 2: nan");
    assert_refused(ua_arrays_read(file, "bad", 0, 3, UA_AS_I32, values, &error), "row 1: 0.5 is");
    assert_refused(ua_arrays_read(file, "bad", 0, 3, UA_AS_U8, values, &error), "row 1: 256 is");
    assert_refused(ua_arrays_read(file, "bad", 2, 2, UA_AS_U8, values, &error), "has 3 rows");
    assert_refused(ua_arrays_choose(file, (const char *[]){"x", "y", NULL}, &name, &error),
                   "no array named x or y; it holds u1, i8");
    ua_arrays_close(file);

    contents plain = contents_of(FILES "plain.npy");
    assert_refused(
        ua_arrays_open(scratch_file("cut.npy", plain.bytes, plain.size - 1), &file, &error),
        "cut short: [4, 3, 5] takes 480 bytes, found 479");
    memcpy(place_of(plain, "(4, 3, 5), }", 12), (char[24]){"(999999999, 999999999),}"}, 24);
    assert_refused(ua_arrays_open(scratch_file("vast.npy", plain.bytes, plain.size), &file, &error),
                   "at most 2^48 elements");
    assert_refused(ua_arrays_open(scratch_text("a.csv", "1,2\n"), &file, &error), "not an HDF5,");
}

static void a_changed_byte_fails_the_checksum(void **state)
{
    (void)state;
    ua_error error;
    uint8_t values[60];
    contents zip = contents_of(FILES "stored.npz");
    place_of(zip, "\0\1\2\3\4\5\6", 7)[1] = 2;
    ua_arrays *file = opened(scratch_file("changed.npz", zip.bytes, zip.size));
    assert_ok(ua_arrays_read(file, "u1", 0, 1, UA_AS_U8, values, &error));
    assert_refused(ua_arrays_read(file, "u1", 1, 3, UA_AS_U8, values, &error), "u1: damaged: CRC");
    ua_arrays_close(file);
}

static void what_is_written_reads_back(void **state)
{
    (void)state;
    ua_error error;
    ua_npy *out;
    const char *path = scratch_path("ours.npz");
    const float *x = random_floats(1, 35, 1);
    const int32_t y[] = {-5, 1 << 30};
    assert_ok(ua_npy_create(path, &out, &error));
    assert_ok(ua_npy_add(out, "x", UA_SHAPE(5, 7), UA_AS_F32, &error));
    assert_ok(ua_npy_write(out, 2, x, &error));
    assert_refused(ua_npy_commit(out, &error), "x.npy lacks its last 3 rows");
    assert_refused(ua_npy_write(out, 4, x, &error), "with space for 3");
    assert_ok(ua_npy_write(out, 3, x + 14, &error));
    assert_ok(ua_npy_add(out, "y", UA_SHAPE(2), UA_AS_I32, &error));
    assert_ok(ua_npy_write(out, 2, y, &error));
    assert_false(ua_file_exists(path));
    assert_ok(ua_npy_commit(out, &error));
    ua_npy_close(out);

    float x_read[35];
    int32_t y_read[2];
    ua_arrays *file = opened(path);
    assert_ok(ua_arrays_read(file, "x", 0, 5, UA_AS_F32, x_read, &error));
    assert_ok(ua_arrays_read(file, "y", 0, 2, UA_AS_I32, y_read, &error));
    ua_arrays_close(file);
    assert_memory_equal(x_read, x, sizeof x_read);
    assert_memory_equal(y_read, y, sizeof y);
}

static ua_status read_tables(const char *path, ua_error *error)
{
    ua_arrays *file;
    UA_TRY(ua_arrays_open(path, &file, error));
    ua_status status = UA_OK;
    for (const char *const *name = kinds; status == UA_OK && *name; name++) {
        ua_array_info info;
        double values[60];
        status = ua_arrays_describe(file, *name, &info, error);
        if (status == UA_OK && ua_shape_count(info.shape) <= UA_COUNT(values))
            status = ua_arrays_read(file, *name, 0, info.shape.dim[0], UA_AS_F64, values, error);
    }
    ua_arrays_close(file);
    return status;
}

static void damaged_files_are_read_or_refused(void **state)
{
    (void)state;
    check_mutations(FILES "stored.npz", read_tables);
    check_mutations(FILES "packed.npz", read_tables);
    check_mutations(FILES "dict.npy", read_tables);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_way_of_storing_reads_the_same),
        cmocka_unit_test(what_cannot_be_read_is_named),
        cmocka_unit_test(a_changed_byte_fails_the_checksum),
        cmocka_unit_test(what_is_written_reads_back),
        cmocka_unit_test(damaged_files_are_read_or_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
