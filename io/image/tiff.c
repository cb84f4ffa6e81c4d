/* TIFF, through libtiff. Its RGBA interface cuts 16 bits to 8 and premultiplies alpha, so samples
 * are unpacked here, a strip or a tile at a time; only YCbCr goes through that interface. */
#include <stdio.h>
#include <string.h>
#include <tiffio.h>

#include "core/text.h"
#include "io/image/codec.h"

enum { MAX_DIRECTORIES = 64, MAX_SAMPLES = 8, SPARE_BLOCK_BYTES = 64 << 20 };

typedef struct {
    ua_raster *raster;
    toff_t at;
    char problem[200]; /* libtiff's first */
    TIFF *tiff;
    uint16_t photometric, bits, samples;
    int colours; /* the samples before any alpha */
    bool planar;
    uint16_t *palette[3];
} decoding;

/* ---- The file, in memory */

static tmsize_t on_read(thandle_t handle, void *bytes, tmsize_t wanted)
{
    decoding *d = handle;
    if (d->at >= d->raster->size || wanted < 0)
        return 0;
    const tmsize_t size = ua_imin(wanted, (int64_t)(d->raster->size - d->at));
    memcpy(bytes, d->raster->bytes + d->at, (size_t)size);
    d->at += (toff_t)size;
    return size;
}

static toff_t on_seek(thandle_t handle, toff_t offset, int whence)
{
    decoding *d = handle;
    return d->at = offset + (whence == SEEK_CUR ? d->at : whence == SEEK_END ? d->raster->size : 0);
}

static toff_t on_size(thandle_t handle)
{
    return ((decoding *)handle)->raster->size;
}

static int on_close(thandle_t handle)
{
    (void)handle;
    return 0;
}

/* Before libtiff 4.5 a file has no handlers of its own, and its errors go to standard error. */
#if TIFFLIB_VERSION >= 20221213
static int on_error(TIFF *, void *, const char *, const char *, va_list) UA_PRINTF(4, 0);
static int on_warning(TIFF *, void *, const char *, const char *, va_list) UA_PRINTF(4, 0);

static int on_error(TIFF *tiff, void *handle, const char *module, const char *format,
                    va_list values)
{
    (void)tiff, (void)module;
    decoding *d = handle;
    if (!*d->problem)
        vsnprintf(d->problem, sizeof d->problem, format, values);
    return 1;
}

/* After these warnings the JPEG and fax decoders make pixels up. */
static int on_warning(TIFF *tiff, void *handle, const char *module, const char *format,
                      va_list values)
{
    const bool loses = module && (strcmp(module, "JPEGLib") == 0 || ua_starts_with(module, "Fax") ||
                                  ua_starts_with(format, "Improper JPEG strip"));
    return loses ? on_error(tiff, handle, module, format, values) : 1;
}
#endif

static TIFF *open_tiff(decoding *d)
{
#if TIFFLIB_VERSION >= 20221213
    TIFFOpenOptions *options = TIFFOpenOptionsAlloc();
    if (!options)
        return NULL;
    TIFFOpenOptionsSetErrorHandlerExtR(options, on_error, d);
    TIFFOpenOptionsSetWarningHandlerExtR(options, on_warning, d);
    TIFF *tiff = TIFFClientOpenExt("TIFF", "rm", d, on_read, on_read, on_seek, on_close, on_size,
                                   NULL, NULL, options);
    TIFFOpenOptionsFree(options);
    return tiff;
#else
    return TIFFClientOpen("TIFF", "rm", d, on_read, on_read, on_seek, on_close, on_size, NULL,
                          NULL);
#endif
}

static ua_status refuse_broken(const decoding *d)
{
    return ua_fail(d->raster->error, UA_ERROR_INPUT, "a broken TIFF: %s",
                   *d->problem ? d->problem : "cut short");
}

static ua_status refuse_kind(const decoding *d, const char *kind)
{
    return ua_fail(d->raster->error, UA_ERROR_INPUT,
                   "a TIFF %s, which uaflow does not read as an image: save it as PNG, or its "
                   "values as .npy, as with tifffile.imread",
                   kind);
}

