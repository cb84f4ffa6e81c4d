/* Arrays of numbers in a zarr 2 store, read by rows (indices of the first axis).
 *
 * Chunks are plain, or compressed by Blosc, zlib or gzip, in either memory order. Filters are
 * refused. So is a missing chunk, which zarr would fill in: in a recording it means a cut copy.
 * Limits: 64 KiB of metadata, 6 axes, 2^48 elements, 1 GiB a chunk. */
#ifndef UA_IO_ZARR_H
#define UA_IO_ZARR_H

#include "core/shape.h"
#include "io/numbers.h"
#include "io/zarr_store.h"

typedef enum { UA_ZARR_PLAIN, UA_ZARR_BLOSC, UA_ZARR_DEFLATE } ua_zarr_codec;

/* It holds no resource, and borrows its store and its name. */
typedef struct {
    const ua_zarr_store *store;
    const char *name;
    ua_filename folder; /* the two joined, for messages */
    ua_shape shape, chunk;
    ua_number_type type;
    ua_zarr_codec codec;
    bool column_major;
    char separator; /* between the indices in a chunk's name */
} ua_zarr;

/* `name` is the array's path in the store, as in "data/action". */
ua_status ua_zarr_open(const ua_zarr_store *store, const char *name, ua_zarr *array,
                       ua_error *error);
/* Refuses a value that is not finite, by its row. Each call decodes the chunks that it touches, so
 * read whole runs of chunk.dim[0] rows. */
ua_status ua_zarr_read(const ua_zarr *array, int64_t first, int64_t count, float *values,
                       ua_error *error);

#endif
