#include "io/arrays/tensors.h"

#include <string.h>

#include "core/text.h"

/* torch.save(x) has no name, and torch.save((x, y)) only numbers. */
static const char *name_of(const ua_torch_file *torch, int index)
{
    const char *name = ua_torch_tensor(torch, index)->name;
    const ua_stored_tensor *first = ua_torch_tensor(torch, 0);
    const int64_t rows = first->shape.rank > 0 ? first->shape.dim[0] : 1;
    const int64_t labels = ua_torch_count(torch) == 2
                               ? ua_shape_count(ua_torch_tensor(torch, 1)->shape)
                               : ua_torch_count(torch) == 1 && ua_torch_scalar(torch, "1");
    const bool pair = strcmp(first->name, "0") == 0 && (labels == 1 || labels == rows);
    return !*name || (pair && index == 0) ? "x" : pair ? "y" : name;
}

/* A single sample's label may be a Python number. */
static ua_status list_label(ua_arrays *file, ua_error *error)
{
    static const char *const keys[] = {"y", "label", "labels", "cls", "class", "1"};
    double *value = UA_NEW(&file->arena, double, 1);
    if (!value)
        return ua_fail_memory(error, "a label");
    for (int i = 0; i < UA_COUNT(keys); i++) {
        const char *text = ua_torch_scalar(file->torch, keys[i]);
        if (text && ua_parse_real(text, value))
            return ua_arrays_append(file,
                                    (ua_stored){*keys[i] == '1' ? "y" : keys[i], UA_SHAPE(1),
                                                ua_element_type(UA_AS_F64), .held = value},
                                    error);
    }
    return UA_OK;
}

static ua_status list_tensors(ua_arrays *file, ua_error *error)
{
    const char *kind = ua_torch_scalar(file->torch, "uaflow.kind");
    if (kind)
        return ua_fail(error, UA_ERROR_INPUT,
                       "not an HDF5 or other file of data, but a uaflow %.40s", kind);
    for (int i = 0; i < ua_torch_count(file->torch); i++) {
        const ua_shape shape = ua_torch_tensor(file->torch, i)->shape;
        if (ua_shape_count(shape) <= 0)
            continue;
        const ua_stored array = {name_of(file->torch, i), shape.rank > 0 ? shape : UA_SHAPE(1),
                                 ua_element_type(UA_AS_F32), .start = i};
        UA_TRY(ua_arrays_append(file, array, error));
    }
    return list_label(file, error);
}

ua_status ua_tensors_list(ua_arrays *file, ua_error *error)
{
    const char *path = file->input.path.text;
    UA_TRY(ua_torch_open(path, &file->torch, error));
    return list_tensors(file, error) == UA_OK ? UA_OK : ua_error_prefix(error, "%s", path);
}
