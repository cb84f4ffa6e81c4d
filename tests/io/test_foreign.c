/* Every reader names the formats that it does not take. The first bytes are the specifications'. */
#include <zip.h>
#include <zlib.h>

#include "io/arrays/arrays.h"
#include "io/csv/read.h"
#include "io/hdf5/private.h"
#include "io/safetensors.h"
#include "io/torch/file.h"
#include "io/zarr.h"
#include "tests/io/mutations.h"

static ua_error error;

static void check_named(ua_status status, const char *path, const char *name)
{
    assert_refused(status, name);
    require(strstr(error.message, path) && !strstr(error.message, "damaged"), "%s", error.message);
}

static void check_every_reader(const char *path, const char *name)
{
    ua_arena arena = {0};
    check_named(ua_arrays_open(path, &(ua_arrays *){0}, &error), path, name);
    check_named(ua_h5_open(path, &(ua_h5 *){0}, &error), path, name);
    check_named(ua_safetensors_open(path, &(ua_safetensors *){0}, &error), path, name);
    check_named(ua_torch_open(path, &(ua_torch_file *){0}, &error), path, name);
    check_named(ua_csv_read(path, (ua_decimal_mark){0}, &arena, &(ua_csv){0}, &error), path, name);
    ua_arena_release(&arena);
    ua_zarr_store store;
    ua_status status = ua_zarr_store_open(&store, path, &error);
    if (status == UA_OK)
        status = ua_zarr_open(&store, "x", &(ua_zarr){0}, &error);
    check_named(status, path, name);
    ua_zarr_store_close(&store);
}

#define AT(offset, bytes) offset, sizeof(bytes) - 1, bytes

static void files_are_named_by_their_first_bytes(void **state)
{
    (void)state;
    static const struct {
        const char *name;
        size_t offset, size;
        const char *bytes;
    } cases[] = {
        {"Parquet", AT(0, "PAR1\x15\x04")},
        {"Arrow", AT(0, "ARROW1")},
        {"Arrow", AT(0, "\xff\xff\xff\xff\x78\0\0\0\x10")},
        {"TFRecord", AT(0, "\x18\0\0\0\0\0\0\0\xa3\x7f\x4b\x22")},
        {"LMDB", AT(16, "\xde\xc0\xef\xbe")},
        {"NetCDF", AT(0, "CDF\x02")},
        {"Excel", AT(0, "\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1")},
        {"HEIC", AT(3, "\030ftypheic")},
        {"AVIF", AT(3, "\040ftypavif")},
        {"video", AT(3, "\040ftypisom")},
        {"JPEG XL", AT(0, "\xff\x0a")},
        {"DICOM", AT(128, "DICM")},
        {"NIfTI", AT(344, "n+1")},
        {"an archive", AT(257, "ustar")},
    };
    for (int i = 0; i < UA_COUNT(cases); i++) {
        char bytes[600] = "";
        memcpy(bytes + cases[i].offset, cases[i].bytes, cases[i].size);
        check_every_reader(scratch_file("plain", bytes, sizeof bytes), cases[i].name);
        gzFile packed = gzopen(scratch_path("packed"), "wb");
        require(gzwrite(packed, bytes, sizeof bytes) > 0 && gzclose(packed) == Z_OK, "no gzip");
        check_every_reader(scratch_path("packed"), cases[i].name);
    }
    check_every_reader(scratch_text("a.csv", "version https://git-lfs.github.com/spec/v1\n"),
                       "git lfs pull");
    check_every_reader(scratch_text("b.csv", "\n<!DOCTYPE html>\n<p>404\n"), "web page");
}

static const char *folder_with(const char *folder, const char *within, const char *name)
{
    assert_ok(ua_folder_create(scratch_path(text_of("%s/%s", folder, within)), &error));
    scratch_file(text_of("%s/%s/%s", folder, within, name), "PAR1\0", 5);
    return scratch_path(folder);
}

static void folders_and_zips_are_named_by_what_they_hold(void **state)
{
    (void)state;
    check_every_reader(folder_with("a", "meta", "info.json"), "LeRobot");
    check_every_reader(folder_with("b", ".", "dataset_dict.json"), "Hugging Face");
    check_every_reader(folder_with("c", ".", "zarr.json"), "zarr 3");
    check_every_reader(folder_with("d", "cats_lmdb", "data.mdb"), "LMDB");
    const char *shards = folder_with("e", "data", "train-0.parquet");
    scratch_text("e/README.md", "A data set");
    check_every_reader(shards, "train-0.parquet, and that is Parquet");

    const char *book = scratch_path("book.xlsx");
    zip_t *zip = zip_open(book, ZIP_CREATE, NULL);
    zip_file_add(zip, "xl/workbook.xml", zip_source_buffer(zip, "<x/>", 4, 0), 0);
    assert_int_equal(zip_close(zip), 0);
    check_every_reader(book, "Excel");
}

static void other_refusals_and_sound_tables_are_left_alone(void **state)
{
    (void)state;
    const char *mixed = folder_with("mixed", ".", "one.parquet");
    scratch_text("mixed/two.png", "");
    assert_refused(ua_h5_open(mixed, &(ua_h5 *){0}, &error), "expected a file");
    ua_arena arena = {0};
    assert_ok(ua_csv_read(scratch_text("t.csv", "PAR1,PAR2\n1,2\n"), (ua_decimal_mark){0}, &arena,
                          &(ua_csv){0}, &error));
    ua_arena_release(&arena);
}

static void check_groups(const char *const *groups, const char *words)
{
    const char *path = scratch_path("groups.h5"), *name;
    const hid_t made = H5Fcreate(path, H5F_ACC_TRUNC, H5P_DEFAULT, H5P_DEFAULT);
    for (; *groups; groups++)
        H5Gclose(H5Gcreate2(made, *groups, H5P_DEFAULT, H5P_DEFAULT, H5P_DEFAULT));
    assert_true(H5Fclose(made) >= 0);
    ua_arrays *file;
    assert_ok(ua_arrays_open(path, &file, &error));
    ua_status status = ua_arrays_choose(file, (const char *const[]){"x", NULL}, &name, &error);
    if (status == UA_OK)
        status = ua_arrays_describe(file, name, &(ua_array_info){0}, &error);
    check_named(status, path, words);
    ua_arrays_close(file);
}

static void hdf5_groups_are_named(void **state)
{
    (void)state;
    check_groups((const char *const[]){"data", "data/demo_0", NULL}, "robomimic");
    check_groups((const char *const[]){"data", "data/demo_0", "mask", NULL}, "robomimic");
    check_groups((const char *const[]){"x", "x/b", "x/a", NULL},
                 "x is a group, not an array, and holds a, b;");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(files_are_named_by_their_first_bytes),
        cmocka_unit_test(folders_and_zips_are_named_by_what_they_hold),
        cmocka_unit_test(other_refusals_and_sound_tables_are_left_alone),
        cmocka_unit_test(hdf5_groups_are_named),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
