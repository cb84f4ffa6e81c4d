/* How NumPy describes an array: in a .npy file's header, which an .npz zips, and in a pickle. */
#ifndef UA_IO_ARRAYS_NUMPY_H
#define UA_IO_ARRAYS_NUMPY_H

#include "io/arrays/stored.h"

ua_status ua_npz_list(ua_arrays *file, ua_error *error);
/* Reads the header of the file, or of an entry of its zip. An array of Python objects keeps rank 0.
 */
ua_status ua_npy_read_header(ua_arrays *file, ua_stored *array, ua_error *error);
/* Lists what a pickle at this offset holds. */
ua_status ua_pickled_list(ua_arrays *file, int64_t offset, ua_error *error);

#endif
