/* A file is the bytes 0, 0, type and rank, then 32-bit sizes and the data, all big-endian. */
#include "io/arrays/idx.h"

#include <inttypes.h>
#include <math.h>
#include <stdlib.h>
#include <zlib.h>

#include "core/file.h"
#include "core/text.h"
#include "io/foreign.h"

#define MAX_DATA_BYTES ((int64_t)4 << 30)

enum { FIRST_PIECE = 1 << 20, LARGEST_PIECE = 1 << 30 };

static const ua_number_type types[16] = {
    [8] = {UA_NUMBER_UNSIGNED, 1, true}, [9] = {UA_NUMBER_SIGNED, 1, true},
    [11] = {UA_NUMBER_SIGNED, 2, true},  [12] = {UA_NUMBER_SIGNED, 4, true},
    [13] = {UA_NUMBER_FLOAT, 4, true},   [14] = {UA_NUMBER_FLOAT, 8, true},
};

static bool is_magic(const uint8_t start[4])
{
    return !start[0] && !start[1] && start[2] < UA_COUNT(types) && types[start[2]].bytes > 0;
}

bool ua_idx_recognises(const uint8_t start[4])
{
    return is_magic(start) || (start[0] == 0x1f && start[1] == 0x8b);
}

/* Up to `size` bytes; fewer only at the end of a sound file. */
static ua_status read_some(gzFile file, void *bytes, int64_t size, int64_t *got, ua_error *error)
{
    *got = gzread(file, bytes, (unsigned)size);
    int problem;
    gzerror(file, &problem);
    if (problem == Z_OK)
        return UA_OK;
    return ua_fail(error, problem == Z_ERRNO ? UA_ERROR_IO : UA_ERROR_INPUT, "%s",
                   problem == Z_BUF_ERROR    ? "cut short: the gzip stream does not end"
                   : problem == Z_DATA_ERROR ? "damaged: the gzip stream or its CRC is wrong"
                                             : "cannot read");
}

static ua_status read_header(gzFile file, ua_idx *array, ua_error *error)
{
    uint8_t start[4], size[4];
    int64_t got;
    UA_TRY(read_some(file, start, sizeof start, &got, error));
    if (got < 4 || !is_magic(start))
        return ua_fail(error, UA_ERROR_INPUT, "not an IDX file");
    if (start[3] < 1 || start[3] > UA_MAX_RANK)
        return ua_fail(error, UA_ERROR_INPUT, "expected 1 to %d axes, found %d", UA_MAX_RANK,
                       start[3]);
    array->type = types[start[2]];
    array->shape.rank = start[3];
    for (int i = 0; i < array->shape.rank; i++) {
        UA_TRY(read_some(file, size, sizeof size, &got, error));
        if (got < 4)
            return ua_fail(error, UA_ERROR_INPUT, "cut short inside its header");
        array->shape.dim[i] = (int64_t)ua_load_bits(size, sizeof size, true);
    }
    int64_t count = ua_shape_count(array->shape);
    if (count < 0 || ua_shape_count(ua_shape_item(array->shape)) < 0 ||
        count > MAX_DATA_BYTES / array->type.bytes)
        return ua_fail(error, UA_ERROR_INPUT, "%s passes IDX's limit of %s; HDF5 has none",
                       ua_shape_text(array->shape).text, ua_bytes_text(MAX_DATA_BYTES).text);
    return UA_OK;
}

/* Memory grows with the data that arrives, not with what the header promises. */
static ua_status read_data(gzFile file, ua_idx *array, ua_error *error)
{
    int64_t size = ua_shape_count(array->shape) * array->type.bytes, got;
    for (int64_t done = 0; done < size; done += got) {
        int64_t piece = ua_imin(size - done, ua_imin(ua_imax(done, FIRST_PIECE), LARGEST_PIECE));
        char *larger = realloc(array->data, (size_t)(done + piece));
        if (!larger)
            return ua_fail_memory(error, "its data");
        array->data = larger;
        UA_TRY(read_some(file, larger + done, piece, &got, error));
        if (got < piece)
            return ua_fail(error, UA_ERROR_INPUT, "cut short: %s takes %s bytes, found %s",
                           ua_shape_text(array->shape).text, ua_count_text(size).text,
                           ua_count_text(done + got).text);
    }
    char extra; /* reaching the end also checks the CRC */
    UA_TRY(read_some(file, &extra, 1, &got, error));
    if (got > 0)
        return ua_fail(error, UA_ERROR_INPUT, "holds more data than its shape %s takes",
                       ua_shape_text(array->shape).text);
    return UA_OK;
}

static ua_status check_finite(const ua_idx *array, ua_error *error)
{
    int64_t count = ua_number_is_real(array->type) ? ua_shape_count(array->shape) : 0;
    for (int64_t i = 0; i < count; i++)
        if (!isfinite((float)ua_load_number(array->type, array->data, i)))
            return ua_fail(error, UA_ERROR_INPUT, "row %" PRId64 ": a value is not finite",
                           i / (count / array->shape.dim[0]));
    return UA_OK;
}

ua_status ua_idx_read(const char *path, ua_idx *array, ua_error *error)
{
    *array = (ua_idx){0};
    ua_input input;
    UA_TRY(ua_input_open(&input, path, error));
    gzFile file = gzopen(path, "rbe");
    if (!file) {
        ua_input_close(&input);
        return ua_fail(error, UA_ERROR_IO, "%s: cannot open", path);
    }
    gzbuffer(file, 1 << 17);
    bool read = read_header(file, array, error) == UA_OK &&
                read_data(file, array, error) == UA_OK && check_finite(array, error) == UA_OK &&
                ua_input_check(&input, error) == UA_OK;
    gzclose(file);
    ua_input_close(&input);
    if (read)
        return UA_OK;
    free(array->data);
    array->data = NULL;
    return ua_foreign_explain(path, ua_error_prefix(error, "%s", path), error);
}
