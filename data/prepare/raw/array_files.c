#include "data/prepare/raw/array_files.h"

#include <math.h>

#include "core/progress.h"
#include "core/text.h"
#include "data/prepare/raw/sources.h"

#define LEAST_LOG_VARIANCE (-30.0F) /* where VAEs clamp it */

enum { FEW_FILES = 16, MANY_ROWS = 100 };

typedef struct {
    ua_raw *raw;
    ua_array_info info;
    void *row; /* NULL to describe it only */
} reading;

/* Without the axis of a batch of one. */
static ua_shape sample_shape(ua_shape shape)
{
    return shape.rank > 1 && shape.dim[0] == 1 ? ua_shape_item(shape) : shape;
}

static ua_status choose_array(ua_raw *raw, ua_arrays *file, ua_error *error)
{
    static const char *const names[] = {"x",       "latent", "latents", "moments", "z", "features",
                                        "feature", "image",  "data",    "arr_0",   NULL};
    const char *name = raw->options.array.text;
    if (!*name && ua_arrays_choose(file, names, &name, error) != UA_OK)
        return ua_error_prefix(error, "choose an --array");
    raw->array = ua_arena_printf(&raw->arena, "%s", name);
    return raw->array ? UA_OK : ua_fail_memory(error, "a name");
}

static ua_status read_array(void *context, ua_arrays *file, const char *path, ua_error *error)
{
    reading *r = context;
    ua_raw *raw = r->raw;
    if (!raw->array)
        UA_TRY(choose_array(raw, file, error));
    UA_TRY(ua_arrays_describe(file, raw->array, &r->info, error));
    if (!r->row)
        return UA_OK;
    const ua_shape first = ua_shape_item(raw->array_shape), found = sample_shape(r->info.shape);
    if (!ua_shape_equal(found, first) || r->info.bytes != raw->stores_bytes)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s holds %s%s, but %s holds %s%s. Each file must be one sample; give a "
                       "folder of labels apart, with --labels or data.labels",
                       path, ua_shape_text(found).text, r->info.bytes ? " of bytes" : "",
                       ua_layout_locate(&raw->layout, 0).text, ua_shape_text(first).text,
                       raw->stores_bytes ? " of bytes" : "");
    return ua_arrays_read(file, raw->array, 0, r->info.shape.dim[0],
                          raw->stores_bytes ? UA_AS_U8 : UA_AS_F32, r->row, error);
}

static ua_status read_entry(reading *r, int64_t index, ua_error *error)
{
    const ua_layout *layout = &r->raw->layout;
    return ua_use_arrays(&layout->tree, layout->files[index].entry, read_array, r, error);
}

ua_status ua_array_files_read(ua_raw *raw, int64_t index, void *row, ua_error *error)
{
    UA_TRY(read_entry(&(reading){raw, .row = row}, index, error));
    float *values = row;
    const int64_t count = raw->moments == UA_MOMENTS_STD ? ua_shape_count(raw->stored) : 0;
    for (int64_t i = count / 2; i < count; i++) {
        if (values[i] < 0)
            return ua_fail(error, UA_ERROR_INPUT,
                           "%s: its second half should be standard deviations, but holds %g; see "
                           "--moments",
                           ua_layout_locate(&raw->layout, index).text, (double)values[i]);
        values[i] = fmaxf(2 * logf(values[i]), LEAST_LOG_VARIANCE);
    }
    return UA_OK;
}

/* A latent has both signs in either half of its channels. */
static ua_status warn_of_moments(ua_raw *raw, ua_error *error)
{
    const int64_t count = ua_shape_count(raw->stored);
    float *values = UA_NEW(&raw->arena, float, count);
    if (!values)
        return ua_fail_memory(error, raw->path);
    UA_TRY(ua_array_files_read(raw, 0, values, error));
    int64_t negative[2] = {0};
    for (int64_t i = 0; i < count; i++)
        negative[i >= count / 2] += values[i] < 0;
    if (count >= 64 && negative[0] % (count / 2) != 0 && negative[1] % (count / 2) == 0)
        ua_warn(raw->options.warnings,
                "%s: all %d channels are read as the sample, but the second half look like %s. If "
                "they are, run `uaflow prepare` with --moments %s; if not, with --moments none",
                raw->path, (int)raw->stored.dim[0],
                negative[1] ? "log variances" : "standard deviations",
                negative[1] ? "logvar" : "std");
    return UA_OK;
}

