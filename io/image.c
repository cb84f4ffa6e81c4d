/* Both libraries report errors by longjmp, so all memory of ours is the arena's. */
#include "io/image.h"

#include <setjmp.h>
#include <stdio.h>
#include <string.h>

#include <jpeglib.h>

#include <jerror.h>
#include <png.h>

#include "core/ascii.h"
#include "core/file.h"
#include "io/deflate.h"

enum { MAX_PIXELS = 1 << 28, MAX_SCANS = 500 };

typedef struct {
    const uint8_t *bytes;
    size_t size;
    int64_t most_pixels; /* that the file could hold, at one bit each before compression */
    ua_bitmap *image;
    ua_arena *arena;
    ua_error *error;
    struct jpeg_progress_mgr progress;
    jmp_buf escape;
} decoding;

static ua_status allocate_pixels(decoding *d, int64_t width, int64_t height, int channels)
{
    if (width * height > MAX_PIXELS)
        return ua_fail(d->error, UA_ERROR_INPUT, "%d x %d passes the limit of 2^28 pixels",
                       (int)width, (int)height);
    if (width * height > d->most_pixels)
        return ua_fail(d->error, UA_ERROR_INPUT,
                       "cut short or damaged: too small for %d x %d pixels", (int)width,
                       (int)height);
    *d->image = (ua_bitmap){(int)width, (int)height, channels, NULL};
    d->image->pixels = UA_NEW(d->arena, uint8_t, ua_bitmap_bytes(d->image));
    return d->image->pixels ? UA_OK : ua_fail_memory(d->error, "its pixels");
}

static uint8_t *line_of(const ua_bitmap *image, int64_t y)
{
    return image->pixels + y * image->width * image->channels;
}

/* ---- PNG */

static void on_png_error(png_structp png, const char *message)
{
    decoding *d = png_get_error_ptr(png);
    ua_error_set(d->error, UA_ERROR_INPUT, "a broken PNG: %s", message);
    longjmp(d->escape, 1);
}

static void on_png_warning(png_structp png, const char *message)
{
    (void)png;
    (void)message;
}

static void feed_png(png_structp png, uint8_t *bytes, size_t size)
{
    decoding *d = png_get_io_ptr(png);
    if (size > d->size)
        png_error(png, "cut short");
    memcpy(bytes, d->bytes, size);
    d->bytes += size;
    d->size -= size;
}

static ua_status run_png(decoding *d, png_structp png, png_infop info)
{
    png_set_read_fn(png, d, feed_png);
    /* Of the optional chunks only transparency is read: texts may inflate to gigabytes. */
    png_set_keep_unknown_chunks(png, PNG_HANDLE_CHUNK_NEVER, NULL, -1);
    png_read_info(png, info);
    UA_TRY(allocate_pixels(d, png_get_image_width(png, info), png_get_image_height(png, info), 3));
    png_set_expand(png);
    png_set_strip_16(png);
    png_set_strip_alpha(png);
    png_set_gray_to_rgb(png);
    const int passes = png_set_interlace_handling(png);
    png_read_update_info(png, info);
    for (int pass = 0; pass < passes; pass++)
        for (int y = 0; y < d->image->height; y++)
            png_read_row(png, line_of(d->image, y), NULL);
    return UA_OK;
}

static ua_status try_png(decoding *d, png_structp png, png_infop info)
{
    if (setjmp(d->escape))
        return d->error->status;
    return run_png(d, png, info);
}

static ua_status decode_png(decoding *d)
{
    png_structp png =
        png_create_read_struct(PNG_LIBPNG_VER_STRING, d, on_png_error, on_png_warning);
    png_infop info = png ? png_create_info_struct(png) : NULL;
    ua_status status = info ? try_png(d, png, info) : ua_fail_memory(d->error, "a PNG");
    png_destroy_read_struct(&png, &info, NULL);
    return status;
}

/* ---- JPEG */

static void on_jpeg_error(j_common_ptr jpeg)
{
    decoding *d = jpeg->client_data;
    char message[JMSG_LENGTH_MAX];
    jpeg->err->format_message(jpeg, message);
    ua_error_set(d->error,
                 jpeg->err->msg_code == JERR_OUT_OF_MEMORY ? UA_ERROR_MEMORY : UA_ERROR_INPUT,
                 "a broken JPEG: %s", message);
    longjmp(d->escape, 1);
}

/* After these warnings libjpeg would make pixels up. The others lose nothing. */
static void on_jpeg_message(j_common_ptr jpeg, int level)
{
    const int code = jpeg->err->msg_code;
#ifdef D_ARITH_CODING_SUPPORTED
    if (level < 0 && code == JWRN_ARITH_BAD_CODE)
        on_jpeg_error(jpeg);
#endif
    if (level < 0 && (code == JWRN_JPEG_EOF || code == JWRN_HIT_MARKER ||
                      code == JWRN_HUFF_BAD_CODE || code == JWRN_MUST_RESYNC))
        on_jpeg_error(jpeg);
}

