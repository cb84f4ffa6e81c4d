#include <hdf5.h>
#include <math.h>
#include <zlib.h>

#include "data/checkerboard.h"
#include "data/dataset.h"
#include "io/hdf5/hdf5.h"
#include "tests/io/mutations.h"

static ua_error error;

/* Three images of 1 x 2, and their labels. */
static const uint8_t images[] = {0, 0, 8, 3, 0, 0, 0,   3,  0,   0,   0,
                                 1, 0, 0, 0, 2, 0, 255, 51, 255, 102, 255};
static const uint8_t labels[] = {0, 0, 8, 1, 0, 0, 0, 3, 0, 1, 2};

static ua_status try_open(const char *path, const char *labels_path, bool flip,
                          ua_dataset **dataset)
{
    ua_dataset_options options = {.flip = flip};
    assert_ok(ua_filename_set(&options.path, path, &error));
    assert_ok(ua_filename_set(&options.labels, labels_path, &error));
    return ua_dataset_open(&options, dataset, &error);
}

static ua_status read_first_row(const char *path, ua_error *failure)
{
    ua_dataset *dataset;
    ua_status status = try_open(path, "", false, &dataset);
    if (status == UA_OK) {
        float *x = scratch(ua_shape_count(ua_dataset_describe(dataset).shape), sizeof *x);
        status = ua_dataset_rows(dataset, 0, 1, x, NULL, &error);
    }
    ua_dataset_close(dataset);
    *failure = error;
    return status;
}

static const char *gzipped(const char *name, const void *bytes, unsigned size)
{
    gzFile file = gzopen(scratch_path(name), "wb");
    assert_true(gzwrite(file, bytes, size) == (int)size && gzclose(file) == Z_OK);
    return scratch_path(name);
}

static void the_stream_is_a_function_of_position(void **state)
{
    (void)state;
    enum { COUNT = 3000 };
    ua_dataset *dataset;
    assert_ok(try_open(gzipped("x.gz", images, sizeof images),
                       scratch_file("y", labels, sizeof labels), true, &dataset));
    ua_dataset_info info = ua_dataset_describe(dataset);
    assert_true(info.rows == 3 && info.classes == 3 &&
                ua_shape_equal(info.shape, UA_SHAPE(1, 1, 2)));
    float x[COUNT][2], part[5][2];
    int32_t y[COUNT], reseeded[COUNT];
    assert_ok(ua_dataset_draw(dataset, 8, 0, COUNT, *x, reseeded, &error));
    assert_ok(ua_dataset_draw(dataset, 7, 0, COUNT, *x, y, &error));
    assert_memory_not_equal(y, reseeded, sizeof y);
    assert_memory_not_equal(y, y + 3, 60 * sizeof *y); /* epochs differ */
    int flipped = 0;
    for (int i = 0; i < COUNT; i++) {
        bool mirrored = x[i][0] == 1;
        flipped += mirrored;
        assert_near(x[i][mirrored], y[i] * 0.4 - 1, 1e-7); /* one rounding of f32 */
        assert_near(x[i][!mirrored], 1, 0);
        if (i % 3 == 0)
            assert_int_equal(1 << y[i] | 1 << y[i + 1] | 1 << y[i + 2], 7);
    }
    assert_near(flipped, COUNT / 2.0, 4 * sqrt(COUNT / 4.0)); /* four standard deviations */
    assert_ok(ua_dataset_draw(dataset, 7, 1000, 5, *part, NULL, &error));
    assert_memory_equal(part, x + 1000, sizeof part);
    assert_ok(ua_dataset_rows(dataset, 1, 2, *part, y, &error));
    assert_true(y[0] == 1 && y[1] == 2 && part[0][1] == 1 && part[1][1] == 1);
    assert_refused(ua_dataset_rows(dataset, 2, 2, *part, y, &error), "has 3 rows");
    ua_dataset_close(dataset);
}

static void each_idx_type_keeps_its_value(void **state)
{
    (void)state;
    static const struct {
        uint8_t type, size, minus_two[8];
    } cases[] = {{9, 1, {0xFE}},
                 {11, 2, {0xFF, 0xFE}},
                 {12, 4, {0xFF, 0xFF, 0xFF, 0xFE}},
                 {13, 4, {0xC0}},
                 {14, 8, {0xC0}}};
    for (int i = 0; i < UA_COUNT(cases); i++) {
        uint8_t bytes[16] = {0, 0, cases[i].type, 1, 0, 0, 0, 1};
        memcpy(bytes + 8, cases[i].minus_two, 8);
        const char *path = scratch_file("typed", bytes, 8U + cases[i].size);
        ua_dataset *dataset;
        float x;
        int32_t y;
        assert_ok(try_open(path, "", false, &dataset));
        assert_ok(ua_dataset_rows(dataset, 0, 1, &x, &y, &error));
        assert_true(x == -2 && y == -1);
        ua_dataset_close(dataset);
        assert_refused(try_open(path, path, false, &dataset), "row 0: expected a label from 0");
    }
}

