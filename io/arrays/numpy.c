#include "io/arrays/numpy.h"

#include <stdlib.h>
#include <string.h>

#include "core/text.h"
#include "io/deflate.h"
#include "io/torch/pickle.h"

enum { MAX_HEADER_BYTES = 1 << 16 };

/* "f8" or "u1", and '>' for big-endian. False if these are not real numbers. A bool counts as
 * signed, so that a mask is not taken for pixels. */
static bool parse_type(char order, const char *code, ua_number_type *type)
{
    static const ua_type_name types[] = {
        {"b1", UA_NUMBER_SIGNED, 1},   {"u1", UA_NUMBER_UNSIGNED, 1}, {"u2", UA_NUMBER_UNSIGNED, 2},
        {"u4", UA_NUMBER_UNSIGNED, 4}, {"u8", UA_NUMBER_UNSIGNED, 8}, {"i1", UA_NUMBER_SIGNED, 1},
        {"i2", UA_NUMBER_SIGNED, 2},   {"i4", UA_NUMBER_SIGNED, 4},   {"i8", UA_NUMBER_SIGNED, 8},
        {"f2", UA_NUMBER_FLOAT, 2},    {"f4", UA_NUMBER_FLOAT, 4},    {"f8", UA_NUMBER_FLOAT, 8},
        {"f16", UA_NUMBER_FLOAT, 16},
    };
    if (!ua_number_type_find(types, UA_COUNT(types), code, type))
        return false;
    type->big_endian = order == '>';
    return type->bytes <= (int)sizeof(long double);
}

/* Takes a shape once its sizes have been read, for data of so many bytes. */
static ua_status adopt_shape(ua_stored *array, ua_shape shape, int64_t bytes, ua_error *error)
{
    if (shape.rank == 0)
        shape = UA_SHAPE(1);
    if (ua_shape_count(shape) < 0 || ua_shape_count(ua_shape_item(shape)) < 0)
        return ua_fail(error, UA_ERROR_INPUT, "expected at most 2^48 elements, found the shape %s",
                       ua_shape_text(shape).text);
    int64_t expected = ua_shape_count(shape) * array->type.bytes;
    if (bytes != expected)
        return ua_fail(error, UA_ERROR_INPUT, "%s: %s takes %s bytes, found %s",
                       bytes < expected ? "cut short" : "too long", ua_shape_text(shape).text,
                       ua_count_text(expected).text, ua_count_text(bytes).text);
    array->shape = shape;
    array->fortran &= shape.rank > 1;
    return UA_OK;
}

/* ---- .npy: a magic text, a version, a length, and a Python dict such as
 * {'descr': '<f4', 'fortran_order': False, 'shape': (3, 4), } */

static const char *find_value(const char *header, const char *key)
{
    const char *at = strstr(header, key);
    return at ? at + strlen(key) + strspn(at + strlen(key), "'\" :") : "";
}

static bool parse_shape(const char *text, ua_shape *shape)
{
    if (*text++ != '(')
        return false;
    for (shape->rank = 0; *text >= '0' && *text <= '9' && shape->rank < UA_MAX_RANK;) {
        char *end;
        shape->dim[shape->rank++] = strtoll(text, &end, 10);
        text = end + strspn(end, "L, "); /* Python 2 ends a long with L */
    }
    return *text == ')';
}

static ua_status parse_header(const char *header, int64_t bytes, ua_stored *array, ua_error *error)
{
    const char *type = find_value(header, "descr"), *order = find_value(header, "fortran_order");
    char code[16] = "";
    ua_shape shape;
    array->fortran = ua_starts_with(order, "True");
    if (!*type || !(array->fortran || ua_starts_with(order, "False")))
        return ua_fail(error, UA_ERROR_INPUT, "damaged: its header is not NumPy's");
    snprintf(code, sizeof code, "%.*s", (int)strcspn(type + 1, "'\""), type + 1);
    if (code[0] == 'O')
        return UA_OK;
    if (!strchr("<>|=", *type) || !parse_type(*type, code, &array->type))
        return ua_fail(error, UA_ERROR_INPUT, "expected integers or real numbers, found %s%s",
                       *type == '[' ? "records" : "NumPy's type ", *type == '[' ? "" : code);
    if (!parse_shape(find_value(header, "shape"), &shape))
        return ua_fail(error, UA_ERROR_INPUT, "expected a shape of at most %d axes", UA_MAX_RANK);
    return adopt_shape(array, shape, bytes, error);
}

