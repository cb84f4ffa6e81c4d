/* An array may lie in other files: as a virtual view of them, behind an external link, or as raw
 * bytes. Where such a file is missing or cut short, HDF5 reads zeros without a word. */
#include <fcntl.h>
#include <libgen.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "io/hdf5/private.h"

typedef struct {
    ua_filename file, array, found;
    hid_t access; /* as HDF5 will open it: it refuses a file that is open with other locking */
} source;

static bool lies_in(source *s, const char *folder, const char *name)
{
    ua_error unused;
    if (ua_filename_join(&s->found, folder, name, &unused) != UA_OK)
        return false;
    hid_t id = H5Fopen(s->found.text, H5F_ACC_RDONLY, s->access);
    const bool found = id >= 0 && H5Oexists_by_name(id, s->array.text, H5P_DEFAULT) > 0;
    ua_h5_drop(id);
    return found;
}

/* HDF5 tries an absolute path as it is, and then its last part as a relative one: beside the view,
 * in the working folder, and beside the view once symbolic links are followed. */
static bool can_find(source *s, ua_filename view)
{
    const char *file = s->file.text;
    if (*file == '/' && lies_in(s, "", file))
        return true;
    const char *name = *file == '/' ? strrchr(file, '/') + 1 : file;
    char *real = realpath(view.text, NULL);
    const bool found = lies_in(s, dirname(view.text), name) || lies_in(s, "", name) ||
                       (real && lies_in(s, dirname(real), name));
    free(real);
    return found;
}

/* Whether the file can be read. `share` says among how many the bytes for digests are divided. */
static bool watch_source(ua_h5_array *array, const char *path, ua_range rows, size_t share,
                         ua_arena *arena)
{
    ua_h5_source *sources =
        ua_arena_grow(arena, array->sources, array->source_count, sizeof *sources);
    const char *kept = ua_arena_printf(arena, "%s", path);
    const int descriptor = sources && kept ? open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK) : -1;
    if (descriptor < 0)
        return false;
    ua_h5_source *added = &sources[array->source_count];
    *added = (ua_h5_source){.path = kept, .rows = rows};
    const int64_t whole_bytes = ua_ceil_div(UA_WHOLE_BYTES, ua_ceil_div((int64_t)share, 4));
    const bool watched = ua_watch_begin(&added->watch, descriptor, whole_bytes);
    close(descriptor);
    array->sources = sources;
    array->source_count += watched;
    return watched;
}

static const ua_range ALL_ROWS = {0, INT64_MAX};

static ua_range rows_of_mapping(hid_t creation, size_t index)
{
    hsize_t first[H5S_MAX_RANK], last[H5S_MAX_RANK];
    hid_t space = H5Pget_virtual_vspace(creation, index);
    const bool bounded = H5Sget_select_bounds(space, first, last) >= 0 && last[0] < INT64_MAX;
    ua_h5_drop(space);
    return bounded ? (ua_range){(int64_t)first[0], (int64_t)last[0] + 1} : ALL_ROWS;
}

static ua_status find_viewed(ua_h5_array *array, hid_t file, const ua_filename *view,
                             hid_t creation, ua_arena *arena, ua_error *error)
{
    size_t count = 0;
    H5Pget_virtual_count(creation, &count);
    hid_t access = H5Fget_access_plist(file);
    ua_status status = UA_OK;
    for (size_t i = 0; status == UA_OK && i < count; i++) {
        source s = {.access = access};
        H5Pget_virtual_filename(creation, i, s.file.text, sizeof s.file.text - 1);
        H5Pget_virtual_dsetname(creation, i, s.array.text, sizeof s.array.text - 1);
        const bool pattern = strchr(s.file.text, '%') || strchr(s.array.text, '%');
        if (pattern || strcmp(s.file.text, ".") == 0)
            continue;
        if (!can_find(&s, *view) ||
            !watch_source(array, s.found.text, rows_of_mapping(creation, i), count, arena))
            status =
                ua_fail(error, UA_ERROR_INPUT, "is a view of %.80s in %.200s, which cannot be read",
                        s.array.text, s.file.text);
    }
    ua_h5_drop(access);
    return status;
}

static ua_status find_raw(ua_h5_array *array, hid_t creation, ua_arena *arena, ua_error *error)
{
    const int count = H5Pget_external_count(creation);
    hid_t type = H5Dget_type(array->id);
    hsize_t left = (hsize_t)ua_shape_count(array->shape) * H5Tget_size(type);
    ua_h5_drop(type);
    for (int i = 0; i < count && left > 0; i++) {
        ua_filename path = {0};
        off_t offset = 0;
        hsize_t size = 0;
        H5Pget_external(creation, (unsigned)i, sizeof path.text - 1, path.text, &offset, &size);
        size = size < left ? size : left;
        left -= size;
        if (!watch_source(array, path.text, ALL_ROWS, (size_t)count, arena) ||
            (hsize_t)array->sources[array->source_count - 1].watch.identity.bytes <
                (hsize_t)offset + size)
            return ua_fail(error, UA_ERROR_INPUT,
                           "is stored in %.200s, which cannot be read or is cut short", path.text);
    }
    return UA_OK;
}

/* A prefix in the environment makes HDF5 look for files elsewhere than we do. */
ua_status ua_h5_find_sources(ua_h5 *file, ua_h5_array *array, ua_error *error)
{
    hid_t creation = H5Dget_create_plist(array->id), holder = H5Iget_file_id(array->id);
    ua_filename name = {0};
    H5Fget_name(holder, name.text, sizeof name.text - 1);
    if (file->input.stream && strcmp(name.text, file->path.text) != 0)
        (void)watch_source(array, name.text, ALL_ROWS, 1, &file->arena);
    ua_status status = UA_OK;
    if (H5Pget_layout(creation) == H5D_VIRTUAL && !getenv("HDF5_VDS_PREFIX"))
        status = find_viewed(array, holder, &name, creation, &file->arena, error);
    else if (!getenv("HDF5_EXTFILE_PREFIX"))
        status = find_raw(array, creation, &file->arena, error);
    ua_h5_drop(holder);
    ua_h5_drop(creation);
    return status;
}

ua_status ua_h5_check_unchanged(const ua_h5 *file, const ua_h5_array *array, ua_range rows,
                                ua_error *error)
{
    if (array->is_copy)
        return UA_OK;
    for (int i = 0; i < array->source_count; i++) {
        const ua_h5_source *s = &array->sources[i];
        if (s->rows.begin < rows.end && rows.begin < s->rows.end)
            UA_TRY(ua_watch_check(&s->watch, -1, s->path, error));
    }
    return ua_input_check(&file->input, error);
}
