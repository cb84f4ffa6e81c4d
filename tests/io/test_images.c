/* Decoding and resizing, against what Pillow 13 gave. tests/oracle/preparing.py runs Pillow itself.
 */
#include <zlib.h>

#include "io/arrays/arrays.h"
#include "io/image.h"
#include "tests/io/variants.h"

#define IMAGES "tests/io/files/images"

static void legacy_pixels_are_those_of_pillows_convert(void **state)
{
    (void)state;
    static const char *const names[] = {"colour.jpg", "progressive.JPG", "grey.jpeg", "cmyk.jpg",
                                        "png.JPEG",   "palette.png",     "alpha.PNG", "deep.png"};
    ua_error error;
    ua_arrays *pillow;
    assert_ok(ua_arrays_open(IMAGES ".npz", &pillow, &error));
    for (int i = 0; i < UA_COUNT(names); i++) {
        ua_arena arena = {0};
        ua_bitmap image;
        uint8_t expected[6 * 9 * 3];
        const contents file = contents_of(text_of(IMAGES "/%s", names[i]));
        assert_ok(ua_image_decode(file.bytes, (int64_t)file.size,
                                  &(ua_image_options){.legacy = true}, &arena, &image, NULL,
                                  &error));
        assert_ok(ua_arrays_read(pillow, names[i], 0, 6, UA_AS_U8, expected, &error));
        require(image.width == 9 && ua_bitmap_bytes(&image) == sizeof expected &&
                    memcmp(image.pixels, expected, sizeof expected) == 0,
                "%s differs", names[i]);
        ua_arena_release(&arena);
    }
    ua_arrays_close(pillow);
}

static void check_pixels(const char *name, contents file, contents right)
{
    ua_error error;
    ua_arena arena = {0};
    ua_bitmap image, measured;
    ua_image_notes notes;
    require(ua_image_decode(file.bytes, (int64_t)file.size, NULL, &arena, &image, &notes, &error) ==
                UA_OK,
            "%s: %s", name, error.message);
    require(image.width == right.bytes[0] && image.height == right.bytes[1] &&
                memcmp(image.pixels, right.bytes + 2, right.size - 2) == 0,
            "%s differs", name);
    assert_ok(ua_image_measure(file.bytes, (int64_t)file.size, NULL, &measured, &error));
    require(measured.width == image.width && measured.height == image.height, "%s", name);
    require(notes.animated == ua_starts_with(name, "animated"), "%s", name);
    require(notes.turned == (ua_starts_with(name, "orientation") && !strstr(name, " 1.")), "%s",
            name);
    ua_arena_release(&arena);
}

static void every_variant_is_read_rightly_or_named(void **state)
{
    (void)state;
    zip_t *zip = open_variants();
    assert_true(zip_get_num_entries(zip, 0) > 200);
    for (zip_uint64_t i = 0; i < (zip_uint64_t)zip_get_num_entries(zip, 0); i += 2) {
        const char *name = zip_get_name(zip, i, 0), *answer = zip_get_name(zip, i + 1, 0);
        const contents file = variant(zip, name), right = variant(zip, answer);
        assert_true(ua_is_image_name(name) && ua_is_image_start(file.bytes, UA_IMAGE_MAGIC_BYTES));
        ua_error error;
        ua_arena arena = {0};
        if (ua_ends_with(answer, ".rgb"))
            check_pixels(name, file, right);
        else
            assert_refused(ua_image_decode(file.bytes, (int64_t)file.size, NULL, &arena,
                                           &(ua_bitmap){0}, NULL, &error),
                           (char *)right.bytes);
        ua_arena_release(&arena);
    }
    zip_discard(zip);
}

static ua_status read_image(const char *path, ua_error *error)
{
    ua_arena arena = {0};
    ua_bitmap image;
    ua_status status = ua_image_read(path, &arena, &image, error);
    ua_arena_release(&arena);
    return status;
}

