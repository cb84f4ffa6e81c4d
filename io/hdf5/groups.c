/* Says what an HDF5 group is, where an array was wanted. */
#include <string.h>

#include "core/text.h"
#include "io/hdf5/private.h"

static bool member_of(const ua_h5 *file, const char *group, int index, char *name, size_t size)
{
    return H5Lget_name_by_idx(file->id, group, H5_INDEX_NAME, H5_ITER_INC, (hsize_t)index, name,
                              size, H5P_DEFAULT) >= 0;
}

ua_status ua_h5_refuse_robomimic(ua_h5 *file, ua_error *error)
{
    char first[16];
    UA_H5_ENTER;
    if (!member_of(file, "data", 0, first, sizeof first) || !ua_starts_with(first, "demo_"))
        return UA_OK;
    return ua_fail(error, UA_ERROR_INPUT,
                   "%s: has robomimic's layout, a group data/demo_N for each episode, which uaflow "
                   "does not read: save the episodes as a zarr 2 store with data/state, "
                   "data/action and meta/episode_ends",
                   file->path.text);
}

ua_status ua_h5_refuse_group(ua_h5 *file, const char *name, ua_error *error)
{
    enum { MAX_NAMED = 6 };
    const hid_t group = H5Gopen2(file->id, name, H5P_DEFAULT);
    ua_h5_drop(group);
    if (group < 0)
        return UA_OK;
    UA_TRY(ua_h5_refuse_robomimic(file, error));
    char member[48], held[(MAX_NAMED + 1) * (sizeof member + 2)] = "nothing", *end = held;
    for (int i = 0; i <= MAX_NAMED && member_of(file, name, i, member, sizeof member); i++)
        end = stpcpy(stpcpy(end, i > 0 ? ", " : ""), i < MAX_NAMED ? member : "...");
    return ua_fail(error, UA_ERROR_INPUT,
                   "%s: %s is a group, not an array, and holds %s; `uaflow prepare --array "
                   "%s/NAME` makes a data set of an array in it",
                   file->path.text, name, held, name);
}
