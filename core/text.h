/* Reading and writing numbers and names as people type them. Nothing here depends on the locale. */
#ifndef UA_CORE_TEXT_H
#define UA_CORE_TEXT_H

#include "core/base.h"

/* The whole text as a finite number: "0.5", "1e-4", "10_000". */
bool ua_parse_real(const char *text, double *value);
/* The whole text as an integer: "-3", "10_000", and "1e5" or "64.0" too. */
bool ua_parse_int(const char *text, int64_t *value);
/* true, false, yes, no, on or off, in any case. */
bool ua_parse_bool(const char *text, bool *value);

/* Short texts returned by value, for use in a message: ua_bytes_text(n).text */
typedef struct {
    char text[32];
} ua_label;
ua_label ua_real_text(double value);      /* the fewest digits that read back as `value` */
ua_label ua_float_text(float value);      /* the same for an f32 */
ua_label ua_count_text(int64_t count);    /* "130,500,112" */
ua_label ua_bytes_text(int64_t bytes);    /* "1.5 GiB" */
ua_label ua_seconds_text(double seconds); /* "4:05", "2:03:09" */

/* Finds the known name nearest to a mistyped one. Offer it each name; `best` stays NULL while
 * none is near enough to be what was meant. */
typedef struct {
    const char *typed;
    const char *best;
    int distance;
} ua_nearest;
void ua_nearest_offer(ua_nearest *nearest, const char *name);

bool ua_starts_with(const char *text, const char *start);
bool ua_ends_with(const char *text, const char *end);

/* The index of `name` in a NULL-terminated list, or -1. */
int ua_find_name(const char *const *names, const char *name);
/* Writes such a list as "a, b or c". */
void ua_join_names(const char *const *names, char *text, size_t size);

/* The length of the byte order mark that UTF-8 text begins with, or 0. */
static inline size_t ua_byte_order_mark(const char *text)
{
    return ua_starts_with(text, "\xEF\xBB\xBF") ? 3 : 0;
}

#endif
