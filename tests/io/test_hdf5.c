#include <hdf5.h>
#include <math.h>
#include <sys/file.h>

#include "io/hdf5/hdf5.h"
#include "tests/io/mutations.h"

#define FROM_PYTHON "tests/io/files/types.h5"

static ua_error error;

static void check_attribute(const ua_settings *settings, const char *key, const char *value)
{
    const ua_setting *found = ua_settings_find(settings, key);
    require(found, "no attribute %s", key);
    assert_string_equal(found->value, value);
}

static void arrays_from_h5py_read_the_same_in_every_form(void **state)
{
    (void)state;
    static const char *const names[] = {"f16",        "big_f32",  "big_i16",
                                        "fortran_i8", "gzip_f64", "lzf_u64"};
    ua_h5 *file;
    float real[120];
    int32_t whole[120];
    assert_ok(ua_h5_open(FROM_PYTHON, &file, &error));
    for (int n = 0; n < UA_COUNT(names); n++) {
        assert_ok(ua_h5_read(file, names[n], 1, 2, UA_F32, real, &error));
        assert_ok(ua_h5_read(file, names[n], 1, 2, UA_I32, whole, &error));
        assert_false(ua_h5_holds_bytes(file, names[n]));
        for (int i = 0; i < 120; i++)
            assert_true(whole[i] == (60 + i) % 7 && real[i] == (float)whole[i]);
    }
    assert_ok(ua_h5_read(file, "bool", 0, 2, UA_I32, whole, &error));
    assert_true(whole[0] == 1 && whole[1] == 0);
    assert_refused(ua_h5_read(file, "text", 0, 1, UA_F32, real, &error), "text: expected integers");
    assert_refused(ua_h5_read(file, "no/x", 0, 1, UA_F32, real, &error), "no array named no/x");
    assert_refused(ua_h5_read(file, "f16", 3, 2, UA_F32, real, &error), "f16 has 4 rows");

    ua_settings attributes = {0};
    assert_ok(ua_h5_read_attributes(file, "/", &attributes, &error));
    check_attribute(&attributes, "fixed", "abc");
    check_attribute(&attributes, "variable", "größe");
    check_attribute(&attributes, "list", "[1, 2, 2]");
    check_attribute(&attributes, "real", "0.25");
    ua_settings_release(&attributes);
    ua_h5_close(file);
}

static const char *write_example(const char *name, bool backwards)
{
    static const float rows[3][2] = {{1, 2}, {3, 4.5F}, {5, INFINITY}};
    static const char *const assignments[] = {"z=10_000", "lr=1e-4", "solver=heun", "empty="};
    const char *path = scratch_path(name);
    ua_h5 *file;
    ua_settings settings = {0};
    for (int i = 0; i < UA_COUNT(assignments); i++)
        assert_ok(ua_settings_assign(&settings, assignments[i], &error));
    assert_ok(ua_h5_create(path, &file, &error));
    assert_ok(ua_h5_add(file, "case/x", UA_SHAPE(3, 2), UA_F32, &error));
    assert_ok(ua_h5_add(file, "none", UA_SHAPE(0, 2), UA_I32, &error));
    for (int i = 0; i < 3; i++) {
        int row = backwards ? 2 - i : i;
        assert_ok(ua_h5_write(file, "case/x", row, 1, rows[row], &error));
    }
    assert_ok(ua_h5_write_attributes(file, "/", &settings, &error));
    assert_false(ua_file_exists(path));
    assert_ok(ua_h5_commit(file, &error));
    ua_h5_close(file);
    ua_settings_release(&settings);
    return path;
}

static void written_files_read_back(void **state)
{
    (void)state;
    const char *path = write_example("a.h5", false);
    contents one = contents_of(path), other = contents_of(write_example("b.h5", true));
    assert_true(one.size == other.size && one.size < 16384); /* the spare space was given back */
    assert_memory_equal(one.bytes, other.bytes, one.size);

    ua_input holder; /* another program's lock does not keep us out */
    assert_ok(ua_input_open(&holder, path, &error));
    flock(fileno(holder.stream), LOCK_EX);
    ua_h5 *file;
    float real[6];
    int32_t whole[6];
    assert_ok(ua_h5_open(path, &file, &error));
    assert_ok(ua_h5_read(file, "case/x", 0, 2, UA_F32, real, &error));
    assert_near(real[3], 4.5, 0);
    assert_refused(ua_h5_read(file, "case/x", 1, 2, UA_F32, real, &error),
                   "row 2: inf is not finite");
    assert_refused(ua_h5_read(file, "case/x", 0, 2, UA_I32, whole, &error),
                   "row 1: 4.5 is not a whole");
    assert_refused(ua_h5_read(file, "case", 0, 1, UA_F32, real, &error), "not an array");
    ua_settings attributes = {0};
    assert_ok(ua_h5_read_attributes(file, "/", &attributes, &error));
    assert_string_equal(attributes.items[0].key, "z");
    check_attribute(&attributes, "z", "10000");
    check_attribute(&attributes, "lr", "0.0001");
    check_attribute(&attributes, "solver", "heun");
    check_attribute(&attributes, "empty", "");
    ua_settings_release(&attributes);
    ua_h5_close(file);
    ua_input_close(&holder);
}