/* REPA and EDM2 name their files img-mean-std-N.npy, and MAR names its array `moments`. */
static ua_status plan_moments(ua_raw *raw, ua_error *error)
{
    const ua_moments_kind asked = raw->options.moments;
    const bool fits = raw->stored.rank == 3 && raw->stored.dim[0] % 2 == 0 && !raw->stores_bytes &&
                      !raw->channels_last && !ua_raw_rounds(raw);
    const bool says_std = strstr(ua_base_name(raw->layout.files->entry->name), "mean-std");
    raw->moments = asked != UA_MOMENTS_AUTO             ? asked
                   : says_std                           ? UA_MOMENTS_STD
                   : strcmp(raw->array, "moments") == 0 ? UA_MOMENTS_LOG_VARIANCE
                                                        : UA_MOMENTS_NONE;
    if (!ua_raw_has_moments(raw))
        return fits && asked == UA_MOMENTS_AUTO ? warn_of_moments(raw, error) : UA_OK;
    if (!fits)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: expected moments [2 C, H, W] of real numbers, found %s; see --moments",
                       raw->path, ua_shape_text(ua_shape_item(raw->array_shape)).text);
    raw->latent_scale = raw->options.latent_scale > 0 ? raw->options.latent_scale : UA_SD_SCALE;
    ua_log(raw->log, "%s: each file has the means, then the %s, of a latent to be scaled by %g",
           raw->path, raw->moments == UA_MOMENTS_STD ? "standard deviations" : "log variances",
           raw->latent_scale);
    if (raw->options.latent_scale == 0 && raw->stored.dim[0] != 8)
        ua_warn(raw->options.warnings,
                "%s: these latents have %d channels, yet take Stable Diffusion's scale; give "
                "their own to `uaflow prepare --vae-scale`",
                raw->path, (int)raw->stored.dim[0] / 2);
    return UA_OK;
}

/* A few files such as x_train.npy and x_test.npy are whole sets. */
static ua_status refuse_whole_sets(const ua_raw *raw, ua_error *error)
{
    const ua_layout *layout = &raw->layout;
    for (int64_t i = 0; layout->total <= FEW_FILES && i < layout->total; i++) {
        const char *name = ua_base_name(layout->files[i].entry->name);
        if (layout->total == 1 ||
            (!strpbrk(name, "0123456789") && ua_split_within(name, strlen(name)) != UA_SPLIT_NONE))
            return ua_fail(error, UA_ERROR_INPUT, "%s holds %s: give %s%s%s", raw->path,
                           layout->total == 1 ? "only one file of arrays"
                                              : "a file of arrays for each split",
                           layout->total == 1 ? ua_layout_locate(layout, 0).text : "one of them",
                           layout->total == 1 ? " itself" : "",
                           layout->files->entry->archive ? ", unpacked" : "");
    }
    return UA_OK;
}

ua_status ua_array_files_plan(ua_raw *raw, ua_error *error)
{
    const ua_filename path = ua_layout_locate(&raw->layout, 0);
    reading first = {.raw = raw};
    UA_TRY(refuse_whole_sets(raw, error));
    UA_TRY(read_entry(&first, 0, error));
    const ua_shape shape = sample_shape(first.info.shape);
    if (shape.rank > 3 || ua_shape_count(shape) == 0)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: expected one sample in each file, with up to 3 axes, but %s is %s; a "
                       "file of many samples is read by itself",
                       path.text, raw->array, ua_shape_text(first.info.shape).text);
    raw->stores_bytes = first.info.bytes;
    raw->array_shape = ua_shape_batched(raw->count, shape);
    UA_TRY(ua_raw_adopt_shape(raw, shape, error));
    if (raw->layout.total <= FEW_FILES && shape.rank > 1 && shape.dim[0] >= MANY_ROWS &&
        !raw->channels_last)
        ua_warn(raw->options.warnings,
                "%s: each file is read as one sample of %s; if it holds many, join the files into "
                "one array",
                raw->path, ua_shape_text(shape).text);
    return plan_moments(raw, error);
}
