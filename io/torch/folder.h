/* Weights as they lie in folders: which file a folder stands for, and the shards of one set. */
#ifndef UA_IO_TORCH_FOLDER_H
#define UA_IO_TORCH_FOLDER_H

#include "core/file.h"
#include "io/tree/entries.h"

typedef struct {
    const char **items;
    int count;
} ua_file_list;

/* The folder that holds a file: "." for a bare name. */
ua_filename ua_folder_of(const char *path);
/* Whether the folder has this entry. If so, and only then, the optional `found` is its path. */
bool ua_folder_holds(const char *folder, const char *name, ua_filename *found);

/* The names of a folder's weight files and shard indexes, sorted. */
ua_status ua_weight_files(const char *folder, ua_arena *arena, ua_file_list *names,
                          ua_error *error);

/* Whether a name is like model-00001-of-00002.safetensors. */
bool ua_is_shard(const char *name);
/* The paths of the files that hold the tensors which `path` stands for: those that an index names,
 * a shard and its fellows, or else the file alone. */
ua_status ua_shards_of(const char *path, ua_arena *arena, ua_file_list *paths, ua_error *error);

#endif
