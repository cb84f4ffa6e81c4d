/* Which archives of a tree hold its samples, and as which folders they are seen. */
#ifndef UA_DATA_PREPARE_LAYOUT_MOUNTS_H
#define UA_DATA_PREPARE_LAYOUT_MOUNTS_H

#include "io/tree/tree.h"

/* An archive becomes a folder of its own name, and so a class or a split. Shards add to the folder
 * that they lie in, one after another. Archives beside loose samples are left alone. */
ua_status ua_mount_archives(ua_tree *tree, ua_error *error);

#endif
