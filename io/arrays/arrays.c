#include "io/arrays/arrays.h"

#include <stdlib.h>
#include <string.h>

#include "core/text.h"
#include "io/arrays/idx.h"
#include "io/arrays/matlab/matlab.h"
#include "io/arrays/numpy.h"
#include "io/arrays/tensors.h"
#include "io/foreign.h"

enum { PIECE_BYTES = 1 << 20 };

typedef enum { UNKNOWN, HDF5, NPY, NPZ, MATLAB, PICKLE, IDX, TENSORS } format;

enum { START_BYTES = 16 };

static format format_of(const uint8_t start[START_BYTES])
{
    if (memcmp(start + 4, "\0\0\0\0{", 5) == 0 && (start[9] == '"' || start[9] <= ' ') &&
        !ua_idx_recognises(start))
        return TENSORS; /* safetensors: a header's length, then its JSON */
    if (start[0] == 0x80 && memmem(start, START_BYTES, "\x8a\x0a\x6c\xfc", 4))
        return TENSORS; /* the number with which PyTorch's legacy files start */
    return memcmp(start, "\x89HDF\r\n\x1a\n", 8) == 0           ? HDF5
           : memcmp(start, "\x93NUMPY", 6) == 0                 ? NPY
           : memcmp(start, "MATLAB", 6) == 0                    ? MATLAB
           : memcmp(start, "PK", 2) == 0 && start[2] < ' '      ? NPZ
           : start[0] == 0x80 && start[1] >= 2 && start[1] <= 5 ? PICKLE
           : ua_idx_recognises(start)                           ? IDX
                                                                : UNKNOWN;
}

static ua_status list_npy(ua_arrays *file, ua_error *error)
{
    ua_stored array = {.name = "x"};
    UA_TRY(ua_npy_read_header(file, &array, error));
    return array.shape.rank > 0 ? ua_arrays_append(file, array, error)
                                : ua_pickled_list(file, array.start, error);
}

static ua_status list_idx(ua_arrays *file, const char *path, ua_error *error)
{
    ua_idx idx;
    UA_TRY(ua_idx_read(path, &idx, error));
    file->idx = idx.data;
    return ua_arrays_append(
        file, (ua_stored){.name = "x", .shape = idx.shape, .type = idx.type, .held = idx.data},
        error);
}

static ua_status open_any(ua_arrays *file, const char *path, ua_error *error)
{
    uint8_t start[START_BYTES] = {0};
    UA_TRY(ua_input_open(&file->input, path, error));
    UA_TRY(ua_input_read(&file->input, 0, ua_imin(file->input.size, sizeof start), start, error));
    format kind = format_of(start);
    if (kind == IDX)
        return list_idx(file, path, error);
    if (kind == TENSORS)
        return ua_tensors_list(file, error);
    if (kind == HDF5)
        return ua_h5_open(path, &file->hdf5, error);
    if (kind == UNKNOWN && ua_h5_open(path, &file->hdf5, error) != UA_OK) /* it may start later */
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: not an HDF5, .npy, .npz, .mat, .pt, safetensors or IDX file%s", path,
                       file->input.size == 0 ? ": it is empty" : "");
    if (kind != UNKNOWN)
        UA_TRY(ua_input_keep(&file->input, error));
    ua_status status = kind == NPY      ? list_npy(file, error)
                       : kind == NPZ    ? ua_npz_list(file, error)
                       : kind == MATLAB ? ua_matlab_list(file, error)
                       : kind == PICKLE ? ua_pickled_list(file, 0, error)
                                        : UA_OK;
    if (status == UA_OK && kind == NPZ && file->count == 0 &&
        zip_name_locate(file->zip, "data.pkl", ZIP_FL_NODIR) >= 0)
        return ua_tensors_list(file, error);
    if (status == UA_OK && kind == NPZ && file->count == 0)
        status = ua_fail(error, UA_ERROR_INPUT, "the zip holds no .npy arrays");
    return status == UA_OK ? UA_OK : ua_error_prefix(error, "%s", path);
}

ua_status ua_arrays_open(const char *path, ua_arrays **file, ua_error *error)
{
    *file = calloc(1, sizeof **file);
    if (!*file)
        return ua_fail_memory(error, path);
    ua_status status = ua_foreign_explain(path, open_any(*file, path, error), error);
    if (status != UA_OK) {
        ua_arrays_close(*file);
        *file = NULL;
    }
    return status;
}

void ua_arrays_close(ua_arrays *file)
{
    if (!file)
        return;
    for (int i = 0; i < file->count; i++)
        ua_stored_close(&file->arrays[i]);
    if (file->zip)
        zip_discard(file->zip);
    ua_torch_close(file->torch);
    ua_matlab_close(file);
    ua_h5_close(file->hdf5);
    ua_input_close(&file->input);
    ua_arena_release(&file->arena);
    free(file->idx);
    free(file);
}

