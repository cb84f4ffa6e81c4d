/* Results as JSON. A value is NULL where memory ran out, and each function takes over, or passes
 * on, such a value. */
#ifndef UA_IO_JSON_H
#define UA_IO_JSON_H

#include <jansson.h>

#include "core/config/settings.h"

/* An object with `kind`, `format` and the program's `version`. */
json_t *ua_json_stamped(const char *kind, int format);
/* Null, unless it is finite. */
json_t *ua_json_real(double value);
/* Bytes that are not UTF-8, as a path may hold, become question marks. */
json_t *ua_json_text(const char *text);
json_t *ua_json_settings(const ua_settings *settings);

bool ua_json_put(json_t *object, const char *key, json_t *value);
/* The value if it is whole, else NULL. */
json_t *ua_json_if(bool whole, json_t *value);

ua_status ua_json_write(json_t *value, const char *folder, const char *name, ua_error *error);

#endif
