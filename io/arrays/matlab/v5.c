/* .mat files of versions 5 to 7. After the header each variable is an element: a tag with its type
 * and size, then its bytes, which may be the same again, deflated. Within it are elements for the
 * class, the axes, the name and the values. libmatio would do, but it trusts the sizes in tags. */
#include <stdlib.h>
#include <string.h>
#include <zlib.h>

#include "io/arrays/matlab/variable.h"
#include "io/deflate.h"

enum { HEADER_BYTES = 128, TAG_BYTES = 8, PIECE_BYTES = 1 << 15, NAME_BYTES = 2048 };
enum { MATRIX = 14, COMPRESSED = 15 };                        /* types of elements */
enum { STRUCT = 2, SPARSE = 5, OPAQUE = 17 };                 /* classes; the last has no axes */
enum { CLASS_BITS = 0xff, LOGICAL = 0x200, COMPLEX = 0x800 }; /* flags */

/* By an element's type. MATLAB stores values in the narrowest that holds them. */
static const ua_number_type stored_types[] = {
    [1] = {UA_NUMBER_SIGNED, 1, false},  [2] = {UA_NUMBER_UNSIGNED, 1, false},
    [3] = {UA_NUMBER_SIGNED, 2, false},  [4] = {UA_NUMBER_UNSIGNED, 2, false},
    [5] = {UA_NUMBER_SIGNED, 4, false},  [6] = {UA_NUMBER_UNSIGNED, 4, false},
    [7] = {UA_NUMBER_FLOAT, 4, false},   [9] = {UA_NUMBER_FLOAT, 8, false},
    [12] = {UA_NUMBER_SIGNED, 8, false}, [13] = {UA_NUMBER_UNSIGNED, 8, false}};
/* By a numeric class: the element type of its own width. */
static const int widest_types[] = {[6] = 9, 7, 1, 2, 3, 4, 5, 6, 12, 13};

typedef struct {
    const ua_input *input;
    bool big_endian, deflated;
    int64_t at, end; /* in the file */
    int64_t left;    /* of the variable's plain bytes */
    z_stream stream;
    uint8_t packed[PIECE_BYTES];

    int64_t type, size, padding; /* of the element whose tag was read last */
    uint32_t flags;
    ua_shape shape;
    char name[NAME_BYTES + 1];
} variable;

static int inflate_some(variable *v)
{
    if (v->stream.avail_in == 0) {
        const int64_t size = ua_imin(v->end - v->at, sizeof v->packed);
        if (ua_input_read(v->input, v->at, size, v->packed, &(ua_error){0}) != UA_OK)
            return Z_ERRNO;
        v->stream.next_in = v->packed;
        v->stream.avail_in = (uInt)size;
        v->at += size;
    }
    return inflate(&v->stream, Z_NO_FLUSH);
}

static bool take(variable *v, int64_t size, void *bytes)
{
    if (size > v->left)
        return false;
    v->left -= size;
    if (!v->deflated) {
        v->at += size;
        return ua_input_read(v->input, v->at - size, size, bytes, &(ua_error){0}) == UA_OK;
    }
    v->stream.next_out = bytes;
    v->stream.avail_out = (uInt)size;
    for (int result = Z_OK; result == Z_OK && v->stream.avail_out > 0;)
        result = inflate_some(v);
    v->stream.next_out = NULL;
    return v->stream.avail_out == 0;
}

/* zlib compares the checksum at the stream's end. It covers the name and the axes too. */
static bool ends_soundly(variable *v)
{
    uint8_t rest[PIECE_BYTES];
    int result = v->deflated ? Z_OK : Z_STREAM_END;
    for (int64_t left = v->left + TAG_BYTES; result == Z_OK && left >= 0;) {
        v->stream.next_out = rest;
        v->stream.avail_out = sizeof rest;
        result = inflate_some(v);
        left -= PIECE_BYTES - (int64_t)v->stream.avail_out;
    }
    v->stream.next_out = NULL;
    return result == Z_STREAM_END;
}

/* An element of up to 4 bytes may have both numbers in one word. */
static bool take_tag(variable *v)
{
    uint8_t word[TAG_BYTES] = {0};
    if (!take(v, v->padding, word) || !take(v, 4, word))
        return false;
    const int64_t first = (int64_t)ua_load_bits(word, 4, v->big_endian), small = first >> 16;
    if (small > 4 || (small == 0 && !take(v, 4, word)))
        return false;
    v->type = first & 0xffff;
    v->size = small > 0 ? small : (int64_t)ua_load_bits(word, 4, v->big_endian);
    v->padding = small > 0 ? 4 - small : -v->size & 7;
    return v->size <= v->left;
}

static bool take_description(variable *v)
{
    uint8_t words[NAME_BYTES];
    if (!take_tag(v) || v->size != 8 || !take(v, 8, words))
        return false;
    v->flags = (uint32_t)ua_load_bits(words, 4, v->big_endian);
    if ((v->flags & CLASS_BITS) != OPAQUE) {
        if (!take_tag(v) || v->size > NAME_BYTES || !take(v, v->size, words))
            return false;
        v->shape.rank = v->size / 4 <= UA_MAX_RANK ? (int)(v->size / 4) : 0;
        for (int64_t i = 0; i < v->shape.rank; i++)
            v->shape.dim[i] = (int64_t)ua_load_bits(words + 4 * i, 4, v->big_endian);
    }
    return take_tag(v) && v->size <= NAME_BYTES && take(v, v->size, v->name);
}

