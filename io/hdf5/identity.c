/* The identity of an input that may be a view of other files. */
#include "io/hdf5/private.h"

enum { MAX_MEMBERS = 64 };

ua_identity ua_identity_with_sources(const char *path)
{
    ua_input input;
    ua_error unused;
    ua_h5 *file;
    const bool is_file = ua_input_open(&input, path, &unused) == UA_OK;
    ua_input_close(&input);
    UA_H5_ENTER;
    if (!is_file || H5Fis_hdf5(path) <= 0 || ua_h5_open(path, &file, &unused) != UA_OK)
        return ua_identity_of(path);
    ua_identity identity = file->input.watch.identity;
    const char *name;
    for (int i = 0; i < MAX_MEMBERS && (name = ua_h5_member(file, i)); i++) {
        ua_h5_array *array;
        if (ua_h5_find(file, name, &array, &unused) != UA_OK)
            continue;
        for (int k = 0; k < array->source_count; k++)
            identity = ua_identity_join(identity, array->sources[k].watch.identity);
    }
    ua_h5_close(file);
    return identity;
}
