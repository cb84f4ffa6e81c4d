/* The layer under each format's reader: the list of a file's arrays, and an array's bytes and rows,
 * wherever and in whichever order they are stored. Errors leave the file's name to arrays.c. */
#ifndef UA_IO_ARRAYS_STORED_H
#define UA_IO_ARRAYS_STORED_H

#include <zip.h>

#include "core/file.h"
#include "io/arrays/arrays.h"
#include "io/torch/file.h"

enum { UA_MAX_ARRAYS = 4096 };

/* An array of any format but HDF5. Its bytes are in the first of `held`, `copy`, the tensors, the
 * zip and the file itself that there is. */
typedef struct {
    const char *name;
    ua_shape shape; /* its rank is 0 until its header has been read */
    ua_number_type type;
    bool fortran; /* the first axis varies fastest */
    const void *held;
    ua_input copy;
    int64_t start; /* where the data starts, in the file or the zip's entry; or its .mat element; or
                      its index among the tensors */
    struct {
        int64_t index, size, position;
        zip_file_t *stream;
        bool compressed;
    } entry;
    struct {
        char *rows; /* some rows of a Fortran array, row-major */
        int64_t first, count;
    } band;
    struct {
        const char *refusal; /* why it cannot be read, or NULL */
        void *values;
    } matlab;
} ua_stored;

struct ua_arrays {
    ua_input input;
    ua_h5 *hdf5; /* then `arrays` has only columns that are stored as one row */
    struct {
        bool v5, big_endian;
        ua_h5 *v73;
    } matlab;
    zip_t *zip;
    ua_torch_file *torch; /* whose tensors are read as f32 */
    bool assembled;       /* by ua_arrays_adopt */
    void *idx;
    ua_stored *arrays;
    int count;
    ua_arena arena;
};

static inline int64_t ua_stored_row_bytes(const ua_stored *array)
{
    return ua_shape_count(ua_shape_item(array->shape)) * array->type.bytes;
}

ua_status ua_arrays_append(ua_arrays *file, ua_stored array, ua_error *error);

/* Bytes from `start` on, as stored. */
ua_status ua_stored_bytes(ua_arrays *file, ua_stored *array, int64_t offset, int64_t size,
                          void *bytes, ua_error *error);
/* Whole rows, row-major. */
ua_status ua_stored_rows(ua_arrays *file, ua_stored *array, int64_t first, int64_t count,
                         void *rows, ua_error *error);
ua_status ua_stored_prepare_shuffle(ua_arrays *file, ua_stored *array, ua_error *error);
void ua_stored_close(ua_stored *array);

#endif
