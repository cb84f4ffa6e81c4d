#include "io/arrays/matlab/matlab.h"

#include <stdlib.h>

#include "core/text.h"
#include "io/arrays/matlab/variable.h"

/* The length of the file's labels or times; 0 without them. */
static int64_t count_rows(const ua_arrays *file)
{
    static const char *const names[] = {"y", "Y", "labels", "t", NULL};
    for (const ua_stored *a = file->arrays; a < file->arrays + file->count; a++)
        if (!a->matlab.refusal && ua_find_name(names, a->name) >= 0 && a->shape.rank == 2 &&
            ua_imin(a->shape.dim[0], a->shape.dim[1]) == 1)
            return ua_shape_count(a->shape);
    return 0;
}

/* As MATLAB keeps images, H x W x C x N or H x H x N; or as the file's `rows` tell. */
static bool has_rows_last(ua_shape shape, int64_t rows)
{
    const int64_t *dim = shape.dim, last = ua_shape_cols(shape);
    if (rows > 0 && (dim[0] == rows) != (last == rows))
        return last == rows;
    if (shape.rank == 3)
        return dim[0] == dim[1] && dim[0] != last && ua_imin(dim[0], last) > UA_MOST_COLOURS;
    return shape.rank == 4 &&
           ua_row_layout_of(UA_SHAPE(dim[0], dim[1], dim[2]), UA_CHANNELS_AUTO).channels_last;
}

static void bring_rows_first(ua_arrays *file)
{
    const int64_t rows = count_rows(file);
    for (ua_stored *a = file->arrays; a < file->arrays + file->count; a++)
        if (!a->matlab.refusal && has_rows_last(a->shape, rows)) {
            const int64_t count = a->shape.dim[--a->shape.rank];
            a->shape = ua_shape_batched(count, a->shape);
            a->fortran = false;
        }
}

ua_status ua_matlab_list(ua_arrays *file, ua_error *error)
{
    uint8_t header[128] = {0}; /* it ends with the version, and "MI" in the file's byte order */
    UA_TRY(ua_input_read(&file->input, 0, ua_imin(file->input.size, sizeof header), header, error));
    file->matlab.big_endian = header[126] == 'M';
    const bool is_v5 = ua_load_bits(header + 124, 2, file->matlab.big_endian) == 0x100;
    file->matlab.v5 = is_v5;
    if (!is_v5 && ua_h5_open(file->input.path.text, &file->matlab.v73, error) != UA_OK)
        return ua_fail(error, UA_ERROR_INPUT, "a MATLAB file that is cut short or damaged");
    UA_TRY(is_v5 ? ua_mat5_list(file, error) : ua_mat73_list(file, error));
    if (file->count == 0) { /* plain HDF5, under MATLAB's header */
        file->hdf5 = file->matlab.v73;
        file->matlab.v73 = NULL;
    } else {
        bring_rows_first(file);
    }
    return UA_OK;
}

/* Rows that were last lie one after another, each in Fortran's order. */
static ua_status turn_rows(ua_arrays *file, const ua_stored *array, char *rows, ua_error *error)
{
    const int64_t row_bytes = ua_stored_row_bytes(array);
    ua_stored one = {.shape = ua_shape_batched(1, ua_shape_item(array->shape)),
                     .type = array->type,
                     .fortran = true};
    for (int64_t row = 0; row < array->shape.dim[0]; row++, rows += row_bytes) {
        one.held = rows;
        one.band.count = 0;
        UA_TRY(ua_stored_rows(file, &one, 0, 1, rows, error));
    }
    return UA_OK;
}

ua_status ua_matlab_hold(ua_arrays *file, ua_stored *array, ua_error *error)
{
    if (!(file->matlab.v5 || file->matlab.v73) || array->matlab.values ||
        ua_shape_count(array->shape) == 0)
        return UA_OK;
    void *values = NULL;
    ua_status status =
        (file->matlab.v5 ? ua_mat5_read : ua_mat73_read)(file, array, &values, error);
    if (status == UA_OK && !array->fortran && array->shape.rank > 2)
        status = turn_rows(file, array, values, error);
    if (status == UA_OK)
        array->held = array->matlab.values = values;
    else
        free(values);
    return status;
}

void ua_matlab_close(ua_arrays *file)
{
    for (int i = 0; i < file->count; i++)
        free(file->arrays[i].matlab.values);
    ua_h5_close(file->matlab.v73);
}
