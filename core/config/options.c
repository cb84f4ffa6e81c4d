#include "core/config/options.h"

#include <assert.h>
#include <inttypes.h>
#include <string.h>

#include "core/ascii.h"
#include "core/text.h"

/* A bound this far out only guards the type, and a message leaves it out. */
#define FAR 1e15

static bool in_range(const ua_field *field, double value)
{
    return value >= field->least && value <= field->most;
}

static bool parse_int(const ua_field *field, const char *text, int64_t *member)
{
    int64_t value;
    if (!ua_parse_int(text, &value) || !in_range(field, (double)value))
        return false;
    *member = value;
    return true;
}

static bool parse_real(const ua_field *field, const char *text, double *member)
{
    double value;
    if (!ua_parse_real(text, &value) || !in_range(field, value))
        return false;
    *member = value;
    return true;
}

static bool parse_choice(const ua_field *field, const char *text, int *member)
{
    for (int i = 0; field->choices[i]; i++)
        if (ua_ascii_same(field->choices[i], text)) {
            *member = i;
            return true;
        }
    return false;
}

static const char *skip_spaces(const char *text)
{
    return text + strspn(text, " ");
}

static bool parse_ints(const ua_field *field, const char *text, ua_shape *member)
{
    ua_shape list = {0};
    text = skip_spaces(text);
    bool bracketed = *text == '[';
    text = skip_spaces(text + bracketed);
    while (*text && *text != ']') {
        char number[64];
        size_t length = strcspn(text, ", ]");
        if (list.rank == UA_MAX_RANK || length >= sizeof number)
            return false;
        snprintf(number, sizeof number, "%.*s", (int)length, text);
        text = skip_spaces(text + length);
        if (!parse_int(field, number, &list.dim[list.rank++]) || (*text && !strchr(",]", *text)))
            return false;
        text = skip_spaces(text + (*text == ','));
    }
    if (bracketed != (*text == ']') || *skip_spaces(text + bracketed))
        return false;
    *member = list;
    return true;
}

static bool parse(const ua_field *field, const char *text, void *member)
{
    ua_error unused;
    switch (field->kind) {
    case UA_FIELD_INT:
        return parse_int(field, text, member);
    case UA_FIELD_REAL:
        return parse_real(field, text, member);
    case UA_FIELD_BOOL:
        return ua_parse_bool(text, member);
    case UA_FIELD_CHOICE:
        return parse_choice(field, text, member);
    case UA_FIELD_PATH:
    case UA_FIELD_LIST:
        return ua_path_set(member, text, &unused) == UA_OK;
    case UA_FIELD_INTS:
        return parse_ints(field, text, member);
    }
    return false;
}

static ua_label bound_text(const ua_field *field, double bound)
{
    return field->kind == UA_FIELD_REAL ? ua_real_text(bound) : ua_count_text((int64_t)bound);
}

static void describe_numbers(const ua_field *field, const char *noun, char *text, size_t size)
{
    bool below = field->least > -FAR, above = field->most < FAR;
    if (below && above)
        snprintf(text, size, "%s from %s to %s", noun, bound_text(field, field->least).text,
                 bound_text(field, field->most).text);
    else if (below || above)
        snprintf(text, size, "%s of at %s %s", noun, below ? "least" : "most",
                 bound_text(field, below ? field->least : field->most).text);
    else
        snprintf(text, size, "%s", noun);
}

static void describe(const ua_field *field, char *text, size_t size)
{
    _Static_assert(UA_MAX_RANK == 6, "the message below gives the longest list");
    switch (field->kind) {
    case UA_FIELD_INT:
        describe_numbers(field, "an integer", text, size);
        break;
    case UA_FIELD_REAL:
        describe_numbers(field, "a number", text, size);
        break;
    case UA_FIELD_BOOL:
        snprintf(text, size, "true or false");
        break;
    case UA_FIELD_CHOICE:
        ua_join_names(field->choices, text, size);
        break;
    case UA_FIELD_PATH:
    case UA_FIELD_LIST:
        snprintf(text, size, "at most %d bytes", UA_PATH_MAX - 1);
        break;
    case UA_FIELD_INTS:
        describe_numbers(field, "a list of up to 6 integers", text, size);
        break;
    }
}

