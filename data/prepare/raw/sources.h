/* The two kinds of source behind raw.h: a file for each sample (files.c), and arrays (arrays.c). */
#ifndef UA_DATA_PREPARE_RAW_SOURCES_H
#define UA_DATA_PREPARE_RAW_SOURCES_H

#include <string.h>
#include <sys/stat.h>
#include <zlib.h>

#include "data/prepare/raw/raw.h"

#define UA_SD_SCALE 0.18215 /* what Stable Diffusion's latents are multiplied by */

/* For a layout whose samples have been chosen. */
ua_status ua_raw_open_files(ua_raw *raw, ua_error *error);
/* Leaves `count` at 0 for a tree that is not CIFAR-10's or MNIST's. It looks in the layout's tree
 * once that is open. */
ua_status ua_raw_open_arrays(ua_raw *raw, ua_error *error);
/* Rows as they are stored, in bytes or f32. */
ua_status ua_raw_read_rows(ua_raw *raw, int64_t first, int64_t count, void *rows, ua_error *error);

/* shapes.c: sets `stored` from a row as it lies; and refuses an image of another size. */
ua_status ua_raw_adopt_shape(ua_raw *raw, ua_shape row, ua_error *error);
ua_status ua_raw_check_size(const ua_raw *raw, int64_t index, int width, int height,
                            ua_error *error);

/* A well-known data set's files go by their names in the layout's tree, if that is open. */
static inline bool ua_raw_has_file(const ua_raw *raw, const char *path)
{
    const ua_tree *tree = &raw->layout.tree;
    return tree->store ? ua_entries_find(&tree->entries, 0, path, 0) != NULL : ua_file_exists(path);
}

static inline ua_status ua_raw_use_file(const ua_raw *raw, const char *path, ua_path_user *use,
                                        void *context, ua_error *error)
{
    const ua_tree *tree = &raw->layout.tree;
    const ua_entry *entry = ua_entries_find(&tree->entries, 0, path, 0);
    if (tree->store && !entry)
        return ua_fail(error, UA_ERROR_INPUT, "%s: %s is missing", raw->path, path);
    return entry ? ua_tree_lend(tree, entry, use, context, error) : use(context, path, error);
}

/* Whether --white and --black ask for values to be rounded to bytes. */
static inline bool ua_raw_rounds(const ua_raw *raw)
{
    return raw->options.white != raw->options.black;
}

static inline void ua_raw_note_dates(ua_raw *raw, const char *name, int64_t size, int64_t time)
{
    const int64_t facts[] = {size, time};
    raw->digest = (uint32_t)crc32_z(raw->digest, (const Bytef *)name, strlen(name) + 1);
    raw->digest = (uint32_t)crc32_z(raw->digest, (const Bytef *)facts, sizeof facts);
}

/* Each makes a file part of the source's identity. An archive's content counts as one file's. */
static inline void ua_raw_note_entry(ua_raw *raw, const ua_entry *entry)
{
    if (entry->archive == 0)
        ua_file_set_add(&raw->files, entry->name, ua_tree_locate(&raw->layout.tree, entry).text);
    ua_raw_note_dates(raw, entry->name, entry->size, entry->time);
}

static inline void ua_raw_note_file(ua_raw *raw, const char *name, const char *path)
{
    struct stat file = {0};
    ua_file_set_add(&raw->files, name, path);
    (void)stat(path, &file);
    ua_raw_note_dates(raw, name, file.st_size, file.st_mtim.tv_sec);
}

#endif
