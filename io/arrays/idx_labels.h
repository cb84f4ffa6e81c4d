/* An IDX file of images has its labels in another file. */
#ifndef UA_IO_ARRAYS_IDX_LABELS_H
#define UA_IO_ARRAYS_IDX_LABELS_H

#include <string.h>

#include "core/file.h"
#include "core/text.h"

/* train-labels-idx1-ubyte for train-images-idx3-ubyte, or NULL. */
static inline const char *ua_idx_labels_name(const char *path, ua_arena *arena)
{
    const char *name = strrchr(path, '/'), *at = strstr(name ? name : path, "images");
    if (!at || !at[6] || !ua_starts_with(at + 7, "idx3"))
        return NULL;
    return ua_arena_printf(arena, "%.*slabels%cidx1%s", (int)(at - path), path, at[6], at + 11);
}

/* The same, if there is such a file. */
static inline const char *ua_idx_labels_beside(const char *path, ua_arena *arena)
{
    const char *beside = ua_idx_labels_name(path, arena);
    return beside && ua_file_exists(beside) ? beside : NULL;
}

#endif