ua_status ua_field_parse(const ua_field *field, const char *text, void *options, ua_error *error)
{
    enum { SHOWN = 80 };
    if (parse(field, text, (char *)options + field->offset))
        return UA_OK;
    char expected[512];
    describe(field, expected, sizeof expected);
    return ua_fail(error, UA_ERROR_INPUT, "expected %s, got \"%.*s%s\"", expected, SHOWN, text,
                   strlen(text) > SHOWN ? "..." : "");
}

void ua_fields_preset(const ua_field *fields, void *options)
{
    for (const ua_field *field = fields; field->name; field++) {
        bool valid = !field->preset || parse(field, field->preset, (char *)options + field->offset);
        assert(valid && "a field's preset breaks its own rule");
        (void)valid;
    }
}

const char *ua_field_text(const ua_field *field, const void *options, ua_arena *arena)
{
    const void *member = (const char *)options + field->offset;
    switch (field->kind) {
    case UA_FIELD_INT:
        return ua_arena_printf(arena, "%" PRId64, *(const int64_t *)member);
    case UA_FIELD_REAL:
        return ua_arena_printf(arena, "%s", ua_real_text(*(const double *)member).text);
    case UA_FIELD_BOOL:
        return *(const bool *)member ? "true" : "false";
    case UA_FIELD_CHOICE:
        return field->choices[*(const int *)member];
    case UA_FIELD_PATH:
    case UA_FIELD_LIST:
        return ua_arena_printf(arena, "%s", ((const ua_path *)member)->text);
    case UA_FIELD_INTS:
        return ua_arena_printf(arena, "%s", ua_shape_text(*(const ua_shape *)member).text);
    }
    return NULL;
}

typedef struct {
    char text[256];
} dotted_key;

static dotted_key key_of(const ua_section *section, const ua_field *field)
{
    dotted_key key;
    snprintf(key.text, sizeof key.text, "%s%s%s", section->prefix, *section->prefix ? "." : "",
             field->name);
    return key;
}

static ua_status refuse_unknown(const ua_section *sections, int count, const ua_setting *setting,
                                ua_error *error)
{
    ua_arena names = {0};
    ua_nearest nearest = {.typed = setting->key};
    for (const ua_section *section = sections; section < sections + count; section++)
        for (const ua_field *field = section->fields; field->name; field++) {
            const char *name = ua_arena_printf(&names, "%s", key_of(section, field).text);
            if (name)
                ua_nearest_offer(&nearest, name);
        }
    ua_error_set(error, UA_ERROR_INPUT, "%s: unknown key %s", setting->origin, setting->key);
    if (nearest.best)
        ua_error_set(error, UA_ERROR_INPUT, "%s; did you mean %s?", error->message, nearest.best);
    ua_arena_release(&names);
    return UA_ERROR_INPUT;
}

static ua_status read_setting(const ua_section *sections, int count, const ua_setting *setting,
                              bool skip_unknown, ua_error *error)
{
    bool names_section = false;
    for (const ua_section *section = sections; section < sections + count; section++) {
        names_section |= strcmp(section->prefix, setting->key) == 0;
        for (const ua_field *field = section->fields; field->name; field++) {
            if (strcmp(key_of(section, field).text, setting->key) != 0)
                continue;
            if (ua_field_parse(field, setting->value, section->options, error) != UA_OK)
                return ua_error_prefix(error, "%s: %s", setting->origin, setting->key);
            return UA_OK;
        }
    }
    if (skip_unknown || (names_section && !*setting->value)) /* "train:" with nothing under it */
        return UA_OK;
    if (names_section)
        return ua_fail(error, UA_ERROR_INPUT, "%s: %s is a section: expected keys under it",
                       setting->origin, setting->key);
    return refuse_unknown(sections, count, setting, error);
}

ua_status ua_sections_read(const ua_section *sections, int count, const ua_settings *settings,
                           bool skip_unknown, ua_error *error)
{
    for (int i = 0; i < settings->count; i++)
        UA_TRY(read_setting(sections, count, &settings->items[i], skip_unknown, error));
    return UA_OK;
}

ua_status ua_section_write(ua_section section, ua_settings *settings, ua_error *error)
{
    for (const ua_field *field = section.fields; field->name; field++) {
        const char *text = ua_field_text(field, section.options, &settings->arena);
        if (!text)
            return ua_fail_memory(error, field->name);
        UA_TRY(ua_settings_set(settings, key_of(&section, field).text, text, "settings", error));
    }
    return UA_OK;
}
