/* Numbers as files store them: any width, either byte order, no alignment. */
#ifndef UA_IO_NUMBERS_H
#define UA_IO_NUMBERS_H

#include "core/error.h"

_Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "floats are written as they lie");

typedef enum {
    UA_NUMBER_OTHER, /* has a size, and cannot be read */
    UA_NUMBER_UNSIGNED,
    UA_NUMBER_SIGNED,
    UA_NUMBER_FLOAT, /* IEEE 754, of 2, 4 or 8 bytes; or this machine's long double */
    UA_NUMBER_BF16,
} ua_number_kind;

typedef struct {
    ua_number_kind kind;
    int bytes;
    bool big_endian;
} ua_number_type;

/* A format's name for a little-endian type. */
typedef struct {
    const char *name;
    ua_number_kind kind;
    int bytes;
} ua_type_name;

/* Sets `type` and returns the table's own copy of the name, or NULL if it is not there. */
const char *ua_number_type_find(const ua_type_name *table, int count, const char *name,
                                ua_number_type *type);

static inline bool ua_number_is_real(ua_number_type type)
{
    return type.kind == UA_NUMBER_FLOAT || type.kind == UA_NUMBER_BF16;
}

/* An unsigned integer of up to 8 bytes. */
uint64_t ua_load_bits(const void *bytes, int size, bool big_endian);
/* Element `index` of an array. */
double ua_load_number(ua_number_type type, const void *array, int64_t index);
/* Its first `count` elements. */
void ua_load_floats(ua_number_type type, const void *array, int64_t count, float *values);

/* What values are in memory, on their way from or to a file. */
typedef enum { UA_AS_F32, UA_AS_F64, UA_AS_I32, UA_AS_U8 } ua_element_kind;

ua_number_type ua_element_type(ua_element_kind element);
/* Converts `count` elements. Returns the index of the first that is not finite or that `as` cannot
 * hold, or -1. Only reals are rounded. */
int64_t ua_load_elements(ua_number_type type, const void *array, int64_t count, ua_element_kind as,
                         void *values);
/* For such a value: "PATH: NAME, row 7: 0.5 is not a whole number from 0 to 255". */
ua_status ua_refuse_element(const char *path, const char *name, int64_t row, double value,
                            ua_element_kind as, ua_error *error);
/* Whether an array of so many rows has rows first .. first + count - 1. */
ua_status ua_check_rows(const char *path, const char *name, int64_t rows, int64_t first,
                        int64_t count, ua_error *error);

#endif
