#include "io/arrays/stored.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "core/text.h"
#include "io/scratch.h"

enum { SKIP_BYTES = 1 << 16, COPY_BYTES = 1 << 20, BAND_BYTES = 16 << 20 };

ua_status ua_arrays_append(ua_arrays *file, ua_stored array, ua_error *error)
{
    if (file->count == UA_MAX_ARRAYS)
        return ua_fail(error, UA_ERROR_INPUT, "holds more than %d arrays", UA_MAX_ARRAYS);
    ua_stored *arrays = ua_arena_grow(&file->arena, file->arrays, file->count, sizeof array);
    if (!arrays || !array.name)
        return ua_fail_memory(error, "its arrays");
    file->arrays = arrays;
    arrays[file->count++] = array;
    return UA_OK;
}

static ua_status refuse_entry(ua_stored *array, ua_error *error)
{
    zip_file_t *stream = array->entry.stream;
    ua_error_set(error, UA_ERROR_INPUT, "damaged: %s",
                 zip_error_code_zip(zip_file_get_error(stream)) ? zip_file_strerror(stream)
                                                                : "its size is wrong");
    zip_fclose(stream);
    array->entry.stream = NULL;
    return UA_ERROR_INPUT;
}

/* Reads on to `end`, into `bytes` unless that is NULL. */
static bool advance(ua_stored *array, int64_t end, char *bytes)
{
    char skipped[SKIP_BYTES];
    for (int64_t done = 0, got; array->entry.position < end; done += got) {
        int64_t size = ua_imin(end - array->entry.position, SKIP_BYTES);
        got = zip_fread(array->entry.stream, bytes ? bytes + done : skipped, (zip_uint64_t)size);
        if (got <= 0)
            return false;
        array->entry.position += got;
    }
    return true;
}

/* A compressed entry can only be read forwards. libzip checks the CRC once it meets the end. */
static ua_status read_entry(zip_t *zip, ua_stored *array, int64_t offset, int64_t size, void *bytes,
                            ua_error *error)
{
    if (!array->entry.stream || (array->entry.compressed && offset < array->entry.position)) {
        if (array->entry.stream)
            zip_fclose(array->entry.stream);
        array->entry.stream = zip_fopen_index(zip, (zip_uint64_t)array->entry.index, 0);
        array->entry.position = 0;
        if (!array->entry.stream)
            return ua_fail(error, UA_ERROR_INPUT, "cannot be read: %s", zip_strerror(zip));
    }
    if (!array->entry.compressed && offset != array->entry.position) {
        if (zip_fseek(array->entry.stream, offset, SEEK_SET) != 0)
            return refuse_entry(array, error);
        array->entry.position = offset;
    }
    char extra;
    bool sound =
        advance(array, offset, NULL) && advance(array, offset + size, bytes) &&
        (offset + size < array->entry.size || zip_fread(array->entry.stream, &extra, 1) == 0);
    return sound ? UA_OK : refuse_entry(array, error);
}

ua_status ua_stored_bytes(ua_arrays *file, ua_stored *array, int64_t offset, int64_t size,
                          void *bytes, ua_error *error)
{
    if (array->held) {
        memcpy(bytes, (const char *)array->held + offset, (size_t)size);
        return UA_OK;
    }
    if (array->copy.stream)
        return ua_input_read(&array->copy, offset, size, bytes, error);
    if (!file->zip)
        return ua_input_read(&file->input, array->start + offset, size, bytes, error);
    const ua_status status =
        read_entry(file->zip, array, array->start + offset, size, bytes, error);
    UA_TRY(ua_input_check(&file->input, error));
    return status;
}

static int64_t rows_within(const ua_stored *array, int64_t bytes)
{
    return ua_imin(ua_imax(bytes / ua_stored_row_bytes(array), 1), array->shape.dim[0]);
}

static ua_status refuse_copy(const ua_stored *array, ua_error *error)
{
    return ua_fail(error, UA_ERROR_IO,
                   "a plain copy of %s cannot be made in %s: %s; point TMPDIR elsewhere, or save "
                   "it uncompressed and in C order",
                   ua_bytes_text(array->shape.dim[0] * ua_stored_row_bytes(array)).text,
                   ua_scratch_folder(), strerror(errno));
}

typedef ua_status row_reader(ua_arrays *file, ua_stored *array, int64_t first, int64_t count,
                             void *rows, ua_error *error);

