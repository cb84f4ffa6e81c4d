/* A virtual array is a view of arrays in other files. Where HDF5 cannot open one of those it reads
 * zeros without a word, as when the view was copied without them. */
#include <libgen.h>
#include <stdlib.h>
#include <string.h>

#include "io/hdf5/private.h"

typedef struct {
    ua_filename file, array;
    hid_t access; /* as HDF5 will open it: it refuses a file that is open with other locking */
} source;

static bool lies_in(const source *s, const char *folder, const char *name)
{
    ua_filename path;
    ua_error unused;
    if (ua_filename_join(&path, folder, name, &unused) != UA_OK)
        return false;
    hid_t id = H5Fopen(path.text, H5F_ACC_RDONLY, s->access);
    const bool found = id >= 0 && H5Oexists_by_name(id, s->array.text, H5P_DEFAULT) > 0;
    ua_h5_drop(id);
    return found;
}

/* HDF5 tries an absolute path as it is, and then its last part as a relative one: beside the view,
 * in the working folder, and beside the view once symbolic links are followed. */
static bool can_find(const source *s, ua_filename view)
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

static ua_status check_each(hid_t file, hid_t creation, ua_error *error)
{
    ua_filename view = {0};
    size_t count = 0;
    H5Fget_name(file, view.text, sizeof view.text - 1);
    H5Pget_virtual_count(creation, &count);
    hid_t access = H5Fget_access_plist(file);
    ua_status status = UA_OK;
    for (size_t i = 0; status == UA_OK && i < count; i++) {
        source s = {.access = access};
        H5Pget_virtual_filename(creation, i, s.file.text, sizeof s.file.text - 1);
        H5Pget_virtual_dsetname(creation, i, s.array.text, sizeof s.array.text - 1);
        const bool pattern = strchr(s.file.text, '%') || strchr(s.array.text, '%');
        if (!pattern && strcmp(s.file.text, ".") != 0 && !can_find(&s, view))
            status =
                ua_fail(error, UA_ERROR_INPUT, "is a view of %.80s in %.200s, which cannot be read",
                        s.array.text, s.file.text);
    }
    ua_h5_drop(access);
    return status;
}

ua_status ua_h5_check_sources(hid_t array, ua_error *error)
{
    hid_t creation = H5Dget_create_plist(array), file = H5Iget_file_id(array);
    const bool checks = H5Pget_layout(creation) == H5D_VIRTUAL && !getenv("HDF5_VDS_PREFIX");
    const ua_status status = checks ? check_each(file, creation, error) : UA_OK;
    ua_h5_drop(file);
    ua_h5_drop(creation);
    return status;
}
