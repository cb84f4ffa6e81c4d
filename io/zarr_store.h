/* The files of a zarr store, which is a folder or a zip of one. In a zip they may lie under top
 * folders, and of two entries with one name the later counts, as in zarr's ZipStore.
 * Limit: 2^24 entries in a zip. A store belongs to one thread at a time. */
#ifndef UA_IO_ZARR_STORE_H
#define UA_IO_ZARR_STORE_H

#include "core/file.h"

typedef struct {
    const char *path; /* borrowed */
    struct zip *zip;  /* NULL for a folder */
    int64_t zip_bytes, count;
    struct ua_zarr_entry *entries; /* sorted by key */
} ua_zarr_store;

/* Whether a file is a zip with a zarr array in it. */
bool ua_zarr_is_zipped(const char *path);

/* ua_zarr_store_close is needed after a failure too, and is safe on a zeroed store. */
ua_status ua_zarr_store_open(ua_zarr_store *store, const char *path, ua_error *error);
void ua_zarr_store_close(ua_zarr_store *store);

/* A key is a path in the store, as in "data/action/0.0". */
bool ua_zarr_store_has(const ua_zarr_store *store, const char *key);
/* As ua_file_read. */
ua_status ua_zarr_store_read(const ua_zarr_store *store, const char *key, int64_t limit,
                             ua_arena *arena, char **bytes, int64_t *size, ua_error *error);

#endif