static void cut_and_foreign_files_are_named(void **state)
{
    (void)state;
    ua_h5 *file;
    contents whole = contents_of(FROM_PYTHON);
    assert_refused(ua_h5_open(scratch_file("cut.h5", whole.bytes, whole.size - 1), &file, &error),
                   "cut.h5: cannot read it as HDF5: truncated");
    assert_refused(ua_h5_open(scratch_text("text.h5", "words"), &file, &error),
                   "text.h5: cannot read it as HDF5");
    assert_refused(ua_h5_open(scratch_text("empty.h5", ""), &file, &error), "it is empty");
}

static void a_view_without_its_source_is_refused(void **state)
{
    (void)state;
    ua_h5 *file;
    const float written[] = {3, 4};
    assert_ok(ua_h5_create(scratch_path("part.h5"), &file, &error));
    assert_ok(ua_h5_add(file, "x", UA_SHAPE(2), UA_F32, &error));
    assert_ok(ua_h5_write(file, "x", 0, 2, written, &error));
    assert_ok(ua_h5_commit(file, &error));
    ua_h5_close(file);

    const char *const views[][3] = {{"beside", "part.h5", "x"},
                                    {"absolute", scratch_path("part.h5"), "/x"},
                                    {"moved", scratch_path("before/part.h5"), "x"},
                                    {"no_file", "gone.h5", "x"},
                                    {"no_array", "part.h5", "y"}};
    hid_t out = H5Fcreate(scratch_path("view.h5"), H5F_ACC_TRUNC, H5P_DEFAULT, H5P_DEFAULT);
    hid_t space = H5Screate_simple(1, (hsize_t[]){2}, NULL);
    for (int i = 0; i < UA_COUNT(views); i++) {
        hid_t creation = H5Pcreate(H5P_DATASET_CREATE);
        H5Pset_virtual(creation, space, views[i][1], views[i][2], space);
        H5Dclose(H5Dcreate2(out, views[i][0], H5T_NATIVE_FLOAT, space, H5P_DEFAULT, creation,
                            H5P_DEFAULT));
        H5Pclose(creation);
    }
    H5Sclose(space), H5Fclose(out);

    float values[2];
    assert_ok(ua_h5_open(scratch_path("view.h5"), &file, &error));
    for (int i = 0; i < 3; i++) {
        assert_ok(ua_h5_read(file, views[i][0], 0, 2, UA_F32, values, &error));
        assert_memory_equal(values, written, sizeof values);
    }
    assert_refused(ua_h5_read(file, "no_file", 0, 2, UA_F32, values, &error),
                   "view.h5: no_file: is a view of x in gone.h5");
    assert_refused(ua_h5_read(file, "no_array", 0, 2, UA_F32, values, &error), "of y in part.h5");
    ua_h5_close(file);
}

/* The LZF decoder is ours, so it meets damaged chunks: each goes into a file of its own. */
static ua_status read_lzf_chunk(const char *path, ua_error *failure)
{
    enum { LZF = 32000, VALUES = 16 };
    static const unsigned parameters[] = {4, 261, VALUES};
    contents chunk = contents_of(path);
    const char *wrapped = text_of("%s.h5", path);
    hsize_t size = VALUES, origin = 0;
    H5Zunregister(LZF); /* HDF5 makes no array with a filter that can only decode */
    hid_t out = H5Fcreate(wrapped, H5F_ACC_TRUNC, H5P_DEFAULT, H5P_DEFAULT);
    hid_t space = H5Screate_simple(1, &size, NULL), creation = H5Pcreate(H5P_DATASET_CREATE);
    H5Pset_chunk(creation, 1, &size);
    H5Pset_filter(creation, LZF, H5Z_FLAG_OPTIONAL, UA_COUNT(parameters), parameters);
    hid_t array = H5Dcreate2(out, "x", H5T_NATIVE_UINT8, space, H5P_DEFAULT, creation, H5P_DEFAULT);
    assert_true(H5Dwrite_chunk(array, H5P_DEFAULT, 0, &origin, chunk.size, chunk.bytes) >= 0);
    H5Dclose(array), H5Pclose(creation), H5Sclose(space), H5Fclose(out);

    ua_h5 *file;
    float values[VALUES];
    UA_TRY(ua_h5_open(wrapped, &file, failure));
    ua_status status = ua_h5_read(file, "x", 0, VALUES, UA_F32, values, failure);
    ua_h5_close(file);
    remove(wrapped);
    return status;
}

static void damaged_lzf_chunks_are_read_or_refused(void **state)
{
    (void)state;
    static const uint8_t chunk[] = {2, 'a', 'b', 'c', 1 << 5, 2, 7 << 5, 1, 0}; /* 3 + 3 + 10 */
    check_mutations(scratch_file("chunk", chunk, sizeof chunk), read_lzf_chunk);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(arrays_from_h5py_read_the_same_in_every_form),
        cmocka_unit_test(written_files_read_back),
        cmocka_unit_test(cut_and_foreign_files_are_named),
        cmocka_unit_test(a_view_without_its_source_is_refused),
        cmocka_unit_test(damaged_lzf_chunks_are_read_or_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
