/* libpng reports errors by longjmp, so all memory of ours is the arena's. */
#include <png.h>
#include <setjmp.h>
#include <string.h>
#include <zlib.h>

#include "io/image/codec.h"
#include "io/numbers.h"

enum { MAX_TEXT_BYTES = 160 << 10 /* 64 KiB of EXIF, as lines of hexadecimal digits */ };

typedef struct {
    ua_raster *raster;
    size_t taken;
    jmp_buf escape;
} decoding;

static void on_error(png_structp png, const char *message)
{
    decoding *d = png_get_error_ptr(png);
    ua_error_set(d->raster->error, UA_ERROR_INPUT, "a broken PNG: %s", message);
    longjmp(d->escape, 1);
}

static void on_warning(png_structp png, const char *message)
{
    (void)png;
    (void)message;
}

static void feed(png_structp png, uint8_t *bytes, size_t size)
{
    decoding *d = png_get_io_ptr(png);
    if (size > d->raster->size - d->taken)
        png_error(png, "cut short");
    memcpy(bytes, d->raster->bytes + d->taken, size);
    d->taken += size;
}

/* ImageMagick's text: three lines, then EXIF in hexadecimal. */
static ua_status read_exif_text(ua_raster *r, const uint8_t *stored, size_t size, bool deflated)
{
    static const char digits[] = "0123456789abcdef";
    uint8_t *text = UA_NEW(r->arena, uint8_t, MAX_TEXT_BYTES + 1);
    if (!text)
        return ua_fail_memory(r->error, "its EXIF data");
    if (deflated) /* what does not fit is left out */
        (void)uncompress(text, &(uLongf){MAX_TEXT_BYTES}, stored, size);
    else
        memcpy(text, stored, size < MAX_TEXT_BYTES ? size : MAX_TEXT_BYTES);
    size_t count = 0;
    for (int i = 0, lines = 0, value = 0; text[i]; i++) {
        const char *digit = lines >= 3 ? strchr(digits, text[i]) : NULL;
        lines += text[i] == '\n';
        if (digit)
            text[count++ / 2] = (uint8_t)(value = (value & 15) << 4 | (int)(digit - digits));
    }
    return ua_raster_read_exif(r, text, count / 2);
}

/* The chunks that describe the pixels may also follow them, where libpng would see them too late
 * for a look at the header alone. A chunk is a length, a type, its data and a CRC. */
static ua_status read_metadata(ua_raster *r)
{
    static const char exif_key[] = "Raw profile type exif", xmp_key[] = "XML:com.adobe.xmp";
    bool has_exif = false;
    for (size_t at = 8, length; at + 12 <= r->size; at += length + 12) {
        const uint8_t *type = r->bytes + at + 4, *data = type + 4;
        length = ua_load_bits(r->bytes + at, 4, true);
        if (length > r->size - at - 12 || memcmp(type, "IEND", 4) == 0)
            break;
        const bool deflated = memcmp(type, "zTXt", 4) == 0,
                   is_text = memcmp(type + 2, "Xt", 2) == 0;
        const size_t skipped = sizeof exif_key + deflated;
        r->animated |=
            memcmp(type, "acTL", 4) == 0 && length >= 4 && ua_load_bits(data, 4, true) > 1;
        if (memcmp(type, "sBIT", 4) == 0 && length > 0 && *data <= 16)
            r->stated_bits = *data;
        if (is_text && length > sizeof xmp_key && memcmp(data, xmp_key, sizeof xmp_key) == 0)
            ua_raster_read_xmp(r, data, length);
        const bool as_text =
            is_text && length > skipped && memcmp(data, exif_key, sizeof exif_key) == 0;
        if (has_exif || !(as_text || memcmp(type, "eXIf", 4) == 0))
            continue;
        has_exif = true;
        UA_TRY(as_text ? read_exif_text(r, data + skipped, length - skipped, deflated)
                       : ua_raster_read_exif(r, data, length));
    }
    return UA_OK;
}

static ua_status run(decoding *d, png_structp png, png_infop info)
{
    ua_raster *r = d->raster;
    png_set_read_fn(png, d, feed);
    /* Of the optional chunks libpng reads only transparency: texts may inflate to gigabytes. */
    png_set_keep_unknown_chunks(png, PNG_HANDLE_CHUNK_NEVER, NULL, -1);
    png_read_info(png, info);
    const bool has_alpha = png_get_color_type(png, info) & PNG_COLOR_MASK_ALPHA ||
                           png_get_valid(png, info, PNG_INFO_tRNS);
    r->channels = has_alpha && !r->legacy ? 4 : 3;
    r->deep = png_get_bit_depth(png, info) == 16 && !r->legacy;
    UA_TRY(ua_raster_allocate(r, png_get_image_width(png, info), png_get_image_height(png, info),
                              true));
    if (!r->samples)
        return UA_OK;
    png_set_expand(png);
    png_set_gray_to_rgb(png);
    if (r->legacy) {
        png_set_strip_16(png);
        png_set_strip_alpha(png);
    } else if (__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__) {
        png_set_swap(png);
    }
    const int passes = png_set_interlace_handling(png);
    png_read_update_info(png, info);
    const size_t line = (size_t)r->width * (size_t)r->channels * (r->deep ? 2 : 1);
    if (png_get_rowbytes(png, info) != line)
        png_error(png, "its transparency does not suit its colour type");
    for (int pass = 0; pass < passes; pass++)
        for (size_t y = 0; y < (size_t)r->height; y++)
            png_read_row(png, (uint8_t *)r->samples + y * line, NULL);
    return UA_OK;
}

static ua_status attempt(decoding *d, png_structp png, png_infop info)
{
    if (setjmp(d->escape))
        return d->raster->error->status;
    return run(d, png, info);
}

ua_status ua_decode_png(ua_raster *r)
{
    decoding d = {.raster = r};
    png_structp png = png_create_read_struct(PNG_LIBPNG_VER_STRING, &d, on_error, on_warning);
    png_infop info = png ? png_create_info_struct(png) : NULL;
    const ua_status status = info ? attempt(&d, png, info) : ua_fail_memory(r->error, "a PNG");
    png_destroy_read_struct(&png, &info, NULL);
    return status == UA_OK && !r->legacy ? read_metadata(r) : status;
}
