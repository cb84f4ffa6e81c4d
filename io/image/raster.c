/* A raster's memory, and its orientation. */
#include <libexif/exif-data.h>
#include <string.h>

#include "io/deflate.h"
#include "io/image/codec.h"

enum { MAX_PIXELS = 1 << 28, MAX_EXIF_BYTES = 64 << 10 };

ua_status ua_raster_allocate(ua_raster *r, int64_t width, int64_t height, bool bounded)
{
    if (width < 1 || height < 1)
        return ua_fail(r->error, UA_ERROR_INPUT, "it has no pixels");
    if (width > MAX_PIXELS / height)
        return ua_fail(r->error, UA_ERROR_INPUT, "%lld x %lld passes the limit of 2^28 pixels",
                       (long long)width, (long long)height);
    r->width = (int)width;
    r->height = (int)height;
    if (bounded && width * height > 8 * (int64_t)r->size * UA_MAX_DEFLATE_RATIO)
        return ua_fail(r->error, UA_ERROR_INPUT,
                       "cut short or damaged: too small for %d x %d pixels", r->width, r->height);
    if (r->wanted == UA_WANT_HEADER || (r->wanted == UA_WANT_DEEP_PIXELS && !r->deep))
        return UA_OK;
    r->samples = ua_arena_alloc(r->arena, width * height * r->channels, r->deep ? 2 : 1);
    return r->samples ? UA_OK : ua_fail_memory(r->error, "its pixels");
}

static int orientation_in(ExifData *data)
{
    const ExifEntry *entry = exif_content_get_entry(data->ifd[EXIF_IFD_0], EXIF_TAG_ORIENTATION);
    const ExifByteOrder order = exif_data_get_byte_order(data);
    if (!entry || entry->components != 1)
        return 0;
    const ExifLong value = entry->format == EXIF_FORMAT_SHORT  ? exif_get_short(entry->data, order)
                           : entry->format == EXIF_FORMAT_LONG ? exif_get_long(entry->data, order)
                                                               : 1;
    return value >= 1 && value <= 8 ? (int)value : 1;
}

ua_status ua_raster_read_exif(ua_raster *r, const uint8_t *exif, size_t size)
{
    /* libexif wants JPEG's prefix, which the other formats may or may not have. */
    static const char prefix[] = "Exif\0";
    for (; size >= sizeof prefix && memcmp(exif, prefix, sizeof prefix) == 0; size -= sizeof prefix)
        exif += sizeof prefix;
    size = size < MAX_EXIF_BYTES ? size : MAX_EXIF_BYTES;
    uint8_t *block = UA_NEW(r->arena, uint8_t, (int64_t)(sizeof prefix + size));
    ExifData *data = block ? exif_data_new() : NULL;
    if (!data)
        return ua_fail_memory(r->error, "its EXIF data");
    memcpy(block, prefix, sizeof prefix);
    memcpy(block + sizeof prefix, exif, size);
    exif_data_unset_option(data, EXIF_DATA_OPTION_FOLLOW_SPECIFICATION); /* it would add tags */
    exif_data_load_data(data, block, (unsigned)(sizeof prefix + size));
    const int orientation = orientation_in(data);
    exif_data_unref(data);
    r->orientation = orientation ? orientation : r->orientation;
    return UA_OK;
}

/* tiff:Orientation="6", or <tiff:Orientation>6 */
void ua_raster_read_xmp(ua_raster *r, const void *xmp, size_t size)
{
    static const char *const keys[] = {"tiff:Orientation=\"", "<tiff:Orientation>"};
    for (int i = 0; !r->orientation && size > 0 && i < UA_COUNT(keys); i++) {
        const char *key = memmem(xmp, size - 1, keys[i], strlen(keys[i]));
        const int value = key ? key[strlen(keys[i])] - '0' : 0;
        r->orientation = value >= 1 && value <= 8 ? value : 0;
    }
}