ua_status ua_npy_read_header(ua_arrays *file, ua_stored *array, ua_error *error)
{
    const int64_t size = file->zip ? array->entry.size : file->input.size;
    uint8_t start[12] = {0};
    array->start = 0;
    UA_TRY(ua_stored_bytes(file, array, 0, ua_imin(size, 10), start, error));
    if (memcmp(start, "\x93NUMPY", 6) != 0)
        return ua_fail(error, UA_ERROR_INPUT, "not a NumPy array");
    if (start[6] > 3)
        return ua_fail(error, UA_ERROR_INPUT, "expected .npy format 1 to 3, found %d", start[6]);
    const int fixed = start[6] > 1 ? 12 : 10;
    if (size >= fixed)
        UA_TRY(ua_stored_bytes(file, array, 10, fixed - 10, start + 10, error));
    const int64_t length = (int64_t)ua_load_bits(start + 8, 4, false);
    if (length > MAX_HEADER_BYTES || fixed + length > size)
        return ua_fail(error, UA_ERROR_INPUT, "its header is cut short, or longer than %s",
                       ua_bytes_text(MAX_HEADER_BYTES).text);
    char *header = UA_NEW(&file->arena, char, length + 1);
    if (!header)
        return ua_fail_memory(error, "its header");
    UA_TRY(ua_stored_bytes(file, array, fixed, length, header, error));
    array->start = fixed + length;
    return parse_header(header, size - array->start, array, error);
}

ua_status ua_npz_list(ua_arrays *file, ua_error *error)
{
    int problem;
    file->zip = zip_open(file->input.path.text, ZIP_RDONLY, &problem);
    if (!file->zip)
        return ua_fail(error, UA_ERROR_INPUT, "cut short or damaged: the zip has no valid index");
    for (zip_int64_t i = 0; i < zip_get_num_entries(file->zip, 0); i++) {
        zip_stat_t entry;
        if (zip_stat_index(file->zip, (zip_uint64_t)i, 0, &entry) != 0 ||
            !ua_ends_with(entry.name, ".npy"))
            continue;
        bool stored = entry.comp_method == ZIP_CM_STORE;
        zip_uint64_t most = entry.comp_size * (stored ? 1 : UA_MAX_DEFLATE_RATIO);
        if (entry.comp_size > (zip_uint64_t)file->input.size || entry.size > most)
            return ua_fail(error, UA_ERROR_INPUT, "damaged: the size of %.80s cannot be true",
                           entry.name);
        ua_stored array = {
            .name = ua_arena_printf(&file->arena, "%.*s", (int)strlen(entry.name) - 4, entry.name),
            .entry = {.index = i, .size = (int64_t)entry.size, .compressed = !stored}};
        UA_TRY(ua_arrays_append(file, array, error));
    }
    return UA_OK;
}

/* ---- Pickles */

static bool is_made_by(const ua_py *value, const char *name)
{
    return value && value->kind == UA_PY_OBJECT && value->maker->kind == UA_PY_GLOBAL &&
           strcmp(value->maker->text, name) == 0;
}

static const ua_py *any_item(const ua_py *tuple, int index)
{
    return tuple && index < tuple->count ? tuple->items[index] : NULL;
}

/* A text or bytes, or NULL. Protocol 2 has no bytes: Python 3 writes them as Latin-1 text. */
static const char *bytes_of(const ua_py *value, ua_arena *arena, int64_t *size)
{
    if (value && (value->kind == UA_PY_TEXT || value->kind == UA_PY_BYTES)) {
        *size = value->whole;
        return value->text;
    }
    const ua_py *text =
        is_made_by(value, "encode") ? ua_py_item(value->arguments, 0, UA_PY_TEXT) : NULL;
    char *bytes = text ? UA_NEW(arena, char, text->whole + 1) : NULL;
    *size = 0;
    for (int64_t i = 0; bytes && i < text->whole; i++) {
        unsigned byte = (uint8_t)text->text[i];
        bytes[(*size)++] = (char)(byte < 0x80 ? byte : byte << 6 | ((uint8_t)text->text[++i] & 63));
    }
    return bytes;
}

typedef struct {
    const ua_py *shape, *type, *data;
    bool fortran;
} ndarray;

/* _reconstruct() with the state (version, shape, dtype, fortran, data); or, in protocol 5,
 * _frombuffer(data, dtype, shape, order). Zeroed for anything else. */
