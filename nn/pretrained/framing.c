#include "nn/pretrained/framing.h"

#include <math.h>

enum { RGB = 3 };

/* A place on a line of pixels, `share` of the way from one to the next. */
typedef struct {
    int64_t before, after;
    float share;
} between;

static between source_of(const ua_framing *f, int index, int length)
{
    const float step = (float)length / (float)f->side;
    const float place = f->kind == UA_STRETCH_CENTRED
                            ? fmaxf(((float)index + 0.5F) * step - 0.5F, 0)
                            : (float)index * step;
    const int64_t before = ua_imin((int64_t)place, length - 1);
    return (between){before, ua_imin(before + 1, length - 1), place - (float)before};
}

static float along_row(const ua_bitmap *image, int64_t row, between col, int channel)
{
    const uint8_t *line = image->pixels + row * image->width * image->channels + channel;
    const float before = line[col.before * image->channels];
    return before + ((float)line[col.after * image->channels] - before) * col.share;
}

static void stretch(const ua_framing *f, const ua_bitmap *image, float *framed)
{
    for (int y = 0; y < f->side; y++) {
        const between row = source_of(f, y, image->height);
        for (int x = 0; x < f->side; x++) {
            const between col = source_of(f, x, image->width);
            for (int c = 0; c < RGB; c++) {
                const int channel = image->channels == RGB ? c : 0;
                const float above = along_row(image, row.before, col, channel);
                const float below = along_row(image, row.after, col, channel);
                *framed++ = (above + (below - above) * row.share - f->mean[c]) / f->deviation[c];
            }
        }
    }
}

ua_status ua_frame(const ua_framing *framing, const ua_bitmap *image, uint8_t *buffer,
                   float *framed, ua_error *error)
{
    const ua_framing *f = framing;
    if (f->kind != UA_CROP_CENTRE) {
        stretch(f, image, framed);
        return UA_OK;
    }
    /* Sizes and margins are rounded down, as in transformers. */
    const int64_t shorter = ua_imin(image->width, image->height);
    const int64_t width = (int64_t)f->short_side * image->width / shorter;
    const int64_t height = (int64_t)f->short_side * image->height / shorter;
    const ua_window centre = {width, height, (width - f->side) / 2, (height - f->side) / 2};
    const ua_bitmap cropped = {f->side, f->side, image->channels, buffer};
    UA_TRY(ua_bitmap_resize_window(image, UA_FILTER_BICUBIC, centre, &cropped, error));
    for (int pixel = 0; pixel < f->side * f->side; pixel++)
        for (int c = 0; c < RGB; c++) {
            const float byte = buffer[image->channels == RGB ? RGB * pixel + c : pixel];
            *framed++ = (byte - f->mean[c]) / f->deviation[c];
        }
    return UA_OK;
}