void ua_arrays_rename(ua_arrays *file, const ua_filename *name)
{
    file->input.path = *name;
}

ua_status ua_arrays_create(const char *name, ua_arrays **file, ua_error *error)
{
    *file = calloc(1, sizeof **file);
    if (!*file)
        return ua_fail_memory(error, name);
    (*file)->assembled = true;
    return ua_filename_set(&(*file)->input.path, name, error);
}

ua_status ua_arrays_adopt(ua_arrays *file, const char *name, ua_shape shape, ua_element_kind type,
                          ua_input *rows, ua_error *error)
{
    UA_TRY(ua_arrays_append(file, (ua_stored){name, shape, ua_element_type(type), .copy = *rows},
                            error));
    rows->stream = NULL;
    return UA_OK;
}

ua_h5 *ua_arrays_hdf5(const ua_arrays *file)
{
    return file->hdf5;
}

ua_channels ua_arrays_channels(const ua_arrays *file)
{
    return file->assembled || (file->hdf5 && ua_h5_is_own(file->hdf5)) ? UA_CHANNELS_FIRST
                                                                       : UA_CHANNELS_AUTO;
}

static ua_stored *look_up(const ua_arrays *file, const char *name)
{
    for (int i = 0; i < file->count; i++)
        if (strcmp(file->arrays[i].name, name) == 0)
            return &file->arrays[i];
    return NULL;
}

static bool is_in_hdf5(const ua_arrays *file, const char *name)
{
    return file->hdf5 && !look_up(file, name);
}

bool ua_arrays_has(const ua_arrays *file, const char *name)
{
    return file->hdf5 ? ua_h5_has(file->hdf5, name) : look_up(file, name) != NULL;
}

const char *ua_arrays_first(const ua_arrays *file, const char *const *names)
{
    while (*names && !ua_arrays_has(file, *names))
        names++;
    return *names;
}

static const char *name_at(const ua_arrays *file, int index)
{
    if (file->hdf5)
        return ua_h5_member(file->hdf5, index);
    return index < file->count ? file->arrays[index].name : NULL;
}

static ua_status refuse_names(const ua_arrays *file, const char *const *names, ua_error *error)
{
    char wanted[256], held[256] = "nothing";
    if (file->hdf5)
        UA_TRY(ua_h5_refuse_robomimic(file->hdf5, error));
    ua_join_names(names, wanted, sizeof wanted);
    const char *name;
    for (int i = 0, used = 0; used < (int)sizeof held && (name = name_at(file, i)); i++)
        used += snprintf(held + used, sizeof held - (size_t)used, "%s%s", i > 0 ? ", " : "", name);
    return ua_fail(error, UA_ERROR_INPUT, "%s: no array named %s; it holds %s",
                   file->input.path.text, wanted, held);
}

ua_status ua_arrays_choose(const ua_arrays *file, const char *const *names, const char **name,
                           ua_error *error)
{
    *name = ua_arrays_first(file, names);
    if (*name)
        return UA_OK;
    *name = name_at(file, 0);
    return *name && !name_at(file, 1) ? UA_OK : refuse_names(file, names, error);
}

static ua_status name_failure(const ua_arrays *file, const char *name, ua_error *error)
{
    return ua_error_prefix(error, "%s: %s", file->input.path.text, name);
}

/* An .npz's headers are read when wanted, so that a text among its arrays does no harm. */
static ua_status find(ua_arrays *file, const char *name, ua_stored **array, ua_error *error)
{
    *array = look_up(file, name);
    if (!*array) {
        refuse_names(file, (const char *const[]){name, NULL}, error);
        return UA_ERROR_INPUT;
    }
    if ((*array)->matlab.refusal)
        return ua_fail(error, UA_ERROR_INPUT, "%s: %s: %s", file->input.path.text, name,
                       (*array)->matlab.refusal);
    if ((*array)->shape.rank == 0 && ua_npy_read_header(file, *array, error) != UA_OK)
        return name_failure(file, name, error);
    if ((*array)->shape.rank == 0)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: %s: expected integers or real numbers, found Python objects",
                       file->input.path.text, name);
    return UA_OK;
}

static ua_status find_values(ua_arrays *file, const char *name, ua_stored **array, ua_error *error)
{
    UA_TRY(find(file, name, array, error));
    return ua_matlab_hold(file, *array, error) == UA_OK ? UA_OK : name_failure(file, name, error);
}

