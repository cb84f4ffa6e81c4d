#include "io/arrays/matlab/variable.h"

#define MAX_VARIABLE_BYTES ((int64_t)4 << 30)

static const char *refusal_of(ua_mat_class class, ua_shape shape, ua_number_type type)
{
    static const char *const refusals[] = {
        [UA_MAT_STRUCT] = "a struct: save its fields, with save(FILE, '-struct', NAME)",
        [UA_MAT_SPARSE] = "a sparse matrix: save full() of it",
        [UA_MAT_OTHER] = "expected integers or real numbers, not complex ones, cells or objects"};
    if (class != UA_MAT_NUMBERS)
        return refusals[class];
    if (shape.rank < 1)
        return "expected at most 6 axes";
    for (int64_t axis = 0, bytes = type.bytes; axis < shape.rank; axis++) {
        if (shape.dim[axis] < 0 || shape.dim[axis] > MAX_VARIABLE_BYTES / bytes)
            return "a variable is held in memory, up to 4 GiB: write a larger array with h5write";
        bytes *= ua_imax(shape.dim[axis], 1);
    }
    return NULL;
}

ua_status ua_mat_add(ua_arrays *file, const char *name, ua_mat_class class, ua_shape shape,
                     ua_number_type type, ua_error *error)
{
    const ua_stored array = {ua_arena_printf(&file->arena, "%s", name), shape, type,
                             .fortran = true, .matlab.refusal = refusal_of(class, shape, type)};
    return ua_arrays_append(file, array, error);
}
