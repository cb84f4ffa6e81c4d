#include "io/json.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "core/file.h"

json_t *ua_json_stamped(const char *kind, int format)
{
    return json_pack("{ss si ss}", "kind", kind, "format", format, "version", UA_VERSION);
}

json_t *ua_json_real(double value)
{
    return isfinite(value) ? json_real(value) : json_null();
}

json_t *ua_json_text(const char *text)
{
    json_t *value = json_string(text);
    char *plain = value ? NULL : strdup(text);
    for (char *at = plain; at && *at; at++)
        if ((unsigned char)*at >= 0x80)
            *at = '?';
    if (plain)
        value = json_string(plain);
    free(plain);
    return value;
}

json_t *ua_json_settings(const ua_settings *settings)
{
    json_t *object = json_object();
    bool whole = true;
    for (int i = 0; i < settings->count; i++) {
        json_t *key = ua_json_text(settings->items[i].key);
        whole &=
            ua_json_put(object, json_string_value(key), ua_json_text(settings->items[i].value));
        json_decref(key);
    }
    return ua_json_if(whole, object);
}

bool ua_json_put(json_t *object, const char *key, json_t *value)
{
    return json_object_set_new(object, key, value) == 0;
}

json_t *ua_json_if(bool whole, json_t *value)
{
    if (!whole)
        json_decref(value);
    return whole ? value : NULL;
}

ua_status ua_json_write(json_t *value, const char *folder, const char *name, ua_error *error)
{
    /* Fifteen digits give back a number as it was typed: 0.1, not 0.10000000000000001. */
    char *text = value ? json_dumps(value, JSON_INDENT(2) | JSON_REAL_PRECISION(15)) : NULL;
    json_decref(value);
    ua_filename path;
    ua_draft draft;
    ua_status status =
        text ? ua_filename_join(&path, folder, name, error) : ua_fail_memory(error, name);
    if (status == UA_OK)
        status = ua_draft_open(&draft, path.text, error);
    if (status == UA_OK) {
        fprintf(draft.stream, "%s\n", text);
        status = ua_draft_commit(&draft, error);
    }
    free(text);
    return status;
}
