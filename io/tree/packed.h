/* One tar or zip archive: listing it, and reading its entries in any order. The messages leave the
 * archive's name to the caller. */
#ifndef UA_IO_TREE_PACKED_H
#define UA_IO_TREE_PACKED_H

#include <zip.h>

#include "io/tree/entries.h"

/* Some bytes of a file. */
typedef struct {
    const char *path;
    int64_t start, size;
} ua_extent;

/* A scratch file for what cannot be read in place. Zeroed, it is empty. */
typedef struct {
    ua_input file;
    int64_t limit; /* of its size, against archives that unpack without end */
} ua_spool;

/* Each adds the archive's entries to an empty list, sorted, and named from the archive's root.
 * A compressed tar is first unpacked to the spool as one stream, and `extent` then lies there. */
ua_status ua_tar_list(ua_extent *extent, ua_spool *spool, ua_entries *list, ua_error *error);
ua_status ua_zip_list(zip_t *zip, ua_entries *list, ua_error *error);

ua_status ua_zip_open(ua_extent extent, zip_t **zip, ua_error *error);
/* Into `bytes`; or, if that is NULL, to the spool's end. */
ua_status ua_zip_read(zip_t *zip, const ua_entry *entry, char *bytes, ua_spool *spool,
                      ua_error *error);

#endif