static ndarray parts_of(const ua_py *value)
{
    if (is_made_by(value, "_frombuffer") && value->arguments && value->arguments->count == 4) {
        const ua_py *given = value->arguments, *order = ua_py_item(given, 3, UA_PY_TEXT);
        return (ndarray){ua_py_item(given, 2, UA_PY_TUPLE), any_item(given, 1), any_item(given, 0),
                         order && order->text[0] == 'F'};
    }
    const ua_py *state = is_made_by(value, "_reconstruct") ? value->state : NULL;
    const ua_py *fortran = any_item(state, 3);
    return (ndarray){ua_py_item(state, 1, UA_PY_TUPLE), any_item(state, 2), any_item(state, 4),
                     fortran && fortran->whole};
}

/* Each of these two leaves the rank 0 if the value is something else. */
static ua_status take_ndarray(const ua_py *value, ua_stored *array, ua_arena *arena,
                              ua_error *error)
{
    ndarray parts = parts_of(value);
    if (!parts.shape || parts.shape->count > UA_MAX_RANK || !is_made_by(parts.type, "dtype"))
        return UA_OK;
    const ua_py *code = ua_py_item(parts.type->arguments, 0, UA_PY_TEXT);
    const ua_py *order = ua_py_item(parts.type->state, 1, UA_PY_TEXT);
    if (!code || !order || !parse_type(order->text[0], code->text, &array->type))
        return UA_OK;
    int64_t size;
    array->held = bytes_of(parts.data, arena, &size);
    if (!array->held)
        return UA_OK;
    ua_shape shape = {.rank = parts.shape->count};
    for (int i = 0; i < shape.rank; i++)
        shape.dim[i] = ua_py_item(parts.shape, i, UA_PY_INT) ? parts.shape->items[i]->whole : -1;
    array->fortran = parts.fortran;
    return adopt_shape(array, shape, size, error);
}

static ua_status take_list(const ua_py *list, ua_stored *array, ua_arena *arena, ua_error *error)
{
    for (int i = 0; i < list->count; i++)
        if (list->items[i]->kind != UA_PY_INT && list->items[i]->kind != UA_PY_REAL)
            return UA_OK;
    double *values = UA_NEW(arena, double, list->count);
    if (!values)
        return ua_fail_memory(error, "a list");
    for (int i = 0; i < list->count; i++) {
        const ua_py *item = list->items[i];
        values[i] = item->kind == UA_PY_INT ? (double)item->whole : item->real;
    }
    array->held = values;
    array->type = ua_element_type(UA_AS_F64);
    array->shape = UA_SHAPE(list->count);
    return UA_OK;
}

/* The value under a key, if it is an array. `taken` counts the bytes of names and of data. */
static ua_status take_entry(ua_arrays *file, const ua_py *key, const ua_py *value, int64_t *taken,
                            ua_error *error)
{
    int64_t length;
    ua_stored array = {.name = bytes_of(key, &file->arena, &length)};
    if (!array.name)
        return UA_OK;
    if ((value->kind == UA_PY_LIST ? take_list(value, &array, &file->arena, error)
                                   : take_ndarray(value, &array, &file->arena, error)) != UA_OK)
        return ua_error_prefix(error, "%.80s", array.name);
    *taken += length + ua_shape_count(array.shape) * array.type.bytes;
    return array.shape.rank > 0 ? ua_arrays_append(file, array, error) : UA_OK;
}

ua_status ua_pickled_list(ua_arrays *file, int64_t offset, ua_error *error)
{
    enum { MAX_KEYS = 64 };
    ua_pickle pickle;
    if (fseeko(file->input.stream, offset, SEEK_SET) != 0)
        return ua_fail(error, UA_ERROR_IO, "cannot be read");
    UA_TRY(ua_pickle_read(file->input.stream, file->input.size - offset, &file->arena, &pickle,
                          error));
    const ua_py *objects = parts_of(pickle.root).data; /* np.save wraps a dict in an array */
    const ua_py *dict = objects && objects->count == 1 ? objects->items[0] : pickle.root;
    if (!dict || !dict->keyed || dict->count > 2 * MAX_KEYS)
        return ua_fail(error, UA_ERROR_INPUT,
                       "holds Python objects, but not a dict of up to %d arrays", MAX_KEYS);
    int64_t taken = 0; /* each key could name one large value, which each would convert */
    for (int i = 0; i < dict->count; i += 2) {
        UA_TRY(take_entry(file, dict->items[i], dict->items[i + 1], &taken, error));
        if (taken > UA_PICKLE_MAX_BYTES)
            return ua_fail(error, UA_ERROR_INPUT, "its arrays pass the limit of %s in all",
                           ua_bytes_text(UA_PICKLE_MAX_BYTES).text);
    }
    return file->arena.failed ? ua_fail_memory(error, "a pickle") : UA_OK;
}
