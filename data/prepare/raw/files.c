/* Sources that have a file for each sample: their shape, their labels, and what is said of them. */
#include <string.h>

#include "core/progress.h"
#include "core/text.h"
#include "data/prepare/layout/labels.h"
#include "data/prepare/layout/manifests.h"
#include "data/prepare/raw/array_files.h"
#include "data/prepare/raw/sources.h"
#include "io/foreign.h"
#include "io/image.h"
#include "io/zarr_store.h"

enum { MEASURED_IMAGES = 256 }; /* spread over the set, so that most mixed sizes show at once */

/* ---- Images */

/* Leaves a broken image's width at 0: it is reported when it is decoded. */
static ua_status measure(const ua_raw *raw, int64_t index, ua_bitmap *image, ua_error *error)
{
    const ua_image_options options = ua_pixel_decoding(&raw->options.pixels, &raw->pixels);
    ua_arena arena = {0};
    char *bytes;
    int64_t size;
    ua_status status = ua_tree_read(&raw->layout.tree, raw->layout.files[index].entry, &arena,
                                    &bytes, &size, error);
    if (status == UA_OK &&
        (status = ua_image_measure(bytes, size, &options, image, error)) != UA_OK)
        ua_error_prefix(error, "%s", ua_layout_locate(&raw->layout, index).text);
    ua_arena_release(&arena);
    if (status != UA_OK)
        image->width = 0;
    return status == UA_ERROR_INPUT ? UA_OK : status;
}

static ua_status adopt_own_size(ua_raw *raw, ua_error *error)
{
    ua_bitmap image = {0};
    for (raw->measured = -1; image.width == 0 && raw->measured + 1 < raw->count;)
        UA_TRY(measure(raw, ++raw->measured, &image, error));
    if (image.width == 0)
        return ua_error_prefix(error, "%s: none of its images can be read", raw->path);
    raw->item.dim[1] = image.height;
    raw->item.dim[2] = image.width;
    const int64_t step = ua_ceil_div(raw->count, MEASURED_IMAGES);
    for (int64_t i = raw->measured + step; i < raw->count; i += step) {
        UA_TRY(measure(raw, i, &image, error));
        if (image.width > 0)
            UA_TRY(ua_raw_check_size(raw, i, image.width, image.height, error));
    }
    return UA_OK;
}

static ua_status plan_images(ua_raw *raw, ua_error *error)
{
    ua_raw_options *o = &raw->options;
    if (*o->array.text || o->shape.rank > 0 || o->white != o->black ||
        o->channels != UA_CHANNELS_AUTO || o->moments != UA_MOMENTS_AUTO)
        return ua_fail(error, UA_ERROR_USAGE,
                       "%s holds images: it takes no --array, --shape, --channels, --white or "
                       "--moments",
                       raw->path);
    if (o->like.rank == 3 && (o->like.dim[0] == 1 || o->like.dim[0] == 3)) {
        o->grey |= o->like.dim[0] == 1;
        o->size = o->size == 0 && o->like.dim[1] == o->like.dim[2] ? o->like.dim[1] : o->size;
    }
    raw->decodes = true;
    raw->type = UA_AS_U8;
    raw->item = UA_SHAPE(o->grey ? 1 : 3, o->size, o->size);
    return o->size > 0 ? UA_OK : adopt_own_size(raw, error);
}

/* ---- Reports */

static void report_samples(const ua_raw *raw, const ua_labels *labels)
{
    char classes[256] = ", without labels";
    if (labels->names) {
        const char *last = strrchr(labels->names, '\n');
        int count = 1;
        for (const char *at = labels->names; *at; at++)
            count += *at == '\n';
        snprintf(classes, sizeof classes, "; classes 0 (%.*s) to %d (%.80s)",
                 (int)ua_imin((int64_t)strcspn(labels->names, "\n"), 80), labels->names, count - 1,
                 last ? last + 1 : labels->names);
    } else if (labels->values) {
        int32_t least = INT32_MAX, most = 0;
        for (int64_t i = 0; i < raw->count; i++) {
            least = labels->values[i] < least ? labels->values[i] : least;
            most = labels->values[i] > most ? labels->values[i] : most;
        }
        snprintf(classes, sizeof classes, "; labels %d to %d", least, most);
    }
    ua_log(raw->log, "%s: %s %s %s%s%s%s%s", raw->path, ua_count_text(raw->count).text,
           raw->decodes ? "images as" : "arrays of",
           ua_shape_text(raw->decodes ? raw->item : raw->stored).text, classes,
           labels->origin ? ", by " : "", labels->origin ? labels->origin : "",
           raw->channels_last ? "; their channels are stored last" : "");
    if (*raw->layout.split_note)
        ua_log(raw->log, "%s: %s", raw->path, raw->layout.split_note);
}

