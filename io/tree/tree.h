/* The files of a folder, or of a tar or zip archive, as one sorted list of named entries. Archives
 * among them can be mounted, as if they had been unpacked. Nothing is written under a name that an
 * archive gives: a compressed tar is decompressed once, to a nameless file under TMPDIR. */
#ifndef UA_IO_TREE_TREE_H
#define UA_IO_TREE_TREE_H

#include "io/tree/entries.h"

enum { UA_MAX_ENTRY_BYTES = 1 << 30 };

typedef struct {
    ua_entries entries; /* sorted */
    struct ua_tree_store *store;
} ua_tree;

/* The length of an archive's name without its ending, such as ".tar.gz"; else 0. */
size_t ua_archive_stem(const char *name);
/* By its name, or by a tar's header. */
bool ua_is_archive(const char *path);

/* Links on disk are followed. ua_tree_close is needed after a failure too. */
ua_status ua_tree_open(ua_tree *tree, const char *path, ua_error *error);
void ua_tree_close(ua_tree *tree);

typedef struct {
    const char *folder; /* where its entries go: empty, or ending in '/' */
    int32_t volume;
    const char *top; /* a lone top folder is left out if it has this name, or if this is NULL */
} ua_mount;

/* Adds the entries of the archive that is entry `index`. The list must then be sorted again. */
ua_status ua_tree_mount(ua_tree *tree, int64_t index, ua_mount mount, ua_error *error);

/* For messages: "data/cats.tar/cats/1.jpg". */
ua_filename ua_tree_locate(const ua_tree *tree, const ua_entry *entry);

/* A file's bytes, with a zero byte after them. Threads may call this at once. A fault of this file
 * alone is UA_ERROR_INPUT. */
ua_status ua_tree_read(const ua_tree *tree, const ua_entry *entry, ua_arena *arena, char **bytes,
                       int64_t *size, ua_error *error);

/* Calls `use` with a path that holds the entry, for readers that take a path. What it opens stays
 * readable. An error that names that path is made to name the entry. */
typedef ua_status ua_path_user(void *context, const char *path, ua_error *error);
ua_status ua_tree_lend(const ua_tree *tree, const ua_entry *entry, ua_path_user *use, void *context,
                       ua_error *error);

#endif
