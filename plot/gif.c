#include "plot/gif.h"

#include <gif_lib.h>
#include <limits.h>
#include <stdlib.h>

#include "core/file.h"

enum { UNCHANGED = UA_GIF_COLOURS, CACHE_BITS = 14 };

struct ua_gif {
    ua_draft draft;
    GifFileType *file;
    int width, height;
    GifColorType palette[UA_GIF_COLOURS + 1];
    uint32_t cache[1 << CACHE_BITS]; /* by a colour's hash: the colour, then 1 + its index */
    uint8_t *shown, *line;           /* [height, width] and [width] */
};

/* The draft reports a failed write, with the system's reason. */
static int write_bytes(GifFileType *file, const GifByteType *bytes, int size)
{
    fwrite(bytes, 1, (size_t)size, file->UserData);
    return size;
}

static ua_status checked(const ua_gif *gif, bool done, ua_error *error)
{
    return done ? UA_OK
                : ua_fail(error, UA_ERROR_IO, "%s: cannot encode the animation",
                          gif->draft.target.text);
}

static bool put_header(ua_gif *gif)
{
    const ColorMapObject map = {UA_GIF_COLOURS + 1, CHAR_BIT, false, gif->palette};
    static const GifByteType for_ever[] = {1, 0, 0};
    EGifSetGifVersion(gif->file, true);
    return EGifPutScreenDesc(gif->file, gif->width, gif->height, CHAR_BIT, 0, &map) &&
           EGifPutExtensionLeader(gif->file, APPLICATION_EXT_FUNC_CODE) &&
           EGifPutExtensionBlock(gif->file, sizeof "NETSCAPE2.0" - 1, "NETSCAPE2.0") &&
           EGifPutExtensionBlock(gif->file, sizeof for_ever, for_ever) &&
           EGifPutExtensionTrailer(gif->file);
}

ua_status ua_gif_create(const char *path, int width, int height, const ua_colour *palette,
                        ua_gif **created, ua_error *error)
{
    const size_t pixels = (size_t)width * (size_t)height;
    ua_gif *gif = *created = calloc(1, sizeof *gif + pixels + (size_t)width);
    if (!gif)
        return ua_fail_memory(error, path);
    gif->width = width;
    gif->height = height;
    gif->shown = (uint8_t *)(gif + 1);
    gif->line = gif->shown + pixels;
    for (size_t i = 0; i < pixels; i++)
        gif->shown[i] = UNCHANGED;
    for (int i = 0; i < UA_GIF_COLOURS; i++)
        gif->palette[i] = (GifColorType){palette[i].red, palette[i].green, palette[i].blue};
    UA_TRY(ua_draft_open(&gif->draft, path, error));
    gif->file = EGifOpen(gif->draft.stream, write_bytes, NULL);
    return checked(gif, gif->file && put_header(gif), error);
}

static uint32_t nearest(const GifColorType *palette, uint32_t colour)
{
    uint32_t best = 0;
    int least = INT_MAX;
    for (uint32_t i = 0; i < UA_GIF_COLOURS; i++) {
        const int red = palette[i].Red - (uint8_t)(colour >> 16);
        const int green = palette[i].Green - (uint8_t)(colour >> 8);
        const int blue = palette[i].Blue - (uint8_t)colour;
        const int distance = red * red + green * green + blue * blue;
        best = distance < least ? i : best;
        least = distance < least ? distance : least;
    }
    return best;
}

static uint8_t index_of(ua_gif *gif, uint32_t pixel)
{
    const uint32_t colour = pixel & 0xFFFFFF;
    uint32_t *entry = &gif->cache[colour * 0x9E3779B1U >> (32 - CACHE_BITS)];
    if (*entry == 0 || *entry >> 8 != colour)
        *entry = colour << 8 | (1 + nearest(gif->palette, colour));
    return (uint8_t)(*entry - 1);
}

ua_status ua_gif_add(ua_gif *gif, const uint32_t *pixels, int hundredths, ua_error *error)
{
    const GraphicsControlBlock control = {DISPOSE_DO_NOT, false, hundredths, UNCHANGED};
    GifByteType extension[4];
    EGifGCBToExtension(&control, extension);
    bool done = EGifPutExtension(gif->file, GRAPHICS_EXT_FUNC_CODE, sizeof extension, extension) &&
                EGifPutImageDesc(gif->file, 0, 0, gif->width, gif->height, false, NULL);
    uint8_t *shown = gif->shown;
    for (int y = 0; done && y < gif->height; y++) {
        for (int x = 0; x < gif->width; x++, shown++) {
            const uint8_t index = index_of(gif, *pixels++);
            gif->line[x] = index == *shown ? UNCHANGED : index;
            *shown = index;
        }
        done = EGifPutLine(gif->file, gif->line, gif->width);
    }
    return checked(gif, done, error);
}

ua_status ua_gif_commit(ua_gif *gif, ua_error *error)
{
    const bool done = EGifCloseFile(gif->file, NULL);
    gif->file = NULL;
    UA_TRY(checked(gif, done, error));
    return ua_draft_commit(&gif->draft, error);
}

void ua_gif_close(ua_gif *gif)
{
    if (!gif)
        return;
    if (gif->file)
        EGifCloseFile(gif->file, NULL);
    ua_draft_discard(&gif->draft);
    free(gif);
}
