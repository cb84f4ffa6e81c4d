/* The names of a data set's classes. Files hold them under UA_CLASS_NAMES_KEY as one text, with
 * the name of class i on line i. A name is a user's text, so it is kept as printable UTF-8: any
 * other byte is spelled \xNN. */
#ifndef UA_CORE_CLASS_NAMES_H
#define UA_CORE_CLASS_NAMES_H

#include <stdio.h>

#include "core/config/settings.h"
#include "core/warnings.h"

#define UA_CLASS_NAMES_KEY "class_names"

enum { UA_MAX_CLASSES = 1000000 };

/* Zeroed, there are none. */
typedef struct {
    const char *text; /* as it is stored */
    const char **names;
    int64_t count;
} ua_class_names;

/* Writes one name as it is kept, and so on one line. */
void ua_class_name_print(FILE *stream, const char *name);

/* From lines, which may be NULL. The arena owns the result. */
ua_status ua_class_names_parse(const char *lines, ua_arena *arena, ua_class_names *names,
                               ua_error *error);
/* The same, from UA_CLASS_NAMES_KEY if the settings have it. */
ua_status ua_class_names_read(const ua_settings *settings, ua_arena *arena, ua_class_names *names,
                              ua_error *error);

/* NULL for a label that has no name. */
const char *ua_class_name(ua_class_names names, int64_t label);

/* The label that a user means by `typed`. A number is that label, with a warning if it is also the
 * name of another. Other text is a name, in any case if that leaves no doubt; so is whatever
 * follows "name:". The caller checks a number's range. */
ua_status ua_class_names_find(ua_class_names names, const char *typed, ua_warnings warnings,
                              int64_t *label, ua_error *error);

/* How the classes of one list are found in another. If either is empty, they agree. */
typedef struct {
    int32_t *labels; /* for each class of the first, its label in the second, or -1 */
    int64_t moved;   /* the first class that the second numbers differently, or -1 */
    int64_t missing; /* the first class that the second lacks, or -1 */
} ua_class_match;
ua_status ua_class_names_match(ua_class_names from, ua_class_names to, ua_arena *arena,
                               ua_class_match *match, ua_error *error);
/* For labels that are used as numbers, though two lists name this one differently. */
void ua_class_names_warn_unlike(ua_warnings warnings, int64_t label, ua_class_names names,
                                const char *holder, ua_class_names others,
                                const char *other_holder);

/* For a message: `"cat"`, cut short if it is long, or `unnamed`. */
typedef struct {
    char text[80];
} ua_quoted_name;
ua_quoted_name ua_class_name_quoted(ua_class_names names, int64_t label);

#endif
