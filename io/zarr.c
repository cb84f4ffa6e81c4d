/* An array is a folder: .zarray describes it in JSON, and each chunk is a file named by its place
 * in the grid of chunks. Chunks at the edges are stored whole. */
#include "io/zarr.h"

#include <blosc.h>
#include <inttypes.h>
#include <jansson.h>
#include <string.h>
#include <zlib.h>

#include "core/c_locale.h"
#include "core/finite.h"
#include "core/text.h"
#include "io/deflate.h"
#include "io/foreign.h"

enum { MAX_METADATA_BYTES = 64 << 10, MAX_CHUNK_BYTES = 1 << 30, ZLIB_OR_GZIP = MAX_WBITS + 32 };

static const ua_type_name types[] = {
    {"f2", UA_NUMBER_FLOAT, 2},    {"f4", UA_NUMBER_FLOAT, 4},    {"f8", UA_NUMBER_FLOAT, 8},
    {"i1", UA_NUMBER_SIGNED, 1},   {"i2", UA_NUMBER_SIGNED, 2},   {"i4", UA_NUMBER_SIGNED, 4},
    {"i8", UA_NUMBER_SIGNED, 8},   {"u1", UA_NUMBER_UNSIGNED, 1}, {"u2", UA_NUMBER_UNSIGNED, 2},
    {"u4", UA_NUMBER_UNSIGNED, 4}, {"u8", UA_NUMBER_UNSIGNED, 8}, {"b1", UA_NUMBER_UNSIGNED, 1},
};

static const char *text_at(const json_t *object, const char *key, const char *otherwise)
{
    const char *text = json_string_value(json_object_get(object, key));
    return text ? text : otherwise;
}

static ua_status read_shape(const json_t *metadata, const char *key, int64_t least, ua_shape *shape,
                            ua_error *error)
{
    const json_t *list = json_object_get(metadata, key);
    bool valid = json_array_size(list) >= 1 && json_array_size(list) <= UA_MAX_RANK;
    shape->rank = valid ? (int)json_array_size(list) : 0;
    for (int i = 0; i < shape->rank; i++) {
        const json_t *size = json_array_get(list, (size_t)i);
        shape->dim[i] = json_integer_value(size);
        valid = valid && json_is_integer(size) && shape->dim[i] >= (i == 0 ? least : 1);
    }
    if (!valid || ua_shape_count(*shape) < 0 || ua_shape_count(ua_shape_item(*shape)) < 0)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: expected 1 to %d positive sizes, and up to 2^48 elements", key,
                       UA_MAX_RANK);
    return UA_OK;
}

static ua_status read_encoding(const json_t *metadata, ua_zarr *a, ua_error *error)
{
    const char *type = text_at(metadata, "dtype", "");
    if (!*type || !strchr("<>|", *type) ||
        !ua_number_type_find(types, UA_COUNT(types), type + 1, &a->type))
        return ua_fail(error, UA_ERROR_INPUT,
                       "dtype: expected a float or an integer, such as \"<f4\", found \"%.20s\"",
                       type);
    a->type.big_endian = *type == '>';

    const json_t *compressor = json_object_get(metadata, "compressor");
    const char *codec = text_at(compressor, "id", "");
    if (strcmp(codec, "blosc") == 0)
        a->codec = UA_ZARR_BLOSC;
    else if (strcmp(codec, "zlib") == 0 || strcmp(codec, "gzip") == 0)
        a->codec = UA_ZARR_DEFLATE;
    else if (!json_is_null(compressor))
        return ua_fail(error, UA_ERROR_INPUT,
                       "compressor: expected blosc, zlib, gzip or null, found \"%.40s\"", codec);
    if (json_array_size(json_object_get(metadata, "filters")) > 0)
        return ua_fail(error, UA_ERROR_INPUT, "filters: save the array without any");

    const char *order = text_at(metadata, "order", "");
    const char *separator = text_at(metadata, "dimension_separator", ".");
    if (strcmp(order, "C") != 0 && strcmp(order, "F") != 0)
        return ua_fail(error, UA_ERROR_INPUT, "order: expected \"C\" or \"F\"");
    if (strcmp(separator, ".") != 0 && strcmp(separator, "/") != 0)
        return ua_fail(error, UA_ERROR_INPUT, "dimension_separator: expected \".\" or \"/\"");
    a->column_major = *order == 'F';
    a->separator = *separator;
    return UA_OK;
}

