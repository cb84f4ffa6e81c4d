/* IDX arrays, as MNIST and its relatives come: gzipped or not, and held whole. */
#ifndef UA_IO_ARRAYS_IDX_H
#define UA_IO_ARRAYS_IDX_H

#include "core/error.h"
#include "core/shape.h"
#include "io/numbers.h"

typedef struct {
    ua_shape shape;
    ua_number_type type;
    void *data; /* as stored; the caller frees it */
} ua_idx;

/* Whether a file that starts with these bytes is IDX, or at least gzip. */
bool ua_idx_recognises(const uint8_t start[4]);
/* Refuses a value that is not finite, by its row. */
ua_status ua_idx_read(const char *path, ua_idx *array, ua_error *error);

#endif