/* Notes and labels are not samples that have gone missing. */
static bool is_note(const char *name)
{
    static const char *const endings[] = {".cls", ".json", ".txt", ".md",  ".html", ".db",
                                          ".ini", ".yaml", ".yml", ".xml", NULL};
    const char *base = ua_base_name(name);
    return ua_has_ending(name, endings) || ua_is_manifest_name(name) ||
           ua_starts_with(base, "README") || ua_starts_with(base, "LICEN") ||
           ua_is_uncertainty_map(name);
}

static void warn_of_other_files(const ua_raw *raw)
{
    const ua_layout *layout = &raw->layout;
    const ua_entries *all = &layout->tree.entries;
    for (int archives = 0; archives < 2; archives++) {
        const ua_entry *example = NULL;
        int64_t count = 0;
        for (const ua_entry *entry = all->items; entry < all->items + all->count; entry++)
            if ((entry->kind == UA_ENTRY_FILE || entry->kind == UA_ENTRY_LINK) &&
                !ua_layout_is_sample(layout, entry) && !is_note(entry->name) &&
                (ua_archive_stem(entry->name) > 0) == archives &&
                !ua_ends_with(raw->options.labels.text, entry->name) && count++ == 0)
                example = entry;
        if (example)
            ua_warn(raw->options.warnings, "%s: %s, such as %s",
                    archives       ? "archives left out because there are loose samples too"
                    : raw->decodes ? "files left out because they lack an image's extension"
                                   : "files left out because they lack an array's extension",
                    ua_count_text(count).text, ua_tree_locate(&layout->tree, example).text);
    }
}

/* ---- Opening */

/* Replaces the message if an archive's entry is of a format that we know and do not read. */
static void explain_entry(const ua_tree *tree, const ua_entry *entry, ua_error *error)
{
    ua_arena arena = {0};
    ua_error why;
    char *bytes;
    int64_t size;
    if (ua_tree_read(tree, entry, &arena, &bytes, &size, &why) == UA_OK &&
        ua_foreign_refuse_bytes(bytes, size, &why) != UA_OK)
        ua_error_set(error, UA_ERROR_INPUT, "%s: %s", ua_tree_locate(tree, entry).text,
                     why.message);
    ua_arena_release(&arena);
}

static ua_status refuse_empty(const ua_raw *raw, ua_error *error)
{
    const ua_entries *all = &raw->layout.tree.entries;
    const ua_entry *example = NULL;
    for (int64_t i = all->count - 1; i >= 0; i--)
        if (all->items[i].kind == UA_ENTRY_FILE && (!example || !is_note(all->items[i].name)))
            example = &all->items[i];
    ua_error_set(error, UA_ERROR_INPUT,
                 "%s: holds no images, files of arrays, CIFAR-10 batches or MNIST files of this "
                 "split%s%s",
                 raw->path, example ? ", but files such as " : "", example ? example->name : "");
    if (example && example->archive && !ua_zarr_is_zipped(raw->path))
        explain_entry(&raw->layout.tree, example, error);
    else if (example || ua_is_folder(raw->path))
        (void)ua_foreign_explain(raw->path, UA_ERROR_INPUT, error);
    return UA_ERROR_INPUT;
}

static ua_status find_labels(ua_raw *raw, ua_labels *labels, ua_error *error)
{
    const ua_raw_options *o = &raw->options;
    const ua_status status =
        o->no_labels ? UA_OK : ua_labels_find(&raw->layout, o->labels.text, labels, error);
    if (status != UA_ERROR_INPUT || !o->labels_are_optional)
        return status;
    ua_log(raw->log, "%s is read without labels, since they are not whole", raw->path);
    *labels = (ua_labels){0};
    return UA_OK;
}

ua_status ua_raw_open_files(ua_raw *raw, ua_error *error)
{
    const ua_layout *layout = &raw->layout;
    ua_labels labels = {0};
    raw->count = layout->count;
    if (raw->count == 0)
        return refuse_empty(raw, error);
    UA_TRY(layout->arrays ? ua_array_files_plan(raw, error) : plan_images(raw, error));
    UA_TRY(find_labels(raw, &labels, error));
    raw->labels = labels.values;
    raw->class_names = labels.names;
    for (int64_t i = 0; i < raw->count; i++)
        ua_raw_note_entry(raw, layout->files[i].entry);
    report_samples(raw, &labels);
    warn_of_other_files(raw);
    return UA_OK;
}