/* ---- The header */

static uint16_t short_tag(const decoding *d, uint32_t tag)
{
    uint16_t value = 0;
    TIFFGetFieldDefaulted(d->tiff, tag, &value);
    return value;
}

static uint32_t long_tag(const decoding *d, uint32_t tag)
{
    uint32_t value = 0;
    TIFFGetFieldDefaulted(d->tiff, tag, &value);
    return value;
}

/* Thumbnails and a pyramid's levels do not count. A camera's raw file starts with a thumbnail. */
static ua_status refuse_pages(decoding *d)
{
    if (long_tag(d, TIFFTAG_SUBFILETYPE) & FILETYPE_REDUCEDIMAGE)
        return refuse_kind(d, "that starts with a thumbnail");
    bool several = long_tag(d, TIFFTAG_IMAGEDEPTH) > 1;
    int passed = 0;
    for (; !several && passed < MAX_DIRECTORIES && !TIFFLastDirectory(d->tiff); passed++) {
        if (!TIFFReadDirectory(d->tiff))
            return refuse_broken(d);
        several = !(long_tag(d, TIFFTAG_SUBFILETYPE) & FILETYPE_REDUCEDIMAGE);
    }
    if (several)
        return refuse_kind(d, "of several pages");
    return passed == 0 || TIFFSetDirectory(d->tiff, 0) ? UA_OK : refuse_broken(d);
}

static ua_status read_colours(decoding *d)
{
    const uint16_t compression = short_tag(d, TIFFTAG_COMPRESSION);
    if (!TIFFIsCODECConfigured(compression))
        return refuse_kind(d, "with a compression that libtiff lacks");
    if (!TIFFGetField(d->tiff, TIFFTAG_PHOTOMETRIC, &d->photometric))
        d->photometric = d->samples >= 3 ? PHOTOMETRIC_RGB : PHOTOMETRIC_MINISBLACK;
    if (d->photometric == PHOTOMETRIC_YCBCR && compression == COMPRESSION_JPEG && !d->planar) {
        TIFFSetField(d->tiff, TIFFTAG_JPEGCOLORMODE, JPEGCOLORMODE_RGB);
        d->photometric = PHOTOMETRIC_RGB;
    }
    static const int colours[] = {
        [PHOTOMETRIC_MINISWHITE] = 1, [PHOTOMETRIC_MINISBLACK] = 1, [PHOTOMETRIC_RGB] = 3,
        [PHOTOMETRIC_PALETTE] = 1,    [PHOTOMETRIC_SEPARATED] = 4,  [PHOTOMETRIC_YCBCR] = 3};
    d->colours = d->photometric < UA_COUNT(colours) ? colours[d->photometric] : 0;
    if (d->colours == 0 || d->samples < d->colours)
        return refuse_kind(d, "that is not grey, RGB, YCbCr or CMYK");
    if (d->photometric == PHOTOMETRIC_PALETTE &&
        !TIFFGetField(d->tiff, TIFFTAG_COLORMAP, &d->palette[0], &d->palette[1], &d->palette[2]))
        return refuse_broken(d);
    return UA_OK;
}

/* RGB with a fourth sample that no tag explains has alpha, as OpenCV writes it. */
static ua_status read_alpha(decoding *d)
{
    uint16_t count = 0, *kinds = NULL;
    const bool tagged = TIFFGetField(d->tiff, TIFFTAG_EXTRASAMPLES, &count, &kinds) && count > 0;
    const bool extra = d->samples > d->colours;
    const bool alpha = extra && (tagged ? *kinds != EXTRASAMPLE_UNSPECIFIED : d->colours == 3);
    const bool padded = d->colours == 3 && d->samples == 4;
    if (extra && (d->samples > d->colours + 1 || !(alpha || padded)))
        return refuse_kind(d, "with channels beside its colours and alpha");
    d->raster->channels = alpha ? 4 : 3;
    d->raster->premultiplied = alpha && tagged && *kinds == EXTRASAMPLE_ASSOCALPHA;
    return UA_OK;
}

