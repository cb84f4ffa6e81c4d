/* Writing NumPy's files, an array at a time and each a few rows at a time. arrays.h reads them. */
#ifndef UA_IO_NPY_H
#define UA_IO_NPY_H

#include "core/shape.h"
#include "io/numbers.h"

typedef struct ua_npy ua_npy;

/* An uncompressed .npz of any size; or, if `path` ends in ".npy", a file of one array. It takes
 * its place only with ua_npy_commit. */
ua_status ua_npy_create(const char *path, ua_npy **file, ua_error *error);
/* Starts the next array, once the last has all its rows. */
ua_status ua_npy_add(ua_npy *file, const char *name, ua_shape shape, ua_element_kind type,
                     ua_error *error);
/* Its next `count` rows. */
ua_status ua_npy_write(ua_npy *file, int64_t count, const void *values, ua_error *error);
/* Both, for an array that is whole in memory. */
ua_status ua_npy_put(ua_npy *file, const char *name, ua_shape shape, ua_element_kind type,
                     const void *values, ua_error *error);
ua_status ua_npy_commit(ua_npy *file, ua_error *error);
/* Always needed; discards a file that was not committed. */
void ua_npy_close(ua_npy *file);

#endif