static void bad_idx_files_are_named(void **state)
{
    (void)state;
    static const uint8_t two_labels[] = {0, 0, 8, 1, 0, 0, 0, 2, 0, 1},
                         longer[] = {0, 0, 8, 1, 0, 0, 0, 1, 0, 1};
    static const uint8_t nan[] = {0, 0, 13, 1, 0, 0, 0, 2, 0, 0, 0, 0, 0x7F, 0xC0, 0, 0};
    static const uint8_t huge[] = {0, 0, 14, 1, 255, 0, 0, 0}, empty[] = {0, 0, 8, 1, 0, 0, 0, 0};
    ua_dataset *dataset;
    assert_refused(try_open(scratch_file("x", images, sizeof images),
                            scratch_file("y", two_labels, sizeof two_labels), false, &dataset),
                   "each of the 3 rows");
    assert_refused(read_first_row(scratch_file("x", images, 21), &error),
                   "x: cut short: [3, 1, 2] takes 6 bytes, found 5");
    assert_refused(read_first_row(scratch_file("x", images, 9), &error), "inside its header");
    assert_refused(read_first_row(scratch_file("x", longer, sizeof longer), &error), "more data");
    assert_refused(read_first_row(scratch_file("x", nan, sizeof nan), &error),
                   "row 1: a value is not finite");
    assert_refused(read_first_row(scratch_file("x", huge, sizeof huge), &error),
                   "limit of 4.0 GiB");
    assert_refused(read_first_row(scratch_file("x", empty, sizeof empty), &error), "is empty");
    contents packed = contents_of(gzipped("x.gz", images, sizeof images));
    assert_refused(read_first_row(scratch_file("x", packed.bytes, packed.size - 2), &error),
                   "cut short");
    packed.bytes[packed.size - 8] ^= 1;
    assert_refused(read_first_row(scratch_file("x", packed.bytes, packed.size), &error), "CRC");
    assert_refused(try_open("checkerboard", "y", false, &dataset), "data.labels");
    assert_refused(try_open("checkerboard", "", true, &dataset), "data.flip: needs images");
}

static void damaged_idx_files_are_read_or_refused(void **state)
{
    (void)state;
    check_mutations(scratch_file("x", images, sizeof images), read_first_row);
    check_mutations(gzipped("x.gz", images, sizeof images), read_first_row);
}

/* Byte images [rows, 5, 6, 3], compressed. Only the last is stored; it holds 0, 1, 2, ... */
static const char *channels_last_file(hsize_t rows)
{
    uint8_t last[90];
    for (int i = 0; i < 90; i++)
        last[i] = (uint8_t)i;
    int16_t label = 41;
    const char *path = scratch_path("last.h5");
    hid_t file = H5Fcreate(path, H5F_ACC_TRUNC, H5P_DEFAULT, H5P_DEFAULT);
    for (int is_x = 0; is_x < 2; is_x++) {
        int rank = is_x ? 4 : 2;
        hsize_t sizes[] = {rows, is_x ? 5 : 1, 6, 3}, one[] = {1, sizes[1], 6, 3},
                start[4] = {rows - 1};
        hsize_t chunk[] = {is_x ? 1 : rows, sizes[1], 6, 3};
        hid_t space = H5Screate_simple(rank, sizes, NULL), row = H5Screate_simple(rank, one, NULL);
        hid_t creation = H5Pcreate(H5P_DATASET_CREATE),
              type = is_x ? H5T_NATIVE_UINT8 : H5T_NATIVE_INT16;
        H5Pset_chunk(creation, rank, chunk);
        H5Pset_deflate(creation, 1);
        hid_t array =
            H5Dcreate2(file, is_x ? "x" : "y", type, space, H5P_DEFAULT, creation, H5P_DEFAULT);
        H5Sselect_hyperslab(space, H5S_SELECT_SET, start, NULL, one, NULL);
        assert_true(H5Dwrite(array, type, row, space, H5P_DEFAULT, is_x ? (void *)last : &label) >=
                    0);
        H5Dclose(array), H5Pclose(creation), H5Sclose(row), H5Sclose(space);
    }
    H5Fclose(file);
    return path;
}

