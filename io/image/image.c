/* Chooses the codec, and makes upright 8-bit RGB of what it gives. */
#include "io/image.h"

#include <string.h>

#include "core/ascii.h"
#include "core/file.h"
#include "io/foreign.h"
#include "io/image/codec.h"

typedef ua_status (*codec)(ua_raster *);

static const ua_image_options defaults = {{255, 255, 255}, 16, false};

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

static codec codec_of(const void *bytes, int64_t size)
{
    char start[UA_IMAGE_MAGIC_BYTES] = "";
    if (size > 0)
        memcpy(start, bytes, (size_t)ua_imin(size, sizeof start));
    const bool tiff = memcmp(start, "II*\0", 4) == 0 || memcmp(start, "MM\0*", 4) == 0 ||
                      memcmp(start, "II+\0", 4) == 0 || memcmp(start, "MM\0+", 4) == 0;
    /* The second header starts with its own size: 12, or from 40 to 124. */
    const bool bmp = memcmp(start, "BM", 2) == 0 && memcmp(start + 15, "\0\0", 3) == 0 &&
                     (start[14] == 12 || (start[14] >= 40 && start[14] <= 124));
    const bool webp = memcmp(start, "RIFF", 4) == 0 && memcmp(start + 8, "WEBP", 4) == 0;
    return memcmp(start, "\x89PNG", 4) == 0    ? ua_decode_png
           : memcmp(start, "\xff\xd8", 2) == 0 ? ua_decode_jpeg
           : memcmp(start, "GIF8", 4) == 0     ? ua_decode_gif
           : webp                              ? ua_decode_webp
           : tiff                              ? ua_decode_tiff
           : bmp                               ? ua_decode_bmp
                                               : NULL;
}

bool ua_is_image_start(const void *bytes, int64_t size)
{
    return codec_of(bytes, size) != NULL;
}

static bool is_newer(codec decode)
{
    return decode != ua_decode_png && decode != ua_decode_jpeg;
}

static ua_status read_raster(ua_raster *r)
{
    const codec decode = codec_of(r->bytes, (int64_t)r->size);
    if (r->size == 0 || r->size > UA_IMAGE_MAX_BYTES)
        return ua_fail(r->error, UA_ERROR_INPUT, "%s",
                       r->size == 0 ? "it is empty" : "it passes the limit of 1 GiB");
    if (!decode) {
        UA_TRY(ua_foreign_refuse_bytes(r->bytes, (int64_t)r->size, r->error));
        return ua_fail(r->error, UA_ERROR_INPUT, "not a PNG, JPEG, WebP, TIFF, BMP or GIF image");
    }
    if (r->legacy && is_newer(decode))
        return ua_fail(r->error, UA_ERROR_INPUT, "the legacy pixels are of PNG and JPEG only");
    return decode(r);
}

static int largest_sample(const ua_raster *r)
{
    const uint16_t *samples = r->samples;
    int largest = 0;
    for (int64_t i = 0; i < (int64_t)r->width * r->height; i++, samples += r->channels)
        largest = (int)ua_imax(ua_imax(largest, samples[0]), ua_imax(samples[1], samples[2]));
    return largest;
}

/* Keeps the high 8 of so many bits, in place. Alpha always uses all 16. */
static void narrow_samples(const ua_raster *r, int bits)
{
    uint8_t *bytes = r->samples;
    for (int64_t i = 0, at = 0; i < (int64_t)r->width * r->height; i++)
        for (int c = 0; c < r->channels; c++, at++) {
            uint16_t sample;
            memcpy(&sample, bytes + 2 * at, sizeof sample);
            bytes[at] = (uint8_t)ua_imin(sample >> (c < 3 ? bits - 8 : 8), 255);
        }
}

static void invert_colours(const ua_raster *r)
{
    uint8_t *pixel = r->samples;
    for (int64_t i = 0; i < (int64_t)r->width * r->height; i++, pixel += r->channels)
        for (int c = 0; c < 3; c++)
            pixel[c] = (uint8_t)~pixel[c];
}

