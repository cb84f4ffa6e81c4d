/* What the sources behind hdf5.h share. library.c is their lowest layer.
 */
#ifndef UA_IO_HDF5_PRIVATE_H
#define UA_IO_HDF5_PRIVATE_H

#include <hdf5.h>

#include "core/file.h"
#include "core/fork.h"
#include "core/threads.h"
#include "io/hdf5/hdf5.h"

/* Another file, which holds some of an array's rows. HDF5 opens it by name when it needs it. */
typedef struct {
    const char *path;
    ua_range rows;
    ua_watch watch;
} ua_h5_source;

/* An array stays open once it is used, so that reading a row costs no look-up. */
typedef struct {
    const char *name;
    hid_t id;
    ua_shape shape;
    bool bytes;              /* stored as unsigned bytes */
    bool shuffles;           /* ua_h5_prepare_shuffle has seen to it */
    ua_element_kind written; /* what ua_h5_write is given */
    bool is_copy;            /* its rows now come from a copy of our own */
    ua_h5_source *sources;
    int source_count;
} ua_h5_array;

struct ua_h5 {
    ua_filename path;
    ua_input input; /* of a file that is read */
    hid_t id;
    hid_t transfer;   /* lends HDF5 `conversion`, or it would clear a megabyte for each row */
    ua_draft draft;   /* of a new file */
    bool borrowed;    /* the draft is another's to commit or discard */
    int64_t reserved; /* its bytes set aside on disk */
    ua_h5_array *arrays;
    int count;
    ua_arena arena;
    double conversion[8192];
};

/* ---- library.c */

/* Begins each function that is called from outside and calls HDF5, which has one lock for the whole
 * process. It also stops HDF5 from printing its errors, a setting that is a thread's own. */
#define UA_H5_ENTER                                                                                \
    UA_FORKS_WAIT;                                                                                 \
    ua_h5_quiet()
void ua_h5_quiet(void);
/* For the HDF5 call that has just failed: "PATH: cannot ACTION NAME: its innermost reason". */
ua_status ua_h5_fail(const ua_h5 *file, const char *action, const char *name, ua_error *error);
/* Lets go of a handle of any kind, or of a failed one. */
void ua_h5_drop(hid_t id);
/* How we open every file. The caller drops it. */
hid_t ua_h5_access(void);
/* Sets a file's first bytes aside where the system can. Returns 0, or why there is no space. */
int ua_h5_allocate(int descriptor, int64_t bytes);
/* Sets more of the disk aside for a new file. HDF5 cannot close a file after a failed write. */
ua_status ua_h5_reserve(ua_h5 *file, int64_t bytes, ua_error *error);

/* ---- rows.c, groups.c, sources.c and lzf_filter.c */

/* Opens it again, with a cache for so many bytes of decompressed chunks. */
void ua_h5_set_cache(const ua_h5 *file, ua_h5_array *array, size_t bytes);
/* Opens an array. The result lasts until the next array is opened. */
ua_status ua_h5_find(ua_h5 *file, const char *name, ua_h5_array **found, ua_error *error);
/* Fails if `name` is a group, and says what that holds. */
ua_status ua_h5_refuse_group(ua_h5 *file, const char *name, ua_error *error);
/* Starts to watch the other files in which an array lies. Refuses one that lacks any. */
ua_status ua_h5_find_sources(ua_h5 *file, ua_h5_array *array, ua_error *error);
/* For rows that have just been read, since HDF5 gives zeros for what has been cut off. */
ua_status ua_h5_check_unchanged(const ua_h5 *file, const ua_h5_array *array, ua_range rows,
                                ua_error *error);
/* Teaches HDF5 to read h5py's own compression. */
void ua_h5_register_lzf(void);

#endif
