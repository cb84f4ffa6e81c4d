/* Opens a source, and works out the shape and type of its items. */
#include "data/prepare/raw/raw.h"

#include <math.h>
#include <stdlib.h>

#include "core/class_names.h"
#include "core/progress.h"
#include "core/text.h"
#include "data/prepare/raw/sources.h"
#include "data/survey.h"

#define AT(member) offsetof(ua_raw_options, member)

enum { ITEMS_A_THREAD = 64, BLOCK_BYTES = 64 << 20 };

static const char *const moments_names[] = {"auto", "none", "std", "logvar", NULL};
static const char *const channel_names[] = {"auto", "first", "last", NULL};

const ua_option ua_raw_option_table[] = {
    {"size", UA_OPTION_INT, AT(size), NULL,
     "resize and crop images to N x N, as ADM does (default: unchanged)", .least = 1, .most = 4096},
    {"grey", UA_OPTION_BOOL, AT(grey), "false", .help = "convert images to greyscale"},
    {"split", UA_OPTION_CHOICE, AT(split), "train", "the split to read, if SOURCE has several",
     .choices = ua_split_names},
    {"array", UA_OPTION_FILENAME, AT(array), NULL,
     .help = "the name of the array to read, if SOURCE has several"},
    {"labels", UA_OPTION_FILENAME, AT(labels), NULL,
     .help = "the labels: an array in SOURCE, another file, or a folder with a file for each"},
    {"no_labels", UA_OPTION_BOOL, AT(no_labels), "false", .help = "leave the labels out"},
    {"shape", UA_OPTION_INTS, AT(shape), NULL,
     "reshape each row, for example to 3,32,32 (default: as stored)", .least = 1, .most = 1 << 28},
    {"channels", UA_OPTION_CHOICE, AT(channels), "auto",
     "the position of the channel axis in stored images", .choices = channel_names},
    {"moments", UA_OPTION_CHOICE, AT(moments), "auto",
     "what follows the means in a file that caches one latent", .choices = moments_names,
     .since_format = 2},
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
    int white = most <= 1 ? 1 : 255; /* 16-bit arrays, too, often use 10, 12 or 14 bits */
    while ((float)white < most && white < UINT16_MAX)
        white = 4 * white + 3;
    if (least >= 0)
        ua_warn(raw->options.warnings,
                "the first values run from %g to %g and are kept, but models expect "
                "[-1, 1]; for pixels pass --white %d",
                (double)least, (double)most, white);
    return UA_OK;
}

bool ua_raw_is_tree(const char *path)
{
    ua_arrays *file = NULL;
    ua_error unused;
    const char *name;
    if (!ua_is_archive(path))
        return ua_is_folder(path);
    const bool is_npz =
        ua_ends_with(path, ".zip") && ua_arrays_open(path, &file, &unused) == UA_OK &&
        ua_arrays_choose(file, (const char *const[]){"x", "arr_0", NULL}, &name, &unused) == UA_OK;
    ua_arrays_close(file);
    return !is_npz;
}

static ua_status open_tree(ua_raw *raw, ua_error *error)
{
    if (ua_is_folder(raw->path))
        UA_TRY(ua_raw_open_arrays(raw, error));
    if (raw->count > 0)
        return UA_OK;
    UA_TRY(ua_layout_open(&raw->layout, raw->path, raw->options.warnings, error));
    const ua_entries *all = &raw->layout.tree.entries;
    if (!ua_is_folder(raw->path))
        ua_raw_note_file(raw, "", raw->path);
    for (int64_t i = 0; i < all->count; i++)
        if (all->items[i].kind == UA_ENTRY_MOUNTED)
            ua_raw_note_entry(raw, &all->items[i]);
    UA_TRY(ua_layout_choose(&raw->layout, raw->options.split, error));
    if (raw->layout.count == 0)
        UA_TRY(ua_raw_open_arrays(raw, error));
    return raw->count > 0 ? UA_OK : ua_raw_open_files(raw, error);
}

ua_status ua_raw_open(ua_raw *raw, const char *path, const ua_raw_options *options, FILE *log,
                      ua_error *error)
{
    *raw = (ua_raw){
        .path = path, .options = *options, .log = log, .pixels.bits = options->pixels.bits};
    UA_TRY(ua_pixel_options_check(&options->pixels, error));
    if (options->split > UA_SPLIT_ALL)
        raw->options.split = UA_SPLIT_VAL;
    if (options->no_labels && *options->labels.text)
        return ua_fail(error, UA_ERROR_USAGE, "give --labels or --no-labels, not both");
    UA_TRY(ua_raw_is_tree(path) ? open_tree(raw, error) : ua_raw_open_arrays(raw, error));
    if (raw->decodes)
        return UA_OK;
    if (ua_pixel_options_given(&options->pixels))
        return ua_fail(error, UA_ERROR_USAGE,
                       "--background, --bits and --legacy-pixels are for image files; for arrays "
                       "see --white");
    if (options->moments > UA_MOMENTS_NONE && !ua_raw_has_moments(raw))
        return ua_fail(error, UA_ERROR_USAGE, "--moments is for latents that have a file each");
    UA_TRY(plan_arrays(raw, error));
    if (raw->parts->arrays)
        ua_survey_rounding(raw->parts->arrays, path, raw->parts->name, options->warnings);
    return warn_of_range(raw, error);
}

ua_status ua_raw_note_attributes(const ua_raw *raw, ua_settings *attributes, ua_error *error)
{
    if (raw->class_names)
        UA_TRY(ua_settings_set(attributes, UA_CLASS_NAMES_KEY, raw->class_names, "", error));
    if (raw->decodes)
        UA_TRY(ua_pixels_note(&raw->options.pixels, &raw->pixels, attributes, error));
    return ua_raw_has_moments(raw)
               ? ua_settings_set(attributes, "latent.scale",
                                 ua_float_text((float)raw->latent_scale).text, "", error)
               : UA_OK;
}

int64_t ua_raw_block(const ua_raw *raw, int threads)
{
    const int64_t fitting = BLOCK_BYTES / ua_imax(ua_raw_item_bytes(raw), ua_raw_row_bytes(raw));
    const int64_t wanted = (int64_t)threads * ITEMS_A_THREAD * (raw->layout.count > 0 ? 1 : 16);
    return ua_imax(ua_imin(fitting, wanted), 1);
}

void ua_raw_close(ua_raw *raw)
{
    for (int i = 0; i < UA_RAW_MAX_PARTS; i++) {
        ua_arrays_close(raw->parts[i].arrays);
        ua_input_close(&raw->parts[i].records);
    }
    ua_layout_close(&raw->layout);
    ua_arena_release(&raw->arena);
}
