#include "core/config/settings.h"

#include <string.h>
#include <zlib.h>

#include "core/text.h"

void ua_settings_release(ua_settings *settings)
{
    ua_arena_release(&settings->arena);
    *settings = (ua_settings){0};
}

const ua_setting *ua_settings_find(const ua_settings *settings, const char *key)
{
    for (int i = 0; i < settings->count; i++)
        if (strcmp(settings->items[i].key, key) == 0)
            return &settings->items[i];
    return NULL;
}

ua_status ua_settings_set(ua_settings *settings, const char *key, const char *value,
                          const char *origin, ua_error *error)
{
    ua_arena *arena = &settings->arena;
    ua_setting copy = {ua_arena_printf(arena, "%s", key), ua_arena_printf(arena, "%s", value),
                       ua_arena_printf(arena, "%s", origin ? origin : "")};
    if (!copy.key || !copy.value || !copy.origin)
        return ua_fail_memory(error, key);
    const ua_setting *old = ua_settings_find(settings, key);
    if (old) {
        settings->items[old - settings->items] = copy;
        return UA_OK;
    }
    if (settings->count == UA_MAX_SETTINGS)
        return ua_fail(error, UA_ERROR_INPUT, "%s: more than %d keys", copy.origin,
                       UA_MAX_SETTINGS);
    ua_setting *items = ua_arena_grow(arena, settings->items, settings->count, sizeof *items);
    if (!items)
        return ua_fail_memory(error, key);
    settings->items = items;
    items[settings->count++] = copy;
    return UA_OK;
}

void ua_settings_remove(ua_settings *settings, const char *key)
{
    int kept = 0;
    for (int i = 0; i < settings->count; i++)
        if (strcmp(settings->items[i].key, key) != 0)
            settings->items[kept++] = settings->items[i];
    settings->count = kept;
}

ua_status ua_settings_merge(ua_settings *settings, const ua_settings *from, const char *prefix,
                            ua_error *error)
{
    for (int i = 0; i < from->count; i++) {
        const ua_setting *item = &from->items[i];
        if (ua_starts_with(item->key, prefix))
            UA_TRY(ua_settings_set(settings, item->key, item->value, item->origin, error));
    }
    return UA_OK;
}

uint32_t ua_settings_digest(const ua_settings *settings)
{
    uint32_t digest = 0;
    for (int i = 0; i < settings->count; i++) {
        const ua_setting *item = &settings->items[i];
        const uLong keyed = crc32_z(0, (const Bytef *)item->key, strlen(item->key) + 1);
        digest += (uint32_t)crc32_z(keyed, (const Bytef *)item->value, strlen(item->value));
    }
    return digest;
}

ua_status ua_settings_assign(ua_settings *settings, const char *assignment, ua_error *error)
{
    const char *equals = strchr(assignment, '=');
    if (!equals || equals == assignment)
        return ua_fail(error, UA_ERROR_USAGE, "--set: expected KEY=VALUE, got \"%s\"", assignment);
    char *key = ua_arena_printf(&settings->arena, "%.*s", (int)(equals - assignment), assignment);
    if (!key)
        return ua_fail_memory(error, "--set");
    return ua_settings_set(settings, key, equals + 1, "--set", error);
}
