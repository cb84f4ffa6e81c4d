/* A file that changes while it is open gives an error, and never another row. */
#include <fcntl.h>
#include <hdf5.h>
#include <sys/stat.h>
#include <unistd.h>
#include <zip.h>

#include "io/arrays/arrays.h"
#include "io/safetensors.h"
#include "io/tree/tree.h"
#include "tests/support/command.h"
#include "tests/support/models.h"

enum { ROWS = 64, WIDTH = 1024, VALUES = ROWS * WIDTH, BYTES = 4 * VALUES };
static const hsize_t sizes[] = {ROWS, WIDTH};
static const float *x;

typedef struct {
    const char *path, *holder; /* what is opened, and where its rows lie */
    bool by_name;              /* the holder is followed by its name, and is not held open */
} stored;

static stored hdf5(const char *name)
{
    const char *path = scratch_h5(name, {"x", UA_SHAPE(ROWS, WIDTH), .values = x});
    return (stored){path, path, false};
}

static stored npy(const char *name)
{
    enum { HEADER = 128 };
    char *bytes = scratch(HEADER + BYTES, 1);
    snprintf(bytes, HEADER + 1, "\x93NUMPY\1%c%c%c%-117s\n", 0, HEADER - 10, 0,
             "{'descr': '<f4', 'fortran_order': False, 'shape': (64, 1024), }");
    memcpy(bytes + HEADER, x, BYTES);
    const char *path = scratch_file(name, bytes, HEADER + BYTES);
    return (stored){path, path, false};
}

static stored npz(const char *name)
{
    const char *path = scratch_path(name), *member = npy(text_of("%s.npy", name)).path;
    zip_t *zip = zip_open(path, ZIP_CREATE, NULL);
    assert_int_equal(zip_file_add(zip, "x.npy", zip_source_file(zip, member, 0, -1), 0), 0);
    zip_set_file_compression(zip, 0, ZIP_CM_STORE, 0);
    assert_int_equal(zip_close(zip), 0);
    return (stored){path, path, false};
}

typedef enum { VIEW, LINK, RAW } indirection;

static stored indirect(const char *name, indirection kind)
{
    const char *other = text_of("%s.source", name), *path = scratch_path(name);
    const char *holder = kind == RAW ? scratch_file(other, x, BYTES) : hdf5(other).path;
    const hid_t file = H5Fcreate(path, H5F_ACC_TRUNC, H5P_DEFAULT, H5P_DEFAULT);
    const hid_t space = H5Screate_simple(2, sizes, NULL), creation = H5Pcreate(H5P_DATASET_CREATE);
    assert_true((kind == VIEW ? H5Pset_virtual(creation, space, other, "x", space)
                 : kind == RAW
                     ? H5Pset_external(creation, holder, 0, H5F_UNLIMITED)
                     : H5Lcreate_external(other, "x", file, "x", H5P_DEFAULT, H5P_DEFAULT)) >= 0);
    if (kind != LINK)
        H5Dclose(
            H5Dcreate2(file, "x", H5T_NATIVE_FLOAT, space, H5P_DEFAULT, creation, H5P_DEFAULT));
    H5Pclose(creation);
    H5Sclose(space);
    assert_true(H5Fclose(file) >= 0);
    return (stored){path, holder, true};
}

enum { FORMATS = 6 };

static stored in_format(int format, const char *purpose)
{
    const char *name = text_of("%s%d", purpose, format);
    const stored s = format == 0   ? hdf5(name)
                     : format == 1 ? npy(name)
                     : format == 2 ? npz(name)
                                   : indirect(name, (indirection)(format - 3));
    /* Long ago, since the clock of files is too coarse to tell the next write from this one. */
    assert_int_equal(utimensat(AT_FDCWD, s.holder, (struct timespec[]){{9, 0}, {9, 0}}, 0), 0);
    return s;
}

static ua_status read_row(ua_arrays *file, int64_t row, ua_error *error)
{
    float values[WIDTH];
    UA_TRY(ua_arrays_read(file, "x", row, 1, UA_AS_F32, values, error));
    assert_memory_equal(values, x + row * WIDTH, sizeof values);
    return UA_OK;
}

static ua_arrays *opened(stored s)
{
    ua_error error;
    ua_arrays *file;
    assert_ok(ua_arrays_open(s.path, &file, &error));
    assert_ok(read_row(file, 0, &error));
    return file;
}

