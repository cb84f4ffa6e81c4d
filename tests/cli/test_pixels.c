/* The pixels that `prepare` gives, what it says of them, and the flags that change them. */
#include <png.h>
#include <utime.h>

#include "data/prepare/prepare.h"
#include "tests/io/variants.h"
#include "tests/support/command.h"
#include "tests/support/models.h"

static ua_error error;

static command prepare(const char *source, const char *flags)
{
    return uaflow("prepare '%s' --out '%s.h5' --overwrite --quiet " ON_CPU " %s",
                  scratch_path(source), scratch_path(source), flags);
}

static const char *output_of(const char *source)
{
    return scratch_path(text_of("%s.h5", source));
}

/* A grey image of 2 x 1 pixels. With `stated`, it has an sBIT chunk. */
static void put_deep(const char *folder, int index, int left, int right, int stated)
{
    assert_ok(ua_folder_create(scratch_path(folder), &error));
    FILE *file = fopen(scratch_path(text_of("%s/%03d.png", folder, index)), "wb");
    require(file, "cannot write in %s", folder);
    png_structp png = png_create_write_struct(PNG_LIBPNG_VER_STRING, NULL, NULL, NULL);
    png_infop info = png_create_info_struct(png);
    png_init_io(png, file);
    png_set_IHDR(png, info, 2, 1, 16, PNG_COLOR_TYPE_GRAY, 0, 0, 0);
    if (stated)
        png_set_sBIT(png, info, &(png_color_8){.gray = (png_byte)stated});
    png_write_info(png, info);
    png_write_row(png, (png_byte[]){(png_byte)(left >> 8), (png_byte)left, (png_byte)(right >> 8),
                                    (png_byte)right});
    png_write_end(png, info);
    png_destroy_write_struct(&png, &info);
    fclose(file);
}

static void check_ends(const char *source, int first, int last)
{
    const stored_array x = read_array(output_of(source), "x");
    assert_near(x.values[0], first, 0);
    assert_near(x.values[x.count - 1], last, 0);
}

static void the_largest_value_of_all_sets_the_scale(void **state)
{
    (void)state;
    for (int i = 0; i < 70; i++) /* more than a block */
        put_deep("scans", i, 200, 255, 0);
    for (int bits = 8; bits <= 16; bits += 2) {
        put_deep("scans", 70, 0, (1 << bits) - 1, 0);
        const char *said = assert_done(prepare("scans", "")).err;
        check_ends("scans", 200 >> (bits - 8), 255);
        assert_string_equal(read_attribute(output_of("scans"), "/", "pixels.bits"),
                            text_of("%d", bits));
        if (bits < 16)
            assert_contains(said, text_of("71 of 16 bits, scaled as by --bits %d", bits));
        assert_int_equal(strstr(said, "70 of 71 16-bit images are nearly black") != NULL,
                         bits >= 12);
    }
    assert_exit(prepare("scans", "--bits 9"), 0, "clipped to white: 1;");
    check_ends("scans", 100, 255);
}

static void samples_that_fill_16_bits_are_left_as_they_were(void **state)
{
    (void)state;
    put_deep("full", 0, 0x1234, 0xabcd, 0);
    assert_string_equal(assert_done(prepare("full", "")).err, "");
    check_ends("full", 0x12, 0xab);
    put_deep("scaled up", 0, 0x1230, 0x3450, 12);
    assert_done(prepare("scaled up", ""));
    check_ends("scaled up", 0x12, 0x34);
    put_deep("not scaled up", 0, 0x123, 0xfed, 12);
    assert_done(prepare("not scaled up", ""));
    check_ends("not scaled up", 0x12, 0xfe);
    assert_string_equal(assert_done(prepare("not scaled up", "--legacy-pixels")).err, "");
    check_ends("not scaled up", 0x01, 0x0f);
}

static void put_variants(const char *folder, const char *const *names)
{
    zip_t *zip = open_variants();
    assert_ok(ua_folder_create(scratch_path(folder), &error));
    for (int i = 0; names[i]; i++) {
        const contents file = variant(zip, names[i]);
        scratch_file(text_of("%s/%d %s", folder, i, names[i]), file.bytes, file.size);
    }
    zip_discard(zip);
}

#define NAMES(...) ((const char *const[]){__VA_ARGS__, NULL})