static void hdf5_reads_the_same_held_or_streamed(void **state)
{
    (void)state;
    static const int64_t sizes[] = {3, 200000}; /* the second is 69 MiB as f32 */
    for (int n = 0; n < UA_COUNT(sizes); n++) {
        ua_dataset *dataset;
        assert_ok(try_open(channels_last_file((hsize_t)sizes[n]), "", false, &dataset));
        assert_int_equal(H5Fget_obj_count((hid_t)H5F_OBJ_ALL, H5F_OBJ_FILE), n); /* streamed */
        ua_dataset_info info = ua_dataset_describe(dataset);
        assert_true(info.classes == 42 && ua_shape_equal(info.shape, UA_SHAPE(3, 5, 6)));
        float x[2][3][30];
        int32_t y[2];
        assert_ok(ua_dataset_rows(dataset, sizes[n] - 2, 2, **x, y, &error));
        assert_true(y[0] == 0 && y[1] == 41 && x[0][2][29] == -1);
        for (int i = 0; i < 90; i++)
            assert_near(x[1][i % 3][i / 3], i / 127.5 - 1, 1e-7); /* one rounding of f32 */
        ua_dataset_close(dataset);
    }
}

static ua_status read_points(float last_x, float last_y, int64_t label_count)
{
    ua_h5 *file;
    const char *path = scratch_path("points.h5");
    assert_ok(ua_h5_create(path, &file, &error));
    assert_ok(ua_h5_add(file, "x", UA_SHAPE(3, 2), UA_F32, &error));
    assert_ok(ua_h5_add(file, "y", UA_SHAPE(label_count), UA_F32, &error));
    assert_ok(ua_h5_write(file, "x", 0, 3, (float[6]){[5] = last_x}, &error));
    assert_ok(ua_h5_write(file, "y", 0, label_count, (float[3]){[2] = last_y}, &error));
    assert_ok(ua_h5_commit(file, &error));
    ua_h5_close(file);
    return read_first_row(path, &error);
}

static void bad_hdf5_values_are_named_by_row(void **state)
{
    (void)state;
    assert_ok(read_points(1, 1, 3));
    assert_refused(read_points(NAN, 1, 3), "points.h5: x, row 2: nan is not finite");
    assert_refused(read_points(1, -1, 3), "points.h5: row 2: expected a label");
    assert_refused(read_points(1, 0.5F, 3), "y, row 2: 0.5 is not a whole number");
    assert_refused(read_points(1, 1, 2), "axes reversed");
}

static void the_checkerboard_fills_its_squares_evenly(void **state)
{
    (void)state;
    enum { COUNT = 64000, CELLS = 4 * UA_CHECKERBOARD_SQUARES };
    float *x = scratch(COUNT, 2 * sizeof *x), tail[2];
    int32_t label;
    int filled[CELLS] = {0};
    ua_dataset *dataset;
    assert_ok(try_open("checkerboard", "", false, &dataset));
    assert_ok(ua_dataset_draw(dataset, 1, 0, COUNT, x, NULL, &error));
    assert_ok(ua_dataset_draw(dataset, 1, COUNT - 1, 1, tail, &label, &error));
    assert_true(tail[0] == x[2 * COUNT - 2] && label == -1);
    ua_dataset_close(dataset);
    for (const float *p = x; p < x + 2 * COUNT; p += 2) { /* by the quarters of each square */
        int square = ua_checkerboard_square(p[0], p[1]);
        require(square >= 0, "a point is off the board");
        filled[4 * square + 2 * ((int)(p[0] * 0.9F + 4) % 2) + (int)(p[1] * 0.9F + 4) % 2]++;
    }
    double mean = (double)COUNT / CELLS;
    for (int i = 0; i < CELLS; i++)
        assert_near(filled[i], mean, 4 * sqrt(mean)); /* four standard deviations */
    assert_int_equal(ua_checkerboard_square(-4.44F, -4.44F), 0);
    assert_int_equal(ua_checkerboard_square(0.1F, 0.1F), 5);
    assert_int_equal(ua_checkerboard_square(-0.1F, 0.1F), -1);
    assert_int_equal(ua_checkerboard_square(4.45F, 4.4F), -1);
    assert_int_equal(ua_checkerboard_square(NAN, 0), -1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_stream_is_a_function_of_position),
        cmocka_unit_test(each_idx_type_keeps_its_value),
        cmocka_unit_test(bad_idx_files_are_named),
        cmocka_unit_test(damaged_idx_files_are_read_or_refused),
        cmocka_unit_test(hdf5_reads_the_same_held_or_streamed),
        cmocka_unit_test(bad_hdf5_values_are_named_by_row),
        cmocka_unit_test(the_checkerboard_fills_its_squares_evenly),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
