/* What the codecs behind image.h share. A codec reads the header, calls ua_raster_allocate, and
 * unless that leaves `samples` NULL, fills them. image.c makes 8-bit upright RGB of the result. */
#ifndef UA_IO_IMAGE_CODEC_H
#define UA_IO_IMAGE_CODEC_H

#include "core/arena.h"
#include "core/error.h"

typedef enum { UA_WANT_PIXELS, UA_WANT_DEEP_PIXELS, UA_WANT_HEADER } ua_raster_wanted;

typedef struct {
    const uint8_t *bytes;
    size_t size;
    ua_raster_wanted wanted;
    bool legacy;
    ua_arena *arena;
    ua_error *error;

    int width, height; /* as stored */
    int channels;      /* RGB, or RGBA */
    bool deep;         /* samples have 16 bits, in this machine's byte order; else 8 */
    void *samples;     /* [height, width, channels] */
    int orientation;   /* EXIF's, from 1 to 8; 0 if the file gives none */
    int stated_bits;   /* that a deep PNG calls significant, or 0 */
    bool inverted;     /* 0 is white */
    bool premultiplied, animated;
} ua_raster;

ua_status ua_decode_png(ua_raster *r);
ua_status ua_decode_jpeg(ua_raster *r);
ua_status ua_decode_webp(ua_raster *r);
ua_status ua_decode_tiff(ua_raster *r);
ua_status ua_decode_gif(ua_raster *r);
ua_status ua_decode_bmp(ua_raster *r);

/* ---- raster.c */

/* Set `channels` and `deep` first. With `bounded`, for a compression no stronger than deflate's,
 * it refuses a size that the file is too small for. */
ua_status ua_raster_allocate(ua_raster *r, int64_t width, int64_t height, bool bounded);

/* Both take what a file has of this metadata. EXIF's orientation comes before XMP's, as in Pillow.
 * Metadata that cannot be parsed give none. */
ua_status ua_raster_read_exif(ua_raster *r, const uint8_t *exif, size_t size);
void ua_raster_read_xmp(ua_raster *r, const void *xmp, size_t size);

/* x y / 255, rounded. */
static inline uint8_t ua_multiply_bytes(int x, int y)
{
    return (uint8_t)((x * y + 127) / 255);
}

#endif
