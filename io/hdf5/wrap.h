/* An HDF5 file built around rows that are already on disk. HDF5 cannot take up a file whose writer
 * was killed, nor shorten a plain array; bare rows can do both, and are never copied. */
#ifndef UA_IO_HDF5_WRAP_H
#define UA_IO_HDF5_WRAP_H

#include "core/file.h"
#include "io/hdf5/hdf5.h"

/* Makes the draft a new file with one array, whose rows are the draft's bytes from `*offset` on.
 * Only the rank decides the offset: wrap once to learn it, write rows, and wrap those. The file
 * borrows the draft, so ua_h5_commit completes it but leaves it where it is. ua_h5_close is needed
 * after a failure too. */
ua_status ua_h5_wrap(const ua_draft *draft, const char *name, ua_shape shape, ua_element_kind type,
                     int64_t *offset, ua_h5 **file, ua_error *error);

#endif
