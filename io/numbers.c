#include "io/numbers.h"

#include <inttypes.h>
#include <math.h>
#include <string.h>

#include "core/dtype.h"
#include "core/finite.h"
#include "core/text.h"

const char *ua_number_type_find(const ua_type_name *table, int count, const char *name,
                                ua_number_type *type)
{
    for (int i = 0; i < count; i++)
        if (strcmp(table[i].name, name) == 0) {
            *type = (ua_number_type){.kind = table[i].kind, .bytes = table[i].bytes};
            return table[i].name;
        }
    return NULL;
}

uint64_t ua_load_bits(const void *bytes, int size, bool big_endian)
{
    const uint8_t *byte = bytes;
    uint64_t bits = 0;
    for (int i = 0; i < size; i++)
        bits = bits << 8 | byte[big_endian ? i : size - 1 - i];
    return bits;
}

/* A sign, 5 bits of exponent biased by 15, and 10 of fraction. */
static double from_f16(uint64_t bits)
{
    int exponent = (int)(bits >> 10 & 31), fraction = (int)(bits & 1023);
    double size = exponent == 31  ? (double)(fraction ? NAN : INFINITY)
                  : exponent == 0 ? fraction * 0x1p-24
                                  : (1024 + fraction) * 0x1p-25 * (1 << exponent);
    return bits >> 15 ? -size : size;
}

static double from_long_double(const uint8_t *stored, bool big_endian)
{
    long double value;
    for (size_t i = 0; i < sizeof value; i++)
        ((uint8_t *)&value)[i] = stored[big_endian ? sizeof value - 1 - i : i];
    return (double)value;
}

double ua_load_number(ua_number_type type, const void *array, int64_t index)
{
    if (type.kind == UA_NUMBER_FLOAT && type.bytes > 8)
        return from_long_double((const uint8_t *)array + index * type.bytes, type.big_endian);
    uint64_t bits =
        ua_load_bits((const char *)array + index * type.bytes, type.bytes, type.big_endian);
    union {
        uint64_t bits;
        float f32;
        double f64;
    } as = {bits};
    int spare = 64 - 8 * type.bytes;
    switch (type.kind) {
    case UA_NUMBER_UNSIGNED:
        return (double)bits;
    case UA_NUMBER_SIGNED:
        return (double)((int64_t)(bits << spare) >> spare);
    case UA_NUMBER_FLOAT:
        return type.bytes == 2 ? from_f16(bits) : type.bytes == 4 ? (double)as.f32 : as.f64;
    case UA_NUMBER_BF16:
        return (double)ua_from_bf16((ua_bf16)bits);
    case UA_NUMBER_OTHER:
        break;
    }
    return (double)NAN;
}

void ua_load_floats(ua_number_type type, const void *array, int64_t count, float *values)
{
    if (type.kind == UA_NUMBER_FLOAT && type.bytes == 4 && !type.big_endian)
        memcpy(values, array, (size_t)count * sizeof *values);
    else if (type.kind == UA_NUMBER_UNSIGNED && type.bytes == 1)
#pragma omp simd
        for (int64_t i = 0; i < count; i++)
            values[i] = ((const uint8_t *)array)[i];
    else
        for (int64_t i = 0; i < count; i++)
            values[i] = (float)ua_load_number(type, array, i);
}

ua_number_type ua_element_type(ua_element_kind element)
{
    static const ua_number_type types[] = {[UA_AS_F32] = {UA_NUMBER_FLOAT, 4, false},
                                           [UA_AS_F64] = {UA_NUMBER_FLOAT, 8, false},
                                           [UA_AS_I32] = {UA_NUMBER_SIGNED, 4, false},
                                           [UA_AS_U8] = {UA_NUMBER_UNSIGNED, 1, false}};
    return types[element];
}

static bool is_whole_within(double value, double least, double most)
{
    return value >= least && value <= most && value == floor(value);
}

int64_t ua_load_elements(ua_number_type type, const void *array, int64_t count, ua_element_kind as,
                         void *values)
{
    if (as == UA_AS_F32) {
        ua_load_floats(type, array, count, values);
        return ua_number_is_real(type) ? ua_first_not_finite(values, count) : -1;
    }
    if (as == UA_AS_U8 && type.kind == UA_NUMBER_UNSIGNED && type.bytes == 1) {
        memcpy(values, array, (size_t)count);
        return -1;
    }
    for (int64_t i = 0; i < count; i++) {
        double value = ua_load_number(type, array, i);
        if (as == UA_AS_F64 && isfinite(value))
            ((double *)values)[i] = value;
        else if (as == UA_AS_I32 && is_whole_within(value, INT32_MIN, INT32_MAX))
            ((int32_t *)values)[i] = (int32_t)value;
        else if (as == UA_AS_U8 && is_whole_within(value, 0, UINT8_MAX))
            ((uint8_t *)values)[i] = (uint8_t)value;
        else
            return i;
    }
    return -1;
}

ua_status ua_refuse_element(const char *path, const char *name, int64_t row, double value,
                            ua_element_kind as, ua_error *error)
{
    return ua_fail(error, UA_ERROR_INPUT, "%s: %s, row %" PRId64 ": %s is not %s", path, name, row,
                   ua_real_text(value).text,
                   !isfinite(value)  ? "finite"
                   : as == UA_AS_I32 ? "a whole number of 32 bits"
                   : as == UA_AS_U8  ? "a whole number from 0 to 255"
                                     : "finite in 32 bits");
}

ua_status ua_check_rows(const char *path, const char *name, int64_t rows, int64_t first,
                        int64_t count, ua_error *error)
{
    if (first < 0 || count < 0 || count > rows - first)
        return ua_fail(error, UA_ERROR_INPUT, "%s: %s has %s rows; %s were wanted from row %s",
                       path, name, ua_count_text(rows).text, ua_count_text(count).text,
                       ua_count_text(first).text);
    return UA_OK;
}
