/* The two containers of torch.save, zip and legacy: a pickle, and the storages that it names. */
#ifndef UA_IO_TORCH_ARCHIVE_H
#define UA_IO_TORCH_ARCHIVE_H

#include <zip.h>

#include "core/file.h"
#include "io/numbers.h"
#include "io/torch/pickle.h"

/* A flat array, of which tensors are views. */
typedef struct {
    const char *key, *class_name;
    ua_number_type type;
    int64_t count;    /* of elements, as the pickle has it */
    int64_t bytes;    /* what the file holds of it, or -1 if it is not there */
    int64_t place;    /* its index in the zip, or its offset in the legacy file */
    bool crc_pending; /* no read has checked its CRC yet */
    bool seekable;
} ua_storage;

typedef struct {
    ua_input input;
    zip_t *zip; /* NULL for a legacy file */
    ua_pickle pickle;
    ua_storage *storages; /* sorted by key */
    int count;
    ua_arena arena;
} ua_archive;

/* Takes over the open input; ua_archive_close is needed after a failure too. The messages here
 * leave the file's name to the caller. */
ua_status ua_archive_open(ua_archive *archive, const ua_input *input, ua_error *error);
void ua_archive_close(ua_archive *archive);

/* The storage that a persistent value names, if the file holds the whole of it. */
ua_status ua_archive_find(const ua_archive *archive, const ua_py *persistent, ua_storage **storage,
                          ua_error *error);
/* Bytes offset .. offset + size - 1 of such a storage. */
ua_status ua_archive_read(ua_archive *archive, ua_storage *storage, int64_t offset, int64_t size,
                          void *bytes, ua_error *error);

#endif
