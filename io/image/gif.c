/* A GIF's first frame, through giflib. As in Pillow, the canvas grows to hold it, and around it is
 * transparent if the frame has a transparent colour, and else has colour 0. */
#include <gif_lib.h>
#include <string.h>

#include "io/image/codec.h"

typedef struct {
    ua_raster *raster;
    size_t taken;
    int transparent; /* a colour's index, or -1 */
} decoding;

static int feed(GifFileType *gif, GifByteType *bytes, int wanted)
{
    decoding *d = gif->UserData;
    const size_t size = (size_t)ua_imin(wanted, (int64_t)(d->raster->size - d->taken));
    memcpy(bytes, d->raster->bytes + d->taken, size);
    d->taken += size;
    return (int)size;
}

static ua_status refuse(const ua_raster *r, int problem)
{
    const char *reason = GifErrorString(problem);
    if (problem == D_GIF_ERR_NOT_ENOUGH_MEM)
        return ua_fail_memory(r->error, "a GIF");
    return ua_fail(r->error, UA_ERROR_INPUT, "a broken GIF: %s",
                   reason ? reason : "no image in it");
}

/* Passes over extensions. False if no frame follows them. */
static bool find_frame(GifFileType *gif, int *transparent)
{
    GifRecordType record = TERMINATE_RECORD_TYPE;
    while (DGifGetRecordType(gif, &record) && record == EXTENSION_RECORD_TYPE) {
        int code;
        GifByteType *block; /* its length, then its bytes */
        GraphicsControlBlock control;
        if (!DGifGetExtension(gif, &code, &block))
            return false;
        if (block && code == GRAPHICS_EXT_FUNC_CODE &&
            DGifExtensionToGCB(*block, block + 1, &control))
            *transparent = control.TransparentColor;
        while (block)
            if (!DGifGetExtensionNext(gif, &block))
                return false;
    }
    return record == IMAGE_DESC_RECORD_TYPE;
}

/* Without a table of colours, an index is a grey level. */
static void paint(const decoding *d, const ColorMapObject *map, int index, int64_t place)
{
    uint8_t *pixel = (uint8_t *)d->raster->samples + 4 * place;
    const GifByteType grey = map ? 0 : (GifByteType)index;
    const GifColorType colour =
        map && index < map->ColorCount ? map->Colors[index] : (GifColorType){grey, grey, grey};
    memcpy(pixel,
           (uint8_t[]){colour.Red, colour.Green, colour.Blue, index == d->transparent ? 0 : 255},
           4);
}

static ua_status read_first_frame(decoding *d, GifFileType *gif)
{
    /* The first line and the step: of a plain frame, then of an interlaced one's four passes. */
    static const int passes[][2] = {{0, 1}, {0, 8}, {4, 8}, {2, 4}, {1, 2}};
    ua_raster *r = d->raster;
    if (!find_frame(gif, &d->transparent) || !DGifGetImageDesc(gif))
        return refuse(r, gif->Error);
    const GifImageDesc frame = gif->Image;
    const ColorMapObject *map = frame.ColorMap ? frame.ColorMap : gif->SColorMap;
    if (frame.Width < 1 || frame.Height < 1)
        return refuse(r, D_GIF_ERR_IMAGE_DEFECT);
    r->channels = 4;
    UA_TRY(ua_raster_allocate(r, ua_imax(gif->SWidth, frame.Left + frame.Width),
                              ua_imax(gif->SHeight, frame.Top + frame.Height), true));
    if (!r->samples)
        return UA_OK;
    GifPixelType *line = UA_NEW(r->arena, GifPixelType, frame.Width);
    if (!line)
        return ua_fail_memory(r->error, "a GIF");
    const bool covers = frame.Width == r->width && frame.Height == r->height;
    for (int64_t i = 0; !covers && i < (int64_t)r->width * r->height; i++)
        paint(d, map, (int)ua_imax(d->transparent, 0), i);
    for (int pass = frame.Interlace; pass < (frame.Interlace ? UA_COUNT(passes) : 1); pass++)
        for (int64_t y = passes[pass][0]; y < frame.Height; y += passes[pass][1]) {
            if (!DGifGetLine(gif, line, frame.Width))
                return refuse(r, gif->Error);
            for (int x = 0; x < frame.Width; x++)
                paint(d, map, line[x], (frame.Top + y) * r->width + frame.Left + x);
        }
    r->animated = find_frame(gif, &(int){0});
    return UA_OK;
}

ua_status ua_decode_gif(ua_raster *r)
{
    decoding d = {.raster = r, .transparent = NO_TRANSPARENT_COLOR};
    int problem = 0;
    GifFileType *gif = DGifOpen(&d, feed, &problem);
    if (!gif)
        return refuse(r, problem);
    const ua_status status = read_first_frame(&d, gif);
    DGifCloseFile(gif, &problem);
    return status;
}