static ua_status read_header(decoding *d)
{
    ua_raster *r = d->raster;
    UA_TRY(refuse_pages(d));
    d->bits = short_tag(d, TIFFTAG_BITSPERSAMPLE);
    d->samples = short_tag(d, TIFFTAG_SAMPLESPERPIXEL);
    d->planar = short_tag(d, TIFFTAG_PLANARCONFIG) == PLANARCONFIG_SEPARATE;
    const uint16_t format = short_tag(d, TIFFTAG_SAMPLEFORMAT);
    if (format != SAMPLEFORMAT_UINT && format != SAMPLEFORMAT_VOID)
        return refuse_kind(d, format == SAMPLEFORMAT_INT ? "of signed integers" : "of floats");
    if (d->bits < 1 || d->bits > 16)
        return refuse_kind(d, "of more than 16 bits a sample");
    UA_TRY(read_colours(d));
    UA_TRY(read_alpha(d));
    r->deep = d->bits == 16 && d->photometric <= PHOTOMETRIC_RGB;
    r->inverted = d->photometric == PHOTOMETRIC_MINISWHITE;
    uint16_t orientation;
    uint32_t size;
    void *xmp;
    if (TIFFGetField(d->tiff, TIFFTAG_ORIENTATION, &orientation) && orientation <= 8)
        r->orientation = orientation;
    if (TIFFGetField(d->tiff, TIFFTAG_XMLPACKET, &size, &xmp))
        ua_raster_read_xmp(r, xmp, size);
    if (d->photometric == PHOTOMETRIC_YCBCR)
        r->channels = 4;
    return ua_raster_allocate(r, long_tag(d, TIFFTAG_IMAGEWIDTH), long_tag(d, TIFFTAG_IMAGELENGTH),
                              false);
}

/* ---- The pixels */

/* Samples of 8 and 16 bits are whole; others are packed, high bits first. */
static unsigned sample_at(const uint8_t *line, int64_t index, int bits)
{
    if (bits == 8)
        return line[index];
    if (bits == 16)
        return ((const uint16_t *)(const void *)line)[index];
    unsigned value = 0;
    for (int64_t bit = index * bits; bit < (index + 1) * bits; bit++)
        value = value << 1 | (line[bit / 8] >> (7 - bit % 8) & 1);
    return value;
}

static unsigned to_byte(unsigned value, int bits)
{
    return bits >= 8 ? value >> (bits - 8) : value * 255 / (unsigned)ua_imax((1 << bits) - 1, 1);
}

static void put_pixel(const decoding *d, const unsigned *stored, int64_t place)
{
    const ua_raster *r = d->raster;
    for (int c = 0; c < r->channels; c++) {
        const unsigned value = stored[c == 3 ? d->colours : d->colours == 1 ? 0 : c];
        const int64_t at = place * r->channels + c;
        if (r->deep)
            ((uint16_t *)r->samples)[at] = (uint16_t)value;
        else if (c < 3 && d->palette[c])
            ((uint8_t *)r->samples)[at] = (uint8_t)(d->palette[c][value] >> 8);
        else if (c < 3 && d->colours == 4)
            ((uint8_t *)r->samples)[at] = ua_multiply_bytes(255 - (int)to_byte(value, d->bits),
                                                            255 - (int)to_byte(stored[3], d->bits));
        else
            ((uint8_t *)r->samples)[at] = (uint8_t)to_byte(value, d->bits);
    }
}

/* A strip or a tile, with its planes one after another. */
typedef struct {
    int64_t width, height, line_bytes, plane_bytes;
    int planes;
    uint8_t *bytes;
} block;

