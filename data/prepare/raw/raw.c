/* Opens a source, and works out the shape and type of its items. */
#include "data/prepare/raw/raw.h"

#include <math.h>
#include <stdlib.h>

#include "core/progress.h"
#include "core/text.h"
#include "data/prepare/raw/sources.h"
#include "data/survey.h"

#define AT(member) offsetof(ua_raw_options, member)

static const char *const split_names[] = {"train", "test", NULL};
static const char *const channel_names[] = {"auto", "first", "last", NULL};

const ua_option ua_raw_option_table[] = {
    {"size", UA_OPTION_INT, AT(size), NULL,
     "resize and crop images to N x N, as ADM does (default: unchanged)", .least = 1, .most = 4096},
    {"grey", UA_OPTION_BOOL, AT(grey), "false", .help = "convert images to greyscale"},
    {"split", UA_OPTION_CHOICE, AT(split), "train", "the split to read, if SOURCE has both",
     .choices = split_names},
    {"array", UA_OPTION_FILENAME, AT(array), NULL,
     .help = "the name of the array to read, if SOURCE has several"},
    {"labels", UA_OPTION_FILENAME, AT(labels), NULL,
     .help = "the labels: the name of an array in SOURCE, or another file"},
    {"no_labels", UA_OPTION_BOOL, AT(no_labels), "false", .help = "leave the labels out"},
    {"shape", UA_OPTION_INTS, AT(shape), NULL,
     "reshape each row, for example to 3,32,32 (default: as stored)", .least = 1, .most = 1 << 28},
    {"channels", UA_OPTION_CHOICE, AT(channels), "auto",
     "the position of the channel axis in stored images", .choices = channel_names},
    {"white", UA_OPTION_REAL, AT(white), NULL,
     "round pixels to bytes, mapping this value to 255 (default: no rounding)", .least = -1e30,
     .most = 1e30},
    {"black", UA_OPTION_REAL, AT(black), "0", "with --white, the value that maps to 0",
     .least = -1e30, .most = 1e30},
    {0},
};

static ua_status plan_arrays(ua_raw *raw, ua_error *error)
{
    const ua_raw_options *o = &raw->options;
    const bool changes = o->size > 0 || o->grey;
    raw->type = raw->stores_bytes || ua_raw_rounds(raw) ? UA_AS_U8 : UA_AS_F32;
    raw->item = raw->stored;
    if (changes &&
        (raw->item.rank != 3 || raw->item.dim[0] > 4 || (o->grey && raw->item.dim[0] % 2 == 0)))
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: --%s needs grey or RGB images, and the items are %s; see --shape and "
                       "--channels",
                       raw->path, o->grey ? "grey" : "size", ua_shape_text(raw->item).text);
    if (changes && raw->type != UA_AS_U8)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: --%s works on bytes, and these are other numbers: give their range, "
                       "as in --white 1, --white 255 or --black -1 --white 1",
                       raw->path, o->grey ? "grey" : "size");
    if (o->grey)
        raw->item.dim[0] = 1;
    if (o->size > 0)
        raw->item.dim[1] = raw->item.dim[2] = o->size;
    return UA_OK;
}

/* Pixels that are stored as other numbers than bytes easily reach training at the wrong scale. */
static ua_status warn_of_range(ua_raw *raw, ua_error *error)
{
    if (raw->type != UA_AS_F32 || raw->item.rank != 3 || raw->item.dim[0] % 2 == 0)
        return UA_OK;
    const int64_t width = ua_shape_count(raw->item);
    const int64_t rows = ua_imin(raw->count, ua_ceil_div(1 << 18, width));
    float *values = UA_NEW(&raw->arena, float, rows *width), least = INFINITY, most = -INFINITY;
    if (!values)
        return ua_fail_memory(error, raw->path);
    UA_TRY(ua_raw_read_rows(raw, 0, rows, values, error));
    for (int64_t i = 0; i < rows * width; i++) {
        least = fminf(least, values[i]);
        most = fmaxf(most, values[i]);
    }
    if (least >= 0)
        ua_warn(raw->options.warnings,
                "the first values run from %g to %g and are kept, but models expect "
                "[-1, 1]; for pixels pass --white %s",
                (double)least, (double)most,
                most <= 1     ? "1"
                : most <= 255 ? "255"
                              : "65535");
    return UA_OK;
}

ua_status ua_raw_open(ua_raw *raw, const char *path, const ua_raw_options *options, FILE *log,
                      ua_error *error)
{
    *raw = (ua_raw){.path = path, .options = *options, .log = log};
    if (options->no_labels && *options->labels.text)
        return ua_fail(error, UA_ERROR_USAGE, "give --labels or --no-labels, not both");
    UA_TRY(ua_raw_open_arrays(raw, error));
    if (raw->count == 0)
        return ua_raw_list_images(raw, error);
    UA_TRY(plan_arrays(raw, error));
    if (raw->parts->arrays)
        UA_TRY(ua_survey_rounding(raw->parts->arrays, path, raw->parts->name, options->warnings,
                                  error));
    return warn_of_range(raw, error);
}

void ua_raw_close(ua_raw *raw)
{
    for (int i = 0; i < UA_RAW_MAX_PARTS; i++) {
        ua_arrays_close(raw->parts[i].arrays);
        ua_input_close(&raw->parts[i].records);
    }
    free(raw->names);
    ua_arena_release(&raw->arena);
}
