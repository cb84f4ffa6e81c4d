/* Listing a folder of images. A class is the rank of its folder's name, as in torchvision. */
#include <dirent.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "core/ascii.h"
#include "core/class_names.h"
#include "core/progress.h"
#include "core/text.h"
#include "data/prepare/raw/sources.h"

enum { MAX_DEPTH = 16 };

typedef struct {
    ua_raw *raw;
    FILE *names, *classes;
    int32_t class_count;
    int64_t loose, others; /* images in no class, and files that are not images */
    ua_error *error;
} listing;

/* Formats that we cannot decode count too, so that each such file is named, not passed over. */
static bool names_an_image(const char *name)
{
    static const char *const endings[] = {".jpg", ".jpeg", ".jpe",  ".jfif", ".png",
                                          ".bmp", ".gif",  ".tif",  ".tiff", ".webp",
                                          ".ppm", ".pgm",  ".avif", ".heic"};
    const char *dot = strrchr(name, '.');
    for (int i = 0; dot && i < UA_COUNT(endings); i++)
        if (ua_ascii_same(dot, endings[i]))
            return true;
    return false;
}

static int is_visible(const struct dirent *entry)
{
    return entry->d_name[0] != '.' && strcmp(entry->d_name, "__MACOSX") != 0;
}

static int by_name(const struct dirent **a, const struct dirent **b)
{
    return strcmp((*a)->d_name, (*b)->d_name);
}

static ua_status add_image(listing *l, const char *name, const char *path)
{
    ua_raw *raw = l->raw;
    raw->name_starts = ua_arena_grow(&raw->arena, raw->name_starts, raw->count, sizeof(int64_t));
    raw->labels = ua_arena_grow(&raw->arena, raw->labels, raw->count, sizeof(int32_t));
    if (!raw->name_starts || !raw->labels || raw->count == INT32_MAX)
        return ua_fail_memory(l->error, "the list of images");
    raw->name_starts[raw->count] = ftello(l->names);
    raw->labels[raw->count++] = l->class_count - 1;
    l->loose += l->class_count == 0;
    fwrite(name, 1, strlen(name) + 1, l->names);
    ua_raw_note_file(raw, name, path);
    return UA_OK;
}

static ua_status list_folder(listing *l, const char *folder, int depth);

/* Takes the entry if it is of the kind that is wanted now. */
static ua_status visit(listing *l, const char *folder, const struct dirent *entry, bool folders,
                       int depth)
{
    ua_filename name, path;
    UA_TRY(ua_filename_join(&name, folder, entry->d_name, l->error));
    UA_TRY(ua_filename_join(&path, l->raw->path, name.text, l->error));
    if (folders != (entry->d_type != DT_REG && ua_is_folder(path.text)))
        return UA_OK;
    if (!folders) {
        l->others += !names_an_image(entry->d_name);
        return names_an_image(entry->d_name) ? add_image(l, name.text, path.text) : UA_OK;
    }
    if (depth == 0) {
        fputs(l->class_count++ > 0 ? "\n" : "", l->classes);
        ua_class_name_print(l->classes, entry->d_name);
    }
    const int64_t before = l->raw->count;
    UA_TRY(list_folder(l, name.text, depth + 1));
    if (depth == 0 && l->raw->count == before && !l->raw->options.no_labels)
        ua_warn(l->raw->options.warnings, "%s has no images, and still counts as class %d",
                path.text, l->class_count - 1);
    return UA_OK;
}

/* Its files in the order of their names, then its folders. */
static ua_status list_folder(listing *l, const char *folder, int depth)
{
    ua_filename path;
    UA_TRY(ua_filename_join(&path, l->raw->path, folder, l->error));
    if (depth > MAX_DEPTH)
        return ua_fail(l->error, UA_ERROR_INPUT,
                       "%s: more than %d folders deep; does a link lead in a circle?", path.text,
                       MAX_DEPTH);
    struct dirent **entries;
    const int count = scandir(path.text, &entries, is_visible, by_name);
    if (count < 0)
        return ua_fail(l->error, UA_ERROR_IO, "%s: cannot list: %s", path.text, strerror(errno));
    ua_status status = UA_OK;
    for (int pass = 0; pass < 2; pass++)
        for (int i = 0; status == UA_OK && i < count; i++)
            status = visit(l, folder, entries[i], pass == 1, depth);
    for (int i = 0; i < count; i++)
        free(entries[i]);
    free(entries);
    return status;
}

static ua_status check_listing(const listing *l, ua_error *error)
{
    const ua_raw *raw = l->raw;
    const ua_raw_options *o = &raw->options;
    if (raw->count == 0)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: holds no images, CIFAR-10 batches or MNIST files of this split",
                       raw->path);
    if (*o->array.text || *o->labels.text || o->shape.rank > 0 || o->white != o->black ||
        o->channels != UA_CHANNELS_AUTO || o->split != UA_SPLIT_TRAIN)
        return ua_fail(error, UA_ERROR_USAGE,
                       "%s is a folder of images: it takes no --array, --labels, --shape, "
                       "--channels, --white or --split",
                       raw->path);
    if (o->size == 0)
        return ua_fail(error, UA_ERROR_USAGE, "%s is a folder of images: give their --size",
                       raw->path);
    if (l->loose > 0 && l->loose < raw->count && !o->no_labels)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: %s is in no class's folder: move it, or pass --no-labels", raw->path,
                       raw->names);
    return UA_OK;
}

static ua_status adopt_listing(const listing *l, const char *classes, ua_error *error)
{
    ua_raw *raw = l->raw;
    UA_TRY(check_listing(l, error));
    raw->item = UA_SHAPE(raw->options.grey ? 1 : 3, raw->options.size, raw->options.size);
    raw->type = UA_AS_U8;
    if (l->loose > 0 || raw->options.no_labels) {
        raw->labels = NULL;
        ua_log(raw->log, "%s: %s images, without labels", raw->path,
               ua_count_text(raw->count).text);
    } else {
        const char *last = strrchr(classes, '\n');
        raw->class_names = ua_arena_printf(&raw->arena, "%s", classes);
        ua_log(raw->log, "%s: %s images; classes 0 (%.*s) to %d (%s)", raw->path,
               ua_count_text(raw->count).text, (int)strcspn(classes, "\n"), classes,
               l->class_count - 1, last ? last + 1 : classes);
    }
    if (l->others > 0)
        ua_warn(raw->options.warnings, "files left out because they lack an image's extension: %s",
                ua_count_text(l->others).text);
    return raw->arena.failed ? ua_fail_memory(error, "the list of images") : UA_OK;
}

ua_status ua_raw_list_images(ua_raw *raw, ua_error *error)
{
    char *classes = NULL;
    size_t lengths[2];
    listing l = {raw, open_memstream(&raw->names, &lengths[0]),
                 open_memstream(&classes, &lengths[1]), .error = error};
    bool held = l.names && l.classes;
    ua_status status = held ? list_folder(&l, "", 0) : UA_OK;
    held = held && !ferror(l.names) && !ferror(l.classes);
    held &= l.names && fclose(l.names) == 0;
    held &= l.classes && fclose(l.classes) == 0;
    if (status == UA_OK)
        status =
            held ? adopt_listing(&l, classes, error) : ua_fail_memory(error, "the list of images");
    free(classes);
    return status;
}