static void changes_are_told_once_and_can_be_undone(void **state)
{
    (void)state;
    put_variants("mixed", NAMES("clear colour RGB.png", "orientation 3.PNG", "orientation 2.JPEG",
                                "mode RGB.BMP"));
    const char *said = assert_done(prepare("mixed", "--background 1,2,3")).err;
    assert_contains(said,
                    "warning: of 4 images, these differ from what uaflow 0.1.0 gave: 2 turned "
                    "upright by their EXIF orientation; 1 with transparency, laid over "
                    "--background 1,2,3; 1 in WebP, TIFF, BMP or GIF. To match");
    assert_null(strstr(said + 1, "warning"));
    assert_string_equal(read_attribute(output_of("mixed"), "/", "pixels.background"), "1,2,3");
    enum { AREA = 5 * 3, IMAGE = 3 * AREA };
    const stored_array x = read_array(output_of("mixed"), "x");
    for (int64_t c = 0; c < 3; c++) /* its first pixel has the clear colour */
        assert_near(x.values[c * AREA], c + 1, 0);

    assert_exit(prepare("mixed", "--legacy-pixels"), 0, "1 of 4 files could not be read");
    assert_string_equal(read_attribute(output_of("mixed"), "/", "pixels.legacy"), "true");
    const stored_array old = read_array(output_of("mixed"), "x");
    assert_int_equal(old.shape.dim[0], 3);
    for (int i = 0; i < IMAGE; i++) /* orientation 3 is half a turn */
        assert_near(old.values[IMAGE + i], x.values[IMAGE + i / AREA * AREA + AREA - 1 - i % AREA],
                    0);

    assert_exit(prepare("mixed", "--legacy-pixels --bits 12"), 2, "takes no");
    assert_exit(prepare("mixed", "--background 1,2"), 2, "R,G,B");
    put_variants("new", NAMES("mode RGBA.WEBP", "mode RGB.BMP"));
    assert_string_equal(assert_done(prepare("new", "")).err, "");
    put_variants("new", NAMES("animated.GIF", "pages.tif"));
    scratch_file("new/phone.heic", "\0\0\0\030ftypheic", 12);
    said = assert_exit(prepare("new", ""), 0, "only the first frame was read: 1").err;
    assert_contains(said, "pages.tif: a TIFF of several pages");
    assert_contains(said, "phone.heic: is a HEIC image");
}

static void arrays_of_12_bits_are_advised_their_own_white(void **state)
{
    (void)state;
    scratch_h5("array", {"x", UA_SHAPE(1, 1, 2, 2), .values = (float[]){0, 9, 1024, 4000}});
    assert_exit(prepare("array", "--channels first"), 0, "--white 4095");
    assert_exit(prepare("array", "--bits 12"), 2, "are for image files");
}

/* Saves after the first block. */
static void stop_early(const char *source, ua_pixel_options pixels)
{
    ua_raw raw;
    ua_raw_options options = {.size = 1, .pixels = pixels};
    ua_options_preset(ua_raw_option_table, &options);
    const ua_prepare_job job = {output_of(source), .threads = 1, .stop = &(sig_atomic_t){1}};
    assert_ok(ua_raw_open(&raw, scratch_path(source), &options, NULL, &error));
    assert_refused(ua_prepare(&raw, &job, &error), "stopped after 64");
    ua_raw_close(&raw);
}

static command go_on(const char *source, const char *flags)
{
    return uaflow("prepare '%s' --out '%s' --size 1 " ON_CPU " %s", scratch_path(source),
                  output_of(source), flags);
}

static void an_unfinished_job_keeps_its_pixels_and_its_counts(void **state)
{
    (void)state;
    for (int i = 0; i < 70; i++)
        put_deep("long", i, 0x800, 0x800, 0);
    stop_early("long", (ua_pixel_options){.bits = 12});
    assert_exit(go_on("long", "--bits 14"), 1, "begun with other files or flags");
    assert_exit(go_on("long", "--legacy-pixels"), 1, "begun with other files or flags");
    assert_contains(assert_exit(go_on("long", "--bits 12"), 0, "going on after 64").err,
                    "70 of 16 bits");
    check_ends("long", 0x80, 0x80);
}

/* 0.1.0 gave this digest to --size 1 of these names, sizes and times. */
static void a_job_of_the_first_release_goes_on_only_with_its_pixels(void **state)
{
    (void)state;
    const contents png = contents_of("tests/io/files/images/alpha.PNG");
    assert_ok(ua_folder_create(scratch_path("old"), &error));
    for (int i = 0; i < 70; i++) {
        const char *path = scratch_file(text_of("old/%03d.png", i), png.bytes, png.size);
        assert_int_equal(utime(path, &(struct utimbuf){1000000000, 1000000000}), 0);
    }
    stop_early("old", (ua_pixel_options){.legacy = true});
    const char *progress = scratch_path("old.h5.progress");
    ua_settings settings = {0};
    ua_h5 *file;
    assert_ok(ua_h5_open(progress, &file, &error));
    assert_ok(ua_h5_read_attributes(file, "/", &settings, &error));
    ua_h5_close(file);
    assert_ok(ua_settings_set(&settings, "digest", "2547953179", "", &error));
    assert_ok(ua_h5_create(progress, &file, &error));
    assert_ok(ua_h5_write_attributes(file, "/", &settings, &error));
    assert_ok(ua_h5_commit(file, &error));
    ua_h5_close(file);
    ua_settings_release(&settings);
    assert_exit(go_on("old", ""), 1, "begun by uaflow 0.1.0: pass --legacy-pixels");
    assert_exit(go_on("old", "--legacy-pixels"), 0, "going on after 64");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_largest_value_of_all_sets_the_scale),
        cmocka_unit_test(samples_that_fill_16_bits_are_left_as_they_were),
        cmocka_unit_test(changes_are_told_once_and_can_be_undone),
        cmocka_unit_test(arrays_of_12_bits_are_advised_their_own_white),
        cmocka_unit_test(an_unfinished_job_keeps_its_pixels_and_its_counts),
        cmocka_unit_test(a_job_of_the_first_release_goes_on_only_with_its_pixels),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