static ua_status read_as_stored(ua_arrays *file, ua_stored *array, int64_t first, int64_t count,
                                void *rows, ua_error *error)
{
    if (file->torch && !array->held)
        return ua_torch_read_rows(file->torch, (int)array->start, first, count, rows, error);
    int64_t row_bytes = ua_stored_row_bytes(array);
    return ua_stored_bytes(file, array, first * row_bytes, count * row_bytes, rows, error);
}

/* From now on the array's bytes come from a plain file of what `read` gives. */
static ua_status make_copy(ua_arrays *file, ua_stored *array, row_reader *read, ua_error *error)
{
    const int64_t rows = array->shape.dim[0], step = rows_within(array, COPY_BYTES);
    const size_t row_bytes = (size_t)ua_stored_row_bytes(array);
    ua_input copy = {0};
    char *piece = calloc((size_t)step, row_bytes);
    ua_status status = !piece                       ? ua_fail_memory(error, "a copy")
                       : ua_scratch_open(&copy, -1) ? UA_OK
                                                    : refuse_copy(array, error);
    for (int64_t row = 0; status == UA_OK && row < rows; row += step) {
        size_t count = (size_t)ua_imin(step, rows - row);
        status = read(file, array, row, (int64_t)count, piece, error);
        if (status == UA_OK && !ua_scratch_append(&copy, piece, (int64_t)(row_bytes * count)))
            status = refuse_copy(array, error);
    }
    free(piece);
    ua_input_close(status == UA_OK ? &array->copy : &copy);
    if (status == UA_OK)
        array->copy = copy;
    return status;
}

/* Where in a row-major row the element lies that is `column`-th in Fortran's order. */
static int64_t place_in_row(ua_shape shape, int64_t column)
{
    int64_t place = 0;
    for (int axis = 1; axis < shape.rank; column /= shape.dim[axis++])
        place = place * shape.dim[axis] + column % shape.dim[axis];
    return place;
}

/* In Fortran's order each element of a row has a run of its own, of all the rows' values. */
static ua_status fill_band(ua_arrays *file, ua_stored *array, int64_t first, ua_error *error)
{
    const int64_t rows = array->shape.dim[0], most = rows_within(array, BAND_BYTES);
    const int64_t size = array->type.bytes, row_bytes = ua_stored_row_bytes(array);
    const int64_t count = ua_imin(most, rows - first);
    if (file->zip && !array->copy.stream && most < rows)
        UA_TRY(make_copy(file, array, read_as_stored, error));
    if (!array->band.rows)
        array->band.rows = UA_NEW(&file->arena, char, (row_bytes + size) * most);
    if (!array->band.rows)
        return ua_fail_memory(error, "its rows");
    char *run = array->band.rows + most * row_bytes;
    array->band.count = 0;
    for (int64_t column = 0; column < row_bytes / size; column++) {
        UA_TRY(
            ua_stored_bytes(file, array, (column * rows + first) * size, count * size, run, error));
        char *to = array->band.rows + place_in_row(array->shape, column) * size;
        for (int64_t i = 0; i < count; i++)
            memcpy(to + i * row_bytes, run + i * size, (size_t)size);
    }
    array->band.first = first;
    array->band.count = count;
    return UA_OK;
}

ua_status ua_stored_rows(ua_arrays *file, ua_stored *array, int64_t first, int64_t count,
                         void *rows, ua_error *error)
{
    if (!array->fortran)
        return read_as_stored(file, array, first, count, rows, error);
    const int64_t row_bytes = ua_stored_row_bytes(array);
    for (int64_t row = first; row < first + count; row++) {
        if (row < array->band.first || row >= array->band.first + array->band.count)
            UA_TRY(fill_band(file, array, row - row % rows_within(array, BAND_BYTES), error));
        memcpy((char *)rows + (row - first) * row_bytes,
               array->band.rows + (row - array->band.first) * row_bytes, (size_t)row_bytes);
    }
    return UA_OK;
}

ua_status ua_stored_prepare_shuffle(ua_arrays *file, ua_stored *array, ua_error *error)
{
    if (ua_shape_count(array->shape) == 0)
        return UA_OK;
    bool slow = array->fortran ? rows_within(array, BAND_BYTES) < array->shape.dim[0]
                               : array->entry.compressed && !array->copy.stream;
    if (!slow)
        return UA_OK;
    UA_TRY(make_copy(file, array, ua_stored_rows, error));
    array->fortran = false;
    array->held = NULL;
    return UA_OK;
}

void ua_stored_close(ua_stored *array)
{
    if (array->entry.stream)
        zip_fclose(array->entry.stream);
    ua_input_close(&array->copy);
}