/* RGBA to RGB in place, as Image.alpha_composite. Returns whether any pixel was not opaque. */
static bool composite(const ua_raster *r, const uint8_t background[3])
{
    uint8_t *bytes = r->samples;
    bool any = false;
    for (int64_t i = 0; i < (int64_t)r->width * r->height; i++) {
        const int alpha = bytes[4 * i + 3];
        any |= alpha < 255;
        for (int c = 0; c < 3; c++) {
            int colour = bytes[4 * i + c];
            if (r->premultiplied && alpha > 0)
                colour = (int)ua_imin(255 * colour / alpha, 255);
            bytes[3 * i + c] =
                (uint8_t)((colour * alpha + background[c] * (255 - alpha) + 127) / 255);
        }
    }
    return any;
}

/* Orientations 5 to 8 exchange the axes. */
static ua_bitmap upright_size(const ua_raster *r)
{
    return r->orientation >= 5 ? (ua_bitmap){r->height, r->width, 3, NULL}
                               : (ua_bitmap){r->width, r->height, 3, NULL};
}

/* As ImageOps.exif_transpose. */
static void turn(const ua_raster *r, const ua_bitmap *upright)
{
    /* Whether the stored x and y count backwards. */
    static const bool backwards[9][2] = {[2] = {1, 0}, {1, 1}, {0, 1}, {0, 0},
                                         {0, 1},       {1, 1}, {1, 0}};
    const bool *back = backwards[r->orientation];
    const int64_t line = 3 * (int64_t)r->width;
    const int64_t x_step = back[0] ? -3 : 3, y_step = back[1] ? -line : line;
    const int64_t across = r->orientation >= 5 ? y_step : x_step, down = x_step + y_step - across;
    const uint8_t *corner =
        (uint8_t *)r->samples + back[0] * (line - 3) + back[1] * line * (r->height - 1);
    uint8_t *to = upright->pixels;
    for (int64_t y = 0; y < upright->height; y++)
        for (int64_t x = 0; x < upright->width; x++, to += 3)
            memcpy(to, corner + (y * down + x * across), 3);
}

ua_status ua_image_decode(const void *bytes, int64_t size, const ua_image_options *options,
                          ua_arena *arena, ua_bitmap *image, ua_image_notes *notes, ua_error *error)
{
    options = options ? options : &defaults;
    ua_raster r = {bytes,           (size_t)size,   UA_WANT_PIXELS,
                   options->legacy, .arena = arena, .error = error};
    UA_TRY(read_raster(&r));
    ua_image_notes done = {.turned = r.orientation > 1,
                           .newer_format = is_newer(codec_of(bytes, size)),
                           .animated = r.animated,
                           .deep = r.deep,
                           .largest = r.deep ? largest_sample(&r) : 0};
    if (r.deep)
        narrow_samples(&r, options->bits ? options->bits : 16);
    if (r.inverted)
        invert_colours(&r);
    done.composited = r.channels == 4 && composite(&r, options->background);
    if (notes)
        *notes = done;
    *image = upright_size(&r);
    image->pixels = done.turned ? UA_NEW(arena, uint8_t, ua_bitmap_bytes(image)) : r.samples;
    if (!image->pixels)
        return ua_fail_memory(error, "its pixels");
    if (done.turned)
        turn(&r, image);
    return UA_OK;
}

ua_status ua_image_measure(const void *bytes, int64_t size, const ua_image_options *options,
                           ua_bitmap *image, ua_error *error)
{
    ua_arena arena = {0};
    ua_raster r = {bytes,           (size_t)size,  UA_WANT_HEADER, options && options->legacy,
                   .arena = &arena, .error = error};
    const ua_status status = read_raster(&r);
    *image = upright_size(&r);
    ua_arena_release(&arena);
    return status;
}

ua_status ua_image_bits(const void *bytes, int64_t size, int *bits, ua_error *error)
{
    ua_arena arena = {0};
    ua_raster r = {bytes, (size_t)size, UA_WANT_DEEP_PIXELS, .arena = &arena, .error = error};
    const ua_status status = read_raster(&r);
    *bits = 0;
    if (status == UA_OK && r.deep) {
        const int largest = largest_sample(&r);
        /* PNG has samples of fewer bits scaled up to 16, but not every writer does that. */
        *bits = r.stated_bits > 0 && largest >> r.stated_bits ? 16 : 8;
        while (largest >> *bits)
            *bits += 2;
    }
    ua_arena_release(&arena);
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
