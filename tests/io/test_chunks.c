/* How often the chunks of a compressed HDF5 array are decoded. */
#include <hdf5.h>

#include "io/hdf5/hdf5.h"
#include "tests/support/testing.h"

/* As h5py chunks an array: tall and narrow, so that a row crosses 5 MB of them. */
enum { ROWS = 5000, COLUMNS = 1000, CHUNK_COLUMNS = 16, FILTER = 300 };

static int decoded;

static size_t count_decoded(unsigned flags, size_t count, const unsigned parameters[], size_t bytes,
                            size_t *capacity, void **buffer) // NOLINT: HDF5 sets the types
{
    (void)count, (void)parameters, (void)capacity, (void)buffer;
    decoded += (flags & H5Z_FLAG_REVERSE) != 0;
    return bytes;
}

static void write_chunked(const char *path)
{
    H5Zregister(&(H5Z_class2_t){H5Z_CLASS_T_VERS, FILTER, 1, 1, "count", .filter = count_decoded});
    uint8_t *values = scratch(ROWS * COLUMNS, 1);
    for (int i = 0; i < ROWS * COLUMNS; i++)
        values[i] = (uint8_t)(i % 251);
    hid_t file = H5Fcreate(path, H5F_ACC_TRUNC, H5P_DEFAULT, H5P_DEFAULT);
    hid_t space = H5Screate_simple(2, (hsize_t[]){ROWS, COLUMNS}, NULL);
    hid_t creation = H5Pcreate(H5P_DATASET_CREATE);
    H5Pset_chunk(creation, 2, (hsize_t[]){ROWS, CHUNK_COLUMNS});
    H5Pset_filter(creation, FILTER, H5Z_FLAG_MANDATORY, 0, NULL);
    hid_t x = H5Dcreate2(file, "x", H5T_NATIVE_UINT8, space, H5P_DEFAULT, creation, H5P_DEFAULT);
    assert_true(H5Dwrite(x, H5T_NATIVE_UINT8, H5S_ALL, H5S_ALL, H5P_DEFAULT, values) >= 0);
    H5Dclose(x), H5Pclose(creation), H5Sclose(space), H5Fclose(file);
}

static void reading_a_row_at_a_time_decodes_each_chunk_once(void **state)
{
    (void)state;
    ua_error error;
    ua_h5 *file;
    write_chunked(scratch_path("tall.h5"));
    assert_ok(ua_h5_open(scratch_path("tall.h5"), &file, &error));
    decoded = 0;
    for (int row = 0; row < ROWS; row += 250) {
        float values[COLUMNS];
        assert_ok(ua_h5_read(file, "x", row, 1, UA_F32, values, &error));
        assert_near(values[COLUMNS - 1], (row * COLUMNS + COLUMNS - 1) % 251, 0);
    }
    ua_h5_close(file);
    assert_int_equal(decoded, ua_ceil_div(COLUMNS, CHUNK_COLUMNS));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(reading_a_row_at_a_time_decodes_each_chunk_once)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