static void write_a_zero(const char *path, int64_t at)
{
    const int descriptor = open(path, O_WRONLY);
    assert_int_equal(pwrite(descriptor, &(float){0}, sizeof(float), at), sizeof(float));
    close(descriptor);
}

static void a_cut_or_a_write_is_an_error(void **state)
{
    (void)state;
    ua_error error;
    for (int i = 0; i < 2 * FORMATS; i++) {
        const bool cuts = i % 2;
        const stored s = in_format(i / 2, cuts ? "cut" : "written");
        const ua_identity before = ua_identity_with_sources(s.path);
        ua_arrays *file = opened(s);
        if (cuts)
            assert_int_equal(truncate(s.holder, BYTES / 2), 0);
        else
            write_a_zero(s.holder, BYTES / 2);
        assert_refused(read_row(file, ROWS - 1, &error), cuts ? "cut short" : "written to");
        assert_contains(error.message, s.holder);
        ua_arrays_close(file);
        assert_false(ua_identity_equal(ua_identity_with_sources(s.path), before));
    }
}

static void new_dates_rights_and_names_do_no_harm(void **state)
{
    (void)state;
    ua_error error;
    for (int format = 0; format < FORMATS; format++) {
        const stored s = in_format(format, "touched");
        ua_arrays *file = opened(s);
        assert_int_equal(utimensat(AT_FDCWD, s.holder, NULL, 0), 0);
        assert_int_equal(chmod(s.holder, 0400), 0);
        assert_ok(read_row(file, 20, &error));
        assert_int_equal(rename(scratch_text("another", "text"), s.holder), 0);
        if (s.by_name)
            assert_refused(read_row(file, 40, &error), "has changed meanwhile");
        else
            assert_ok(read_row(file, 40, &error));
        ua_arrays_close(file);
    }
}

static void an_archive_may_be_touched_but_not_written_to(void **state)
{
    (void)state;
    ua_error error;
    ua_tree tree;
    ua_arena arena = {0};
    char *bytes;
    int64_t size;
    const char *path = in_format(2, "archive").path;
    assert_ok(ua_tree_open(&tree, path, &error));
    const ua_entry *entry = ua_entries_find(&tree.entries, 0, "x.npy", 0);
    assert_int_equal(utimensat(AT_FDCWD, path, (struct timespec[]){{10, 0}, {10, 0}}, 0), 0);
    assert_ok(ua_tree_read(&tree, entry, &arena, &bytes, &size, &error));
    write_a_zero(path, BYTES / 2);
    assert_refused(ua_tree_read(&tree, entry, &arena, &bytes, &size, &error), "archive changed");
    ua_tree_close(&tree);
    ua_arena_release(&arena);
}

static void raw_storage_that_is_too_short_is_refused(void **state)
{
    (void)state;
    ua_error error;
    ua_arrays *file;
    const stored s = indirect("short", RAW);
    assert_int_equal(truncate(s.holder, BYTES - 1), 0);
    assert_ok(ua_arrays_open(s.path, &file, &error));
    assert_refused(read_row(file, 0, &error), "cut short");
    ua_arrays_close(file);
}

static void a_models_weights_are_those_that_it_was_opened_with(void **state)
{
    (void)state;
    ua_error error;
    ua_safetensors *file;
    int64_t size;
    const char *path = scratch_model("model", TINY_MLP);
    file_contents(path, &size);
    assert_int_equal(utimensat(AT_FDCWD, path, (struct timespec[]){{9, 0}, {9, 0}}, 0), 0);
    assert_ok(ua_safetensors_open(path, &file, &error));
    assert_true(ua_identity_equal(ua_safetensors_identity(file), ua_identity_of(path)));
    float *values = scratch(size, 1);
    assert_ok(ua_safetensors_read(file, 0, values, &error));
    write_a_zero(path, size - 4);
    assert_refused(ua_safetensors_read(file, 0, values, &error), "written to");
    ua_safetensors_close(file);
}

int main(void)
{
    x = random_floats(1, VALUES, 1);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_cut_or_a_write_is_an_error),
        cmocka_unit_test(new_dates_rights_and_names_do_no_harm),
        cmocka_unit_test(an_archive_may_be_touched_but_not_written_to),
        cmocka_unit_test(raw_storage_that_is_too_short_is_refused),
        cmocka_unit_test(a_models_weights_are_those_that_it_was_opened_with),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