ua_status ua_arrays_describe(ua_arrays *file, const char *name, ua_array_info *info,
                             ua_error *error)
{
    if (is_in_hdf5(file, name) && ua_h5_has(file->hdf5, name)) {
        info->bytes = ua_h5_holds_bytes(file->hdf5, name);
        return ua_h5_shape(file->hdf5, name, &info->shape, error);
    }
    ua_stored *array;
    UA_TRY(find(file, name, &array, error));
    info->shape = array->shape;
    info->bytes = file->torch && !array->held
                      ? ua_torch_holds_bytes(file->torch, (int)array->start)
                      : array->type.kind == UA_NUMBER_UNSIGNED && array->type.bytes == 1;
    return UA_OK;
}

/* HDF5's or a tensor's [1, rows] is one row, and so is read whole. */
static ua_status hold_column(ua_arrays *file, const char *name, int64_t rows, ua_error *error)
{
    double *values = UA_NEW(&file->arena, double, rows);
    if (!values)
        return ua_fail_memory(error, name);
    UA_TRY(ua_arrays_read(file, name, 0, 1, UA_AS_F64, values, error));
    const ua_stored column = {.name = ua_arena_printf(&file->arena, "%s", name),
                              .shape = UA_SHAPE(rows),
                              .type = ua_element_type(UA_AS_F64),
                              .held = values};
    ua_stored *listed = look_up(file, name);
    if (!listed || !column.name)
        return ua_arrays_append(file, column, error);
    *listed = column;
    return UA_OK;
}

ua_status ua_arrays_describe_column(ua_arrays *file, const char *name, int64_t rows,
                                    ua_shape *shape, ua_error *error)
{
    ua_array_info info;
    UA_TRY(ua_arrays_describe(file, name, &info, error));
    const bool stands = info.shape.dim[0] == rows && ua_shape_count(info.shape) == rows;
    const bool lies = !stands && ua_shape_equal(info.shape, UA_SHAPE(1, rows));
    *shape = stands || lies ? UA_SHAPE(rows) : info.shape;
    ua_stored *array = look_up(file, name);
    if (lies && (!array || file->torch))
        return hold_column(file, name, rows, error);
    if (lies) {
        array->shape = *shape;
        array->fortran = false;
    }
    return UA_OK;
}

const char *ua_reversed_axes_hint(int64_t rows, ua_shape other)
{
    return other.rank > 1 && ua_shape_cols(other) == rows
               ? "; are the axes reversed, as by MATLAB's h5write? Write permute(x, "
                 "ndims(x):-1:1), or save a .mat file"
               : "";
}

/* `step` rows at a time, through `piece`. */
static ua_status convert_rows(ua_arrays *file, ua_stored *array, int64_t first, int64_t count,
                              int64_t step, void *piece, ua_element_kind as, char *values,
                              ua_error *error)
{
    const int64_t width = ua_shape_count(ua_shape_item(array->shape));
    for (int64_t row = first; row < first + count; row += step) {
        int64_t rows = ua_imin(step, first + count - row);
        if (ua_stored_rows(file, array, row, rows, piece, error) != UA_OK)
            return name_failure(file, array->name, error);
        char *to = values + (row - first) * width * ua_element_type(as).bytes;
        int64_t bad = ua_load_elements(array->type, piece, rows * width, as, to);
        if (bad >= 0)
            return ua_refuse_element(file->input.path.text, array->name, row + bad / width,
                                     ua_load_number(array->type, piece, bad), as, error);
    }
    return UA_OK;
}

ua_status ua_arrays_read(ua_arrays *file, const char *name, int64_t first, int64_t count,
                         ua_element_kind as, void *values, ua_error *error)
{
    if (is_in_hdf5(file, name))
        return ua_h5_read_as(file->hdf5, name, first, count, as, values, error);
    ua_stored *array;
    UA_TRY(find_values(file, name, &array, error));
    UA_TRY(ua_check_rows(file->input.path.text, name, array->shape.dim[0], first, count, error));
    const int64_t row_bytes = ua_stored_row_bytes(array);
    if (count * row_bytes == 0)
        return UA_OK;
    const int64_t step = ua_imin(count, ua_imax(PIECE_BYTES / row_bytes, 1));
    void *piece = malloc((size_t)(step * row_bytes));
    ua_status status = piece
                           ? convert_rows(file, array, first, count, step, piece, as, values, error)
                           : ua_fail_memory(error, file->input.path.text);
    free(piece);
    return status;
}

ua_status ua_arrays_prepare_shuffle(ua_arrays *file, const char *name, ua_error *error)
{
    if (is_in_hdf5(file, name))
        return ua_h5_prepare_shuffle(file->hdf5, name, error);
    ua_stored *array;
    UA_TRY(find_values(file, name, &array, error));
    return ua_stored_prepare_shuffle(file, array, error) == UA_OK ? UA_OK
                                                                  : name_failure(file, name, error);
}
