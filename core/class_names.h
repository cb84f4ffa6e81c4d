/* The names of a data set's classes. Files hold them under UA_CLASS_NAMES_KEY as one text, with
 * the name of class i on line i. A name is a user's text, so it is kept as printable UTF-8: any
 * other byte is spelled \xNN. */
#ifndef UA_CORE_CLASS_NAMES_H
#define UA_CORE_CLASS_NAMES_H

#include <stdio.h>

#include "core/config/settings.h"

#define UA_CLASS_NAMES_KEY "class_names"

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

#endif