static ua_status read_metadata(const json_t *metadata, ua_zarr *a, ua_error *error)
{
    if (json_integer_value(json_object_get(metadata, "zarr_format")) != 2)
        return ua_fail(error, UA_ERROR_INPUT, "zarr_format: expected 2");
    UA_TRY(read_shape(metadata, "shape", 0, &a->shape, error));
    UA_TRY(read_shape(metadata, "chunks", 1, &a->chunk, error));
    UA_TRY(read_encoding(metadata, a, error));
    if (a->chunk.rank != a->shape.rank ||
        ua_shape_count(a->chunk) * a->type.bytes > MAX_CHUNK_BYTES)
        return ua_fail(error, UA_ERROR_INPUT,
                       "chunks: expected %d sizes, and up to %s a chunk, found %s", a->shape.rank,
                       ua_bytes_text(MAX_CHUNK_BYTES).text, ua_shape_text(a->chunk).text);
    return UA_OK;
}

static ua_status parse(const char *key, ua_arena *arena, ua_zarr *array, ua_error *error)
{
    char *text;
    int64_t size;
    UA_TRY(ua_zarr_store_read(array->store, key, MAX_METADATA_BYTES, arena, &text, &size, error));
    json_error_t fault;
    locale_t previous = ua_c_locale_enter(); /* Jansson reads reals with strtod */
    json_t *metadata = json_loadb(text, (size_t)size, JSON_REJECT_DUPLICATES, &fault);
    ua_c_locale_leave(previous);
    if (!metadata)
        return ua_fail(error, UA_ERROR_INPUT, "%s/.zarray, line %d: %s", array->folder.text,
                       fault.line, fault.text);
    const ua_status status = read_metadata(metadata, array, error);
    json_decref(metadata);
    return status == UA_OK ? UA_OK : ua_error_prefix(error, "%s/.zarray", array->folder.text);
}

ua_status ua_zarr_open(const ua_zarr_store *store, const char *name, ua_zarr *array,
                       ua_error *error)
{
    ua_filename key;
    *array = (ua_zarr){.store = store, .name = name};
    UA_TRY(ua_filename_join(&array->folder, store->path, name, error));
    UA_TRY(ua_filename_join(&key, name, ".zarray", error));
    if (!ua_zarr_store_has(store, key.text)) {
        ua_error_set(error, UA_ERROR_INPUT, "%s: expected a zarr 2 %s with the array %s",
                     store->path, store->zip ? "store" : "folder", name);
        if (!ua_is_zarr2(store->path))
            (void)ua_foreign_explain(store->path, UA_ERROR_INPUT, error);
        return UA_ERROR_INPUT;
    }
    ua_arena arena = {0};
    const ua_status status = parse(key.text, &arena, array, error);
    ua_arena_release(&arena);
    return status;
}

static bool inflates(char *stored, int64_t size, char *plain, int64_t bytes)
{
    z_stream z = {.next_in = (Bytef *)stored,
                  .avail_in = (uInt)size,
                  .next_out = (Bytef *)plain,
                  .avail_out = (uInt)bytes};
    const bool whole = inflateInit2(&z, ZLIB_OR_GZIP) == Z_OK &&
                       inflate(&z, Z_FINISH) == Z_STREAM_END && z.avail_out == 0;
    inflateEnd(&z);
    return whole;
}

/* Sets `plain` to the chunk's elements, which the arena owns. */
static ua_status decode(const ua_zarr *a, const char *key, ua_arena *arena, char **plain,
                        ua_error *error)
{
    const int64_t bytes = ua_shape_count(a->chunk) * a->type.bytes;
    char *stored;
    int64_t size;
    UA_TRY(
        ua_zarr_store_read(a->store, key, bytes + bytes / 8 + 1024, arena, &stored, &size, error));
    size_t claimed = 0;
    bool whole = a->codec == UA_ZARR_PLAIN ? size == bytes
                 : a->codec == UA_ZARR_BLOSC
                     ? blosc_cbuffer_validate(stored, (size_t)size, &claimed) == 0 &&
                           claimed == (size_t)bytes
                     : bytes <= size * UA_MAX_DEFLATE_RATIO;
    *plain = stored;
    if (whole && a->codec != UA_ZARR_PLAIN) {
        *plain = UA_NEW(arena, char, bytes);
        if (!*plain)
            return ua_fail_memory(error, a->folder.text);
        whole = a->codec == UA_ZARR_BLOSC
                    ? blosc_decompress_ctx(stored, *plain, (size_t)bytes, 1) == bytes
                    : inflates(stored, size, *plain, bytes);
    }
    if (!whole)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s/%s: cut or damaged: it does not hold a chunk of %s", a->store->path, key,
                       ua_shape_text(a->chunk).text);
    return UA_OK;
}

