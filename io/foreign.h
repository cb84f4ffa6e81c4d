/* Names the formats that a reader cannot take, and says what to do with them, so that a sound file
 * is never called damaged. HDF5's layouts are named in hdf5/groups.c. */
#ifndef UA_IO_FOREIGN_H
#define UA_IO_FOREIGN_H

#include "core/error.h"

/* Fails with the name and the remedy if these first bytes of a file are such a format's. Text
 * that could be a table never is. The message leaves the file's name to the caller. */
ua_status ua_foreign_refuse_bytes(const void *bytes, int64_t size, ua_error *error);

/* For the status with which a file or a folder was opened, which it returns. If the input was
 * refused, and is such a format, the message is replaced. It looks at 512 bytes of a file, through
 * gzip too, at a zip's names, and at up to 64 files of a folder. */
ua_status ua_foreign_explain(const char *path, ua_status status, ua_error *error);
/* Whether that would name zarr 2, which its own reader has no need to be told. */
bool ua_is_zarr2(const char *path);

#endif
