/* A path need not be UTF-8, as the metadata of a safetensors file must. */
#ifndef UA_CORE_CONFIG_UTF8_SETTINGS_H
#define UA_CORE_CONFIG_UTF8_SETTINGS_H

#include "core/config/settings.h"
#include "core/utf8.h"

/* Puts "?" for each byte of a value that is not UTF-8. */
static inline ua_status ua_settings_make_utf8(ua_settings *settings, ua_error *error)
{
    for (ua_setting *s = settings->items; s < settings->items + settings->count; s++) {
        char *copy = ua_arena_printf(&settings->arena, "%s", s->value);
        if (!copy)
            return ua_fail_memory(error, s->key);
        for (char *at = copy; *at; at += ua_utf8_bytes(at))
            if (ua_utf8_bytes(at) == 0)
                *at = '?';
        s->value = copy;
    }
    return UA_OK;
}

#endif