static ua_status refuse_damage(ua_error *error)
{
    return ua_fail(error, UA_ERROR_INPUT, "damaged: a variable cannot be unpacked");
}

/* Reads up to the values. Its stream must be ended, after a failure too. */
static ua_status open_variable(const ua_arrays *file, int64_t at, variable *v, ua_error *error)
{
    *v = (variable){.input = &file->input,
                    .big_endian = file->matlab.big_endian,
                    .at = at,
                    .left = file->input.size - at};
    if (!take_tag(v))
        return ua_fail(error, UA_ERROR_INPUT, "cut short: it ends within a variable");
    v->end = v->at + v->size;
    v->deflated = v->type == COMPRESSED;
    if (v->deflated) {
        if (inflateInit(&v->stream) != Z_OK)
            return ua_fail_memory(error, "a variable");
        v->left = v->size * UA_MAX_DEFLATE_RATIO;
        v->padding = 0;
        if (!take_tag(v))
            return refuse_damage(error);
    }
    v->left = v->size;
    v->padding = 0;
    return v->type == MATRIX && take_description(v) ? UA_OK : refuse_damage(error);
}

static ua_status add_variable(ua_arrays *file, int64_t at, const variable *v, ua_error *error)
{
    const int class = (int)(v->flags & CLASS_BITS);
    ua_number_type type = stored_types[class < UA_COUNT(widest_types) ? widest_types[class] : 0];
    const ua_mat_class kind = type.bytes > 0 && !(v->flags & COMPLEX) ? UA_MAT_NUMBERS
                              : class == STRUCT                       ? UA_MAT_STRUCT
                              : class == SPARSE                       ? UA_MAT_SPARSE
                                                                      : UA_MAT_OTHER;
    if (v->flags & LOGICAL && type.bytes == 1)
        type.kind = UA_NUMBER_SIGNED;
    UA_TRY(ua_mat_add(file, v->name, kind, v->shape, type, error));
    ua_stored *array = &file->arrays[file->count - 1];
    array->start = at;
    return array->matlab.refusal || ua_shape_count(v->shape) <= v->left ? UA_OK
                                                                        : refuse_damage(error);
}

ua_status ua_mat5_list(ua_arrays *file, ua_error *error)
{
    variable v;
    for (int64_t at = HEADER_BYTES; at < file->input.size; at = v.end) {
        ua_status status = open_variable(file, at, &v, error);
        if (status == UA_OK && !ends_soundly(&v))
            status = refuse_damage(error);
        if (status == UA_OK && v.name[0] != 0) /* objects keep their data under no name */
            status = add_variable(file, at, &v, error);
        inflateEnd(&v.stream);
        UA_TRY(status);
    }
    if (file->count == 0)
        return ua_fail(error, UA_ERROR_INPUT, "it has no variable: it is cut short, or empty");
    return UA_OK;
}

/* `wide` is little-endian, and no narrower unless it is real. */
static void widen(ua_number_type stored, const uint8_t *from, ua_number_type wide, uint8_t *to)
{
    const double real = ua_load_number(stored, from, 0);
    const uint64_t whole = stored.bytes == wide.bytes
                               ? ua_load_bits(from, stored.bytes, stored.big_endian)
                           : wide.kind == UA_NUMBER_FLOAT ? 0
                                                          : (uint64_t)(int64_t)real;
    if (wide.kind != UA_NUMBER_FLOAT)
        memcpy(to, &whole, (size_t)wide.bytes);
    else if (wide.bytes == sizeof real)
        memcpy(to, &real, sizeof real);
    else
        memcpy(to, &(float){(float)real}, sizeof(float));
}

static ua_status take_values(variable *v, const ua_stored *array, void **values, ua_error *error)
{
    const int64_t count = ua_shape_count(array->shape);
    const ua_number_type wide = array->type;
    if (!take_tag(v) || v->type >= UA_COUNT(stored_types))
        return refuse_damage(error);
    ua_number_type stored = stored_types[v->type];
    stored.big_endian = v->big_endian;
    const bool fits = wide.kind == UA_NUMBER_FLOAT ||
                      (stored.kind != UA_NUMBER_FLOAT && stored.bytes <= wide.bytes);
    if (stored.bytes == 0 || !fits || v->size != count * stored.bytes)
        return refuse_damage(error);
    uint8_t *to = *values = calloc((size_t)count, (size_t)wide.bytes);
    if (!to)
        return ua_fail_memory(error, "its values");

    const bool as_is = stored.kind == wide.kind && stored.bytes == wide.bytes && !v->big_endian;
    uint8_t piece[PIECE_BYTES];
    for (int64_t left = v->size; left > 0; left -= PIECE_BYTES) {
        const int64_t size = ua_imin(left, PIECE_BYTES);
        if (!take(v, size, as_is ? to : piece))
            return refuse_damage(error);
        for (int64_t i = 0; !as_is && i < size / stored.bytes; i++)
            widen(stored, piece + i * stored.bytes, wide, to + i * wide.bytes);
        to += size / stored.bytes * wide.bytes;
    }
    return UA_OK;
}

ua_status ua_mat5_read(ua_arrays *file, const ua_stored *array, void **values, ua_error *error)
{
    variable v;
    ua_status status = open_variable(file, array->start, &v, error);
    if (status == UA_OK)
        status = take_values(&v, array, values, error);
    inflateEnd(&v.stream);
    return status;
}