/* A scan of a few bytes costs a pass over the whole image. Encoders write about ten. */
static void limit_scans(j_common_ptr jpeg)
{
    decoding *d = jpeg->client_data;
    if (((j_decompress_ptr)jpeg)->input_scan_number <= MAX_SCANS)
        return;
    ua_error_set(d->error, UA_ERROR_INPUT, "a JPEG passes the limit of %d scans", MAX_SCANS);
    longjmp(d->escape, 1);
}

/* JPEG stores inks inverted, as Photoshop does; so red is what neither cyan nor black takes. */
static void inks_to_rgb(ua_bitmap *image)
{
    const int64_t area = (int64_t)image->width * image->height;
    for (int64_t i = 0; i < area; i++) {
        const int light = image->pixels[4 * i + 3];
        for (int c = 0; c < 3; c++)
            image->pixels[3 * i + c] = (uint8_t)((image->pixels[4 * i + c] * light + 127) / 255);
    }
    image->channels = 3;
}

static ua_status run_jpeg(decoding *d, j_decompress_ptr jpeg)
{
    jpeg_create_decompress(jpeg);
    jpeg->progress = &d->progress;
    jpeg_mem_src(jpeg, d->bytes, d->size);
    jpeg_read_header(jpeg, TRUE);
    const bool inks = jpeg->num_components == 4;
    jpeg->out_color_space = inks ? JCS_CMYK : JCS_RGB;
    UA_TRY(allocate_pixels(d, jpeg->image_width, jpeg->image_height, inks ? 4 : 3));
    jpeg_start_decompress(jpeg);
    while (jpeg->output_scanline < jpeg->output_height)
        jpeg_read_scanlines(jpeg, (uint8_t *[]){line_of(d->image, jpeg->output_scanline)}, 1);
    if (inks)
        inks_to_rgb(d->image);
    return UA_OK;
}

static ua_status try_jpeg(decoding *d, j_decompress_ptr jpeg)
{
    if (setjmp(d->escape))
        return d->error->status;
    return run_jpeg(d, jpeg);
}

static ua_status decode_jpeg(decoding *d)
{
    struct jpeg_error_mgr errors;
    struct jpeg_decompress_struct jpeg = {.err = jpeg_std_error(&errors), .client_data = d};
    errors.error_exit = on_jpeg_error;
    errors.emit_message = on_jpeg_message;
    d->progress.progress_monitor = limit_scans;
    ua_status status = try_jpeg(d, &jpeg);
    jpeg_destroy_decompress(&jpeg);
    return status;
}

bool ua_is_image_name(const char *name)
{
    static const char *const endings[] = {".jpg", ".jpeg", ".jpe",  ".jfif", ".png",
                                          ".bmp", ".gif",  ".tif",  ".tiff", ".webp",
                                          ".ppm", ".pgm",  ".avif", ".heic"};
    const char *dot = strrchr(name, '.');
    for (int i = 0; dot && i < UA_COUNT(endings); i++)
        if (ua_ascii_same(dot, endings[i]))
            return true;
    return false;
}

bool ua_is_image_start(const void *bytes, int64_t size)
{
    return size >= 4 && (memcmp(bytes, "\x89PNG", 4) == 0 || memcmp(bytes, "\xff\xd8", 2) == 0);
}

ua_status ua_image_decode(const void *bytes, int64_t size, const ua_image_options *options,
                          ua_arena *arena, ua_bitmap *image, ua_image_notes *notes, ua_error *error)
{
    (void)options;
    if (notes)
        *notes = (ua_image_notes){0};
    if (!ua_is_image_start(bytes, size))
        return ua_fail(error, UA_ERROR_INPUT, "%s",
                       size == 0 ? "it is empty" : "not a PNG or JPEG image");
    decoding d = {bytes,          (size_t)size,   8 * size * UA_MAX_DEFLATE_RATIO,
                  .image = image, .arena = arena, .error = error};
    return *d.bytes == 0x89 ? decode_png(&d) : decode_jpeg(&d);
}

ua_status ua_image_measure(const void *bytes, int64_t size, const ua_image_options *options,
                           ua_bitmap *image, ua_error *error)
{
    ua_arena arena = {0};
    const ua_status status = ua_image_decode(bytes, size, options, &arena, image, NULL, error);
    ua_arena_release(&arena);
    image->pixels = NULL;
    return status;
}

ua_status ua_image_read(const char *path, ua_arena *arena, ua_bitmap *image, ua_error *error)
{
    char *bytes;
    int64_t size;
    UA_TRY(ua_file_read(path, UA_IMAGE_MAX_BYTES, arena, &bytes, &size, error));
    const ua_status status = ua_image_decode(bytes, size, NULL, arena, image, NULL, error);
    return status == UA_OK ? UA_OK : ua_error_prefix(error, "%s", path);
}

/* ITU-R 601's luma, in 16 bits of fraction. */
void ua_image_make_grey(ua_bitmap *image)
{
    const uint8_t *rgb = image->pixels;
    image->channels = 1;
    for (int64_t i = 0; i < ua_bitmap_bytes(image); i++, rgb += 3)
        image->pixels[i] =
            (uint8_t)((19595 * rgb[0] + 38470 * rgb[1] + 7471 * rgb[2] + 32768) >> 16);
}
