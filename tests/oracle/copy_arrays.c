/* copy_arrays FROM TO NAME...: reads arrays a few rows at a time, and writes them to an .npz or a
 * .npy as bytes or doubles. The oracle has NumPy write the one file and read the other. */
#include <stdio.h>
#include <stdlib.h>

#include "io/arrays/arrays.h"
#include "io/npy.h"

enum { STEP = 7 };

static ua_status copy(ua_arrays *from, const char *name, ua_npy *to, ua_arena *arena,
                      ua_error *error)
{
    ua_array_info info;
    UA_TRY(ua_arrays_describe(from, name, &info, error));
    ua_element_kind type = info.bytes ? UA_AS_U8 : UA_AS_F64;
    double *rows = UA_NEW(arena, double, STEP *ua_shape_count(ua_shape_item(info.shape)));
    if (!rows)
        return ua_fail_memory(error, name);
    UA_TRY(ua_npy_add(to, name, info.shape, type, error));
    for (int64_t first = 0; first < info.shape.dim[0]; first += STEP) {
        int64_t count = ua_imin(STEP, info.shape.dim[0] - first);
        UA_TRY(ua_arrays_read(from, name, first, count, type, rows, error));
        UA_TRY(ua_npy_write(to, count, rows, error));
    }
    return UA_OK;
}

int main(int count, char **words)
{
    ua_arrays *from = NULL;
    ua_npy *to = NULL;
    ua_arena arena = {0};
    ua_error error = {.message = "usage: copy_arrays FROM TO NAME..."};
    bool fine = count > 3 && ua_arrays_open(words[1], &from, &error) == UA_OK &&
                ua_npy_create(words[2], &to, &error) == UA_OK;
    for (int i = 3; fine && i < count; i++)
        fine = copy(from, words[i], to, &arena, &error) == UA_OK;
    fine = fine && ua_npy_commit(to, &error) == UA_OK;
    if (!fine)
        fprintf(stderr, "%s\n", error.message);
    ua_npy_close(to);
    ua_arrays_close(from);
    ua_arena_release(&arena);
    return fine ? EXIT_SUCCESS : EXIT_FAILURE;
}
