/* How the HDF5 library is called: its errors, its handles, its settings, and space on disk. */
#include <errno.h>
#include <fcntl.h>
#include <string.h>

#include "io/hdf5/private.h"

enum {
    SIEVE_BYTES = 4 << 10,         /* rows are read in any order, so reading far ahead is wasted */
    INDEX_CACHE_BYTES = 256 << 10, /* as stored; in memory a chunk index takes 8 times as much */
};

void ua_h5_quiet(void)
{
    H5Eset_auto2(H5E_DEFAULT, NULL, NULL);
}

static herr_t keep_innermost(unsigned depth, const H5E_error2_t *entry, void *reason)
{
    if (depth == 0 && entry->desc)
        ua_error_set(reason, UA_ERROR_IO, "%.*s", (int)strcspn(entry->desc, ":,\n"), entry->desc);
    return 0;
}

ua_status ua_h5_fail(const ua_h5 *file, const char *action, const char *name, ua_error *error)
{
    ua_error reason = {.message = "HDF5 gives no reason"};
    H5Ewalk2(H5E_DEFAULT, H5E_WALK_UPWARD, keep_innermost, &reason);
    return ua_fail(error, file->draft.stream ? UA_ERROR_IO : UA_ERROR_INPUT, "%s: cannot %s %s: %s",
                   file->path.text, action, name, reason.message);
}

void ua_h5_drop(hid_t id)
{
    if (id > 0)
        H5Idec_ref(id);
}

bool ua_h5_thread_safe(void)
{
    UA_H5_ENTER;
    hbool_t safe = false;
    return H5is_library_threadsafe(&safe) >= 0 && safe;
}

int ua_h5_allocate(int descriptor, int64_t bytes)
{
    bool full = fallocate(descriptor, 0, 0, bytes) != 0 &&
                (errno == ENOSPC || errno == EDQUOT || errno == EFBIG);
    return full ? errno : 0;
}

ua_status ua_h5_reserve(ua_h5 *file, int64_t bytes, ua_error *error)
{
    if (!file->draft.stream)
        return ua_fail(error, UA_ERROR_USAGE, "%s: not open for writing", file->path.text);
    int problem = ua_h5_allocate(fileno(file->draft.stream), file->reserved + bytes);
    if (problem)
        return ua_fail(error, UA_ERROR_IO, "%s: cannot write: %s", file->path.text,
                       strerror(problem));
    file->reserved += bytes;
    return UA_OK;
}

/* Left alone, the cache of chunk indices grows with the file, to hundreds of megabytes. */
static void fix_index_cache(hid_t access)
{
    H5AC_cache_config_t cache = {.version = H5AC__CURR_CACHE_CONFIG_VERSION};
    H5Pget_mdc_config(access, &cache);
    cache.set_initial_size = true;
    cache.initial_size = cache.min_size = cache.max_size = INDEX_CACHE_BYTES;
    H5Pset_mdc_config(access, &cache);
}

hid_t ua_h5_access(void)
{
    hid_t access = H5Pcreate(H5P_FILE_ACCESS);
    H5Pset_sieve_buf_size(access, SIEVE_BYTES);
    fix_index_cache(access);
    /* Many cluster file systems have no locks, and a file renamed into place needs none. */
#if H5_VERSION_GE(1, 12, 1) || (H5_VERSION_GE(1, 10, 7) && !H5_VERSION_GE(1, 11, 0))
    H5Pset_file_locking(access, false, true);
#endif
    return access;
}