static void broken_images_are_refused_by_name(void **state)
{
    (void)state;
    ua_error error;
    contents jpeg = contents_of(IMAGES "/colour.jpg"), png = contents_of(IMAGES "/alpha.PNG");
    assert_refused(read_image(scratch_file("a.jpg", jpeg.bytes, jpeg.size - 20), &error),
                   "a.jpg: a broken JPEG: Premature end");
    assert_refused(read_image(scratch_file("b.png", png.bytes, png.size - 20), &error),
                   "b.png: a broken PNG: cut short");
    memset(place_of(jpeg, "\xff\xc0", 2) + 5, 0xf0, 4); /* its height and width */
    assert_refused(read_image(scratch_file("c.jpg", jpeg.bytes, jpeg.size), &error),
                   "61680 x 61680 passes the limit");
    check_mutations(IMAGES "/cmyk.jpg", read_image);
    check_mutations(IMAGES "/palette.png", read_image);
    static const char *const others[] = {"runs 4.bmp", "clear.gif", "mode RGBA.WEBP"};
    zip_t *zip = open_variants();
    for (int i = 0; i < UA_COUNT(others); i++) {
        const contents file = variant(zip, others[i]);
        check_mutations(scratch_file("sound", file.bytes, file.size), read_image);
    }
    zip_discard(zip);
}

/* The file's first scan, over and over. */
static void endless_scans_are_refused(void **state)
{
    (void)state;
    enum { REPEATS = 500 };
    const contents jpeg = contents_of(IMAGES "/progressive.JPG");
    const uint8_t *scan = place_of(jpeg, "\xff\xda", 2);
    const size_t before = (size_t)(scan - jpeg.bytes);
    const contents rest = {jpeg.bytes + before, jpeg.size - before};
    const size_t size = (size_t)(place_of(rest, "\xff\xc4", 2) - scan);
    uint8_t *longer = scratch((int64_t)(jpeg.size + REPEATS * size), 1);
    memcpy(longer, jpeg.bytes, before);
    for (size_t i = 0; i < REPEATS; i++)
        memcpy(longer + before + i * size, scan, size);
    memcpy(longer + before + REPEATS * size, rest.bytes, rest.size);
    ua_error error;
    assert_refused(read_image(scratch_file("d.jpg", longer, jpeg.size + REPEATS * size), &error),
                   "d.jpg: a JPEG passes the limit of 500 scans");
}

/* Byte i is the top of 2654435761 i^2, in 32 bits. */
static ua_bitmap noise(int width, int height)
{
    ua_bitmap image = {width, height, 3, scratch((int64_t)width * height, 3)};
    for (uint32_t i = 0; i < ua_bitmap_bytes(&image); i++)
        image.pixels[i] = (uint8_t)(i * i * 2654435761U >> 24);
    return image;
}

static uLong checksum(const ua_bitmap *image)
{
    return crc32_z(0, image->pixels, (size_t)ua_bitmap_bytes(image));
}

/* The second case of each kind is tall, and so is filtered down before across. */
static void resizing_gives_pillows_bytes(void **state)
{
    (void)state;
    static const struct {
        int from[2], to[2];
        uint32_t by_filter[3];
    } resized[] = {{{61, 47}, {20, 33}, {0x79df5983, 0x247ac0fc, 0x5ef438ed}},
                   {{19, 90}, {14, 31}, {0x24447ef4, 0x834baf77, 0x8fcd37c2}},
                   {{9, 7}, {40, 25}, {0xb6e8c41a, 0xa8494400, 0x2f9751a4}}};
    static const struct {
        int from[2];
        uint32_t crc;
    } cropped[] = {{{150, 101}, 0x83ec085b},
                   {{35, 141}, 0x0d6b46c5},
                   {{11, 14}, 0x4e4850fb},
                   {{40, 32}, 0x15fe0acf}};
    ua_error error;
    for (int i = 0; i < UA_COUNT(resized); i++)
        for (ua_filter filter = UA_FILTER_BOX; filter <= UA_FILTER_BICUBIC; filter++) {
            const ua_bitmap from = noise(resized[i].from[0], resized[i].from[1]);
            const ua_bitmap to = noise(resized[i].to[0], resized[i].to[1]);
            assert_ok(ua_bitmap_resize(&from, filter, &to, &error));
            assert_int_equal(checksum(&to), resized[i].by_filter[filter]);
        }
    for (int i = 0; i < UA_COUNT(cropped); i++) {
        const ua_bitmap from = noise(cropped[i].from[0], cropped[i].from[1]), to = noise(16, 16);
        assert_ok(ua_bitmap_crop_adm(&from, &to, &error));
        assert_int_equal(checksum(&to), cropped[i].crc);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(legacy_pixels_are_those_of_pillows_convert),
        cmocka_unit_test(every_variant_is_read_rightly_or_named),
        cmocka_unit_test(broken_images_are_refused_by_name),
        cmocka_unit_test(endless_scans_are_refused),
        cmocka_unit_test(resizing_gives_pillows_bytes),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
