#include "plot/sheets.h"

#include <inttypes.h>
#include <png.h>

#include "core/file.h"
#include "plot/forecasts.h"

enum { FIRST, RANKED, SCATTER, FORECASTS, TABLE };
enum { SCALE_ROWS = 256, NUMBER_DIGITS = 6 };

const char *const ua_sheet_names[] = {
    [FIRST] = "samples.png",       [RANKED] = "ranked.png",   [SCATTER] = "scatter.png",
    [FORECASTS] = "forecasts.png", [TABLE] = "forecasts.csv", NULL};

static ua_status draw_sheets(ua_pictures *p, const char *folder, ua_error *error)
{
    if (p->rows > 0 && ua_shape_equal(p->shape, UA_SHAPE(2)))
        return ua_draw_scatter(p, folder, ua_sheet_names[SCATTER], error);
    if (ua_holds_forecasts(p))
        return ua_forecasts_write(p, folder, ua_sheet_names[FORECASTS], ua_sheet_names[TABLE],
                                  error);
    if (p->rows == 0 || p->width == 0)
        return UA_OK;
    UA_TRY(ua_draw_first(p, folder, ua_sheet_names[FIRST], error));
    if (p->has_variance && p->has_score)
        UA_TRY(ua_draw_ranked(p, folder, ua_sheet_names[RANKED], error));
    return UA_OK;
}

ua_status ua_sheets_write(const char *samples_path, const char *folder, ua_error *error)
{
    ua_pictures pictures;
    ua_status status = ua_pictures_open(&pictures, samples_path, error);
    if (status == UA_OK)
        status = ua_folder_create(folder, error);
    if (status == UA_OK)
        status = draw_sheets(&pictures, folder, error);
    ua_pictures_close(&pictures);
    return status;
}

/* Writes `pixels`, and uses them up. */
static ua_status write_png(ua_pictures *p, bool grey, const char *folder, int64_t number,
                           const char *suffix, ua_error *error)
{
    _Static_assert(sizeof(ua_colour) == 3, "pixels lie as libpng takes them");
    uint8_t *bytes = (uint8_t *)p->pixels;
    for (int i = 0; grey && i < p->width * p->height; i++)
        bytes[i] = bytes[3 * i];
    char name[64];
    ua_filename path;
    ua_draft draft;
    snprintf(name, sizeof name, "%0*" PRId64 "%s.png", NUMBER_DIGITS, number, suffix);
    UA_TRY(ua_filename_join(&path, folder, name, error));
    UA_TRY(ua_draft_open(&draft, path.text, error));
    png_image image = {.version = PNG_IMAGE_VERSION,
                       .width = (png_uint_32)p->width,
                       .height = (png_uint_32)p->height,
                       .format = grey ? PNG_FORMAT_GRAY : PNG_FORMAT_RGB};
    /* The draft reports a failed write, with the system's reason. */
    if (png_image_write_to_stdio(&image, draft.stream, 0, bytes, 0, NULL) || ferror(draft.stream))
        return ua_draft_commit(&draft, error);
    ua_draft_discard(&draft);
    return ua_fail(error, UA_ERROR_IO, "%s: cannot write: %s", path.text, image.message);
}

static ua_status write_images(ua_pictures *p, const char *folder, ua_error *error)
{
    ua_scale scale; /* one for all maps, from rows spread over the file */
    int64_t rows[SCALE_ROWS], count = ua_imin(p->rows, SCALE_ROWS);
    for (int64_t i = 0; i < count; i++)
        rows[i] = i * p->rows / count;
    if (p->has_variance && count > 0)
        UA_TRY(ua_pictures_scale(p, rows, (int)count, &scale, error));
    UA_TRY(ua_folder_create(folder, error));
    for (int64_t row = 0; row < p->rows; row++) {
        int32_t index = 0;
        if (p->has_index)
            UA_TRY(ua_h5_read(p->file, "index", row, 1, UA_I32, &index, error));
        int64_t number = p->has_index ? index : row;
        UA_TRY(ua_pictures_sample(p, row, error));
        UA_TRY(write_png(p, !p->bytes && p->shape.dim[0] == 1, folder, number, "", error));
        if (p->has_variance) {
            UA_TRY(ua_pictures_map(p, row, &scale, error));
            UA_TRY(write_png(p, false, folder, number, "_uncertainty", error));
        }
    }
    return UA_OK;
}

ua_status ua_images_write(const char *samples_path, const char *folder, ua_error *error)
{
    ua_pictures pictures;
    ua_status status = ua_pictures_open(&pictures, samples_path, error);
    if (status == UA_OK && pictures.width == 0)
        status = ua_fail(error, UA_ERROR_INPUT,
                         "%s: PNG files need images [C, H, W] of up to 4,096 a side, found %s",
                         samples_path, ua_shape_text(pictures.shape).text);
    if (status == UA_OK)
        status = write_images(&pictures, folder, error);
    ua_pictures_close(&pictures);
    return status;
}
