/* A data set that has a file for each sample, in a folder or in archives (docs/preparing.md): which
 * files are samples, and of which split. */
#ifndef UA_DATA_PREPARE_LAYOUT_LAYOUT_H
#define UA_DATA_PREPARE_LAYOUT_LAYOUT_H

#include "core/warnings.h"
#include "data/prepare/layout/words.h"
#include "io/arrays/arrays.h"
#include "io/tree/tree.h"

typedef struct {
    const ua_entry *entry;
    ua_data_split split;
} ua_sample_file;

/* The start of an entry's name: empty, or ending in '/'. */
typedef struct {
    const char *text;
    size_t length;
} ua_prefix;

typedef struct {
    const char *path;
    ua_tree tree;
    bool arrays;           /* the samples are files of arrays, not images */
    ua_sample_file *files; /* the chosen split's in their order, then the other splits' */
    int64_t count, total;  /* of the chosen split, and of all */
    ua_prefix root;        /* below the folders that only wrap the set */
    ua_prefix classes[UA_SPLIT_NONE + 1]; /* where each split has its class folders; or no text */
    char split_note[128];                 /* which split was chosen; empty without splits */
    ua_warnings warnings;
    ua_arena arena;
} ua_layout;

/* Lists the tree, with its archives. ua_layout_close is needed after a failure too. */
ua_status ua_layout_open(ua_layout *layout, const char *path, ua_warnings warnings,
                         ua_error *error);
/* Finds the samples; `total` stays 0 if there are none. */
ua_status ua_layout_choose(ua_layout *layout, ua_data_split split, ua_error *error);
void ua_layout_close(ua_layout *layout);

/* `uaflow sample` puts such a map beside each image that it writes. It is no sample. */
bool ua_is_uncertainty_map(const char *name);
bool ua_layout_is_sample(const ua_layout *layout, const ua_entry *entry);
/* Of file `index`, for messages. */
ua_filename ua_layout_locate(const ua_layout *layout, int64_t index);

/* Calls `use` with an entry that is open as a file of arrays. `path` is for its messages. */
typedef ua_status ua_arrays_user(void *context, ua_arrays *file, const char *path, ua_error *error);
ua_status ua_use_arrays(const ua_tree *tree, const ua_entry *entry, ua_arrays_user *use,
                        void *context, ua_error *error);

/* The deepest folder that holds both. Start with a `common` that has no text. */
ua_prefix ua_common_folder(ua_prefix common, const char *name);

#endif