/* The indices from low to high - 1 on each axis. */
typedef struct {
    int64_t low[UA_MAX_RANK], high[UA_MAX_RANK];
} box;

/* Counts through the box's first `rank` axes, the last fastest. False once it has wrapped. */
static bool advance(const box *b, int rank, int64_t *index)
{
    for (int axis = rank - 1; axis >= 0; axis--) {
        if (++index[axis] < b->high[axis])
            return true;
        index[axis] = b->low[axis];
    }
    return false;
}

/* Copies what the chunk at `place` has of the wanted box. */
static void scatter(const ua_zarr *a, const int64_t *place, const char *plain, const box *wanted,
                    float *values)
{
    const int rank = a->shape.rank;
    box part = {0};
    int64_t index[UA_MAX_RANK] = {0}, run = 1;
    for (int i = 0; i < rank; i++) {
        index[i] = part.low[i] = ua_imax(place[i] * a->chunk.dim[i], wanted->low[i]);
        part.high[i] = ua_imin((place[i] + 1) * a->chunk.dim[i], wanted->high[i]);
    }
    /* The axes from `outer` on lie in one run, in the chunk and in the result. */
    int outer = rank;
    for (bool joins = !a->column_major; joins && outer > 0;) {
        outer--;
        run *= part.high[outer] - part.low[outer];
        joins = a->chunk.dim[outer] == a->shape.dim[outer];
    }
    do {
        int64_t from = 0, to = 0;
        for (int i = 0; i < rank; i++) {
            const int axis = a->column_major ? rank - 1 - i : i;
            from = from * a->chunk.dim[axis] + index[axis] % a->chunk.dim[axis];
            to = to * a->shape.dim[i] + index[i] - wanted->low[i];
        }
        ua_load_floats(a->type, plain + from * a->type.bytes, run, values + to);
    } while (advance(&part, outer, index));
}

static ua_status read_chunk(const ua_zarr *a, const int64_t *place, const box *wanted,
                            float *values, ua_error *error)
{
    char name[UA_MAX_RANK * 21], *end = name, *plain;
    for (int i = 0; i < a->shape.rank; i++)
        end += sprintf(end, "%.*s%" PRId64, i > 0, &a->separator, place[i]);
    ua_filename key;
    UA_TRY(ua_filename_join(&key, a->name, name, error));
    ua_arena arena = {0};
    const ua_status status = decode(a, key.text, &arena, &plain, error);
    if (status == UA_OK)
        scatter(a, place, plain, wanted, values);
    ua_arena_release(&arena);
    return status;
}

ua_status ua_zarr_read(const ua_zarr *a, int64_t first, int64_t count, float *values,
                       ua_error *error)
{
    if (first < 0 || count < 1 || count > a->shape.dim[0] - first)
        return ua_fail(error, UA_ERROR_INPUT, "%s: has %s rows; %s were wanted from row %s",
                       a->folder.text, ua_count_text(a->shape.dim[0]).text,
                       ua_count_text(count).text, ua_count_text(first).text);
    box wanted = {{first}, {first + count}}, grid = {0};
    int64_t place[UA_MAX_RANK] = {0};
    for (int i = 0; i < a->shape.rank; i++) {
        if (i > 0)
            wanted.high[i] = a->shape.dim[i];
        place[i] = grid.low[i] = wanted.low[i] / a->chunk.dim[i];
        grid.high[i] = ua_ceil_div(wanted.high[i], a->chunk.dim[i]);
    }
    do
        UA_TRY(read_chunk(a, place, &wanted, values, error));
    while (advance(&grid, a->shape.rank, place));

    const int64_t width = ua_shape_count(ua_shape_item(a->shape));
    const int64_t bad = ua_first_not_finite(values, count * width);
    if (bad >= 0)
        return ua_fail(error, UA_ERROR_INPUT, "%s: row %" PRId64 " has a value that is not finite",
                       a->folder.text, first + bad / width);
    return UA_OK;
}
