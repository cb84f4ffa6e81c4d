/* .mat files of version 7.3: HDF5 after a block of 512 bytes. A variable is a member of the root
 * with the attribute MATLAB_class, and HDF5 lists its axes in reverse. */
#include <stdlib.h>
#include <string.h>

#include "core/text.h"
#include "io/arrays/matlab/variable.h"
#include "io/hdf5/private.h"

static const ua_type_name classes[] = {
    {"double", UA_NUMBER_FLOAT, 8},    {"single", UA_NUMBER_FLOAT, 4},
    {"int8", UA_NUMBER_SIGNED, 1},     {"int16", UA_NUMBER_SIGNED, 2},
    {"int32", UA_NUMBER_SIGNED, 4},    {"int64", UA_NUMBER_SIGNED, 8},
    {"uint8", UA_NUMBER_UNSIGNED, 1},  {"uint16", UA_NUMBER_UNSIGNED, 2},
    {"uint32", UA_NUMBER_UNSIGNED, 4}, {"uint64", UA_NUMBER_UNSIGNED, 8},
    {"logical", UA_NUMBER_SIGNED, 1},
};

static ua_status add_member(ua_arrays *file, const char *name, const ua_settings *attributes,
                            ua_error *error)
{
    const ua_setting *class = ua_settings_find(attributes, "MATLAB_class");
    ua_number_type type = {0};
    ua_shape stored, shape = UA_SHAPE(0, 0);
    ua_error unused;
    if (!class)
        return UA_OK;
    const bool numbers = ua_number_type_find(classes, UA_COUNT(classes), class->value, &type) &&
                         ua_h5_shape(file->matlab.v73, name, &stored, &unused) == UA_OK;
    if (numbers && !ua_settings_find(attributes, "MATLAB_empty")) /* that holds its sizes */
        for (shape.rank = 0; shape.rank < stored.rank; shape.rank++)
            shape.dim[shape.rank] = stored.dim[stored.rank - 1 - shape.rank];
    const ua_mat_class kind = numbers                                         ? UA_MAT_NUMBERS
                              : strcmp(class->value, "struct") == 0           ? UA_MAT_STRUCT
                              : ua_settings_find(attributes, "MATLAB_sparse") ? UA_MAT_SPARSE
                                                                              : UA_MAT_OTHER;
    return ua_mat_add(file, name, kind, shape, type, error);
}

ua_status ua_mat73_list(ua_arrays *file, ua_error *error)
{
    ua_status status = UA_OK;
    const char *name;
    for (int i = 0; status == UA_OK && (name = ua_h5_member(file->matlab.v73, i)); i++) {
        ua_settings attributes = {0};
        ua_error unused; /* what it does not say of itself, it is not taken for */
        (void)ua_h5_read_attributes(file->matlab.v73, name, &attributes, &unused);
        status = i < UA_MAX_ARRAYS
                     ? add_member(file, name, &attributes, error)
                     : ua_fail(error, UA_ERROR_INPUT, "holds more than %d arrays", UA_MAX_ARRAYS);
        ua_settings_release(&attributes);
    }
    return status;
}

static hid_t memory_type(ua_number_type type)
{
    if (type.kind == UA_NUMBER_FLOAT)
        return type.bytes == 8 ? H5T_NATIVE_DOUBLE : H5T_NATIVE_FLOAT;
    const bool has_sign = type.kind == UA_NUMBER_SIGNED;
    return type.bytes == 1   ? (has_sign ? H5T_NATIVE_INT8 : H5T_NATIVE_UINT8)
           : type.bytes == 2 ? (has_sign ? H5T_NATIVE_INT16 : H5T_NATIVE_UINT16)
           : type.bytes == 4 ? (has_sign ? H5T_NATIVE_INT32 : H5T_NATIVE_UINT32)
                             : (has_sign ? H5T_NATIVE_INT64 : H5T_NATIVE_UINT64);
}

ua_status ua_mat73_read(ua_arrays *file, const ua_stored *array, void **values, ua_error *error)
{
    UA_H5_ENTER;
    ua_h5_array *found;
    UA_TRY(ua_h5_find(file->matlab.v73, array->name, &found, error));
    *values = calloc((size_t)ua_shape_count(array->shape), (size_t)array->type.bytes);
    if (!*values)
        return ua_fail_memory(error, "its values");
    if (H5Dread(found->id, memory_type(array->type), H5S_ALL, H5S_ALL, H5P_DEFAULT, *values) < 0)
        return ua_fail(error, UA_ERROR_INPUT, "damaged: HDF5 cannot read its values");
    return UA_OK;
}
