/* Named arrays in HDF5 files, read and written by rows (indices of the first axis). Memory does
 * not grow with a file's size. A ua_h5 belongs to one thread at a time. */
#ifndef UA_IO_HDF5_HDF5_H
#define UA_IO_HDF5_HDF5_H

#include "core/config/settings.h"
#include "core/dtype.h"
#include "core/identity.h"
#include "core/shape.h"
#include "io/numbers.h"

typedef struct ua_h5 ua_h5;

/* Whether two threads may use two files at once. It depends on how HDF5 was built. */
bool ua_h5_thread_safe(void);

/* ua_identity_of any input. For HDF5 it covers the other files in which the root's arrays lie. */
ua_identity ua_identity_with_sources(const char *path);

/* Read-only. Refuses a file of uaflow's own whose format is newer than this version's. */
ua_status ua_h5_open(const char *path, ua_h5 **file, ua_error *error);
bool ua_h5_is_own(const ua_h5 *file);
/* A new file, which takes its place at `path` only with ua_h5_commit. */
ua_status ua_h5_create(const char *path, ua_h5 **file, ua_error *error);
ua_status ua_h5_commit(ua_h5 *file, ua_error *error);
/* Always needed; discards a new file that was not committed. */
void ua_h5_close(ua_h5 *file);

bool ua_h5_has(ua_h5 *file, const char *name);
/* The name of the root group's member `index`, in the order of names. NULL past the last. */
const char *ua_h5_member(ua_h5 *file, int index);
/* For a file that lacks the array that was wanted: fails if it has robomimic's layout. */
ua_status ua_h5_refuse_robomimic(ua_h5 *file, ua_error *error);
ua_status ua_h5_shape(ua_h5 *file, const char *name, ua_shape *shape, ua_error *error);
/* Whether the array is stored as unsigned bytes. */
bool ua_h5_holds_bytes(ua_h5 *file, const char *name);
/* Rows first .. first + count - 1 of an array of any number type, as UA_F32 or UA_I32.
 * Fails if the file, or one that holds these rows for it, has changed since it was opened.
 * Refuses a value that is not finite, or for UA_I32 not a whole number in range, by its row. */
ua_status ua_h5_read(ua_h5 *file, const char *name, int64_t first, int64_t count, ua_dtype type,
                     void *values, ua_error *error);
/* The same, as doubles or bytes too. */
ua_status ua_h5_read_as(ua_h5 *file, const char *name, int64_t first, int64_t count,
                        ua_element_kind as, void *values, ua_error *error);
/* Makes single rows cheap to read in any order. If the array's chunks make them slow, the first
 * call copies it to a nameless file under TMPDIR, or /var/tmp, and reads come from there. */
ua_status ua_h5_prepare_shuffle(ua_h5 *file, const char *name, ua_error *error);

/* Reserves the array's space on disk, so that a full disk shows now and not hours later. */
ua_status ua_h5_add(ua_h5 *file, const char *name, ua_shape shape, ua_dtype type, ua_error *error);
/* The same, for doubles or bytes too. */
ua_status ua_h5_add_as(ua_h5 *file, const char *name, ua_shape shape, ua_element_kind type,
                       ua_error *error);
/* `values` has the type that the array was added with. */
ua_status ua_h5_write(ua_h5 *file, const char *name, int64_t first, int64_t count,
                      const void *values, ua_error *error);

/* The attributes of a group ("/" is the root); an array's can be read too. A value that reads as a
 * number is stored as one. */
ua_status ua_h5_write_attributes(ua_h5 *file, const char *group, const ua_settings *settings,
                                 ua_error *error);
ua_status ua_h5_read_attributes(ua_h5 *file, const char *group, ua_settings *settings,
                                ua_error *error);
/* Says in the root's attributes what the file is (format.h). */
ua_status ua_h5_stamp(ua_h5 *file, const char *kind, int format, ua_error *error);

#endif