static ua_status read_block(const decoding *d, const block *b, int64_t left, int64_t top)
{
    const ua_raster *r = d->raster;
    const int64_t height = ua_imin(b->height, r->height - top);
    for (int plane = 0; plane < b->planes; plane++) {
        uint8_t *to = b->bytes + plane * b->plane_bytes;
        const tmsize_t got =
            TIFFIsTiled(d->tiff)
                ? TIFFReadTile(d->tiff, to, (uint32_t)left, (uint32_t)top, 0, (uint16_t)plane)
                : TIFFReadEncodedStrip(d->tiff,
                                       TIFFComputeStrip(d->tiff, (uint32_t)top, (uint16_t)plane),
                                       to, b->plane_bytes);
        if (got < height * b->line_bytes || *d->problem)
            return refuse_broken(d);
    }
    const int64_t width = ua_imin(b->width, r->width - left);
    const bool as_wanted = !d->planar && d->photometric == PHOTOMETRIC_RGB &&
                           d->samples == r->channels && d->bits % 8 == 0;
    const int64_t pixel_bytes = r->channels * (r->deep ? 2L : 1);
    for (int64_t y = 0; y < height; y++) {
        const uint8_t *line = b->bytes + y * b->line_bytes;
        const int64_t place = (top + y) * r->width + left;
        if (as_wanted)
            memcpy((uint8_t *)r->samples + place * pixel_bytes, line,
                   (size_t)(width * pixel_bytes));
        for (int64_t x = 0; !as_wanted && x < width; x++) {
            unsigned stored[MAX_SAMPLES] = {0};
            for (int s = 0; s < d->samples; s++)
                stored[s] = d->planar ? sample_at(line + s * b->plane_bytes, x, d->bits)
                                      : sample_at(line, x * d->samples + s, d->bits);
            put_pixel(d, stored, place + x);
        }
    }
    return UA_OK;
}

static ua_status read_ycbcr(const decoding *d)
{
    const ua_raster *r = d->raster;
    /* Asked for the file's own orientation, libtiff turns nothing. */
    if (!TIFFReadRGBAImageOriented(d->tiff, (uint32_t)r->width, (uint32_t)r->height, r->samples,
                                   short_tag(d, TIFFTAG_ORIENTATION), true) ||
        *d->problem)
        return refuse_broken(d);
    if (__BYTE_ORDER__ == __ORDER_BIG_ENDIAN__)
        TIFFSwabArrayOfLong(r->samples, (tmsize_t)r->width * r->height);
    return UA_OK;
}

static ua_status read_pixels(decoding *d)
{
    const ua_raster *r = d->raster;
    const bool tiled = TIFFIsTiled(d->tiff);
    block b = {.width = tiled ? long_tag(d, TIFFTAG_TILEWIDTH) : (uint32_t)r->width,
               .height = long_tag(d, tiled ? TIFFTAG_TILELENGTH : TIFFTAG_ROWSPERSTRIP),
               .plane_bytes = tiled ? TIFFTileSize(d->tiff) : TIFFStripSize(d->tiff),
               .planes = d->planar ? d->samples : 1};
    b.line_bytes = ua_ceil_div(b.width * d->bits * d->samples / b.planes, 8);
    const int64_t most = (int64_t)r->width * r->height * 2 * MAX_SAMPLES + SPARE_BLOCK_BYTES;
    if (b.width < 1 || b.height < 1 || b.plane_bytes < 1 || b.plane_bytes > most / b.planes)
        return ua_fail(r->error, UA_ERROR_INPUT, "a broken TIFF: its tiles do not suit its size");
    *d->problem = '\0'; /* a tag that could not be read does the pixels no harm */
    if (d->photometric == PHOTOMETRIC_YCBCR)
        return read_ycbcr(d);
    b.bytes = UA_NEW(r->arena, uint8_t, b.planes * b.plane_bytes);
    if (!b.bytes)
        return ua_fail_memory(r->error, "a TIFF");
    for (int64_t top = 0; top < r->height; top += b.height)
        for (int64_t left = 0; left < r->width; left += b.width)
            UA_TRY(read_block(d, &b, left, top));
    return UA_OK;
}

ua_status ua_decode_tiff(ua_raster *r)
{
    decoding d = {.raster = r};
    d.tiff = open_tiff(&d);
    if (!d.tiff)
        return refuse_broken(&d);
    ua_status status = read_header(&d);
    if (status == UA_OK && r->samples)
        status = read_pixels(&d);
    TIFFClose(d.tiff);
    return status;
}
