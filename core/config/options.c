#include "core/config/options.h"

#include <assert.h>
#include <inttypes.h>
#include <string.h>

#include "core/ascii.h"
#include "core/text.h"

/* A bound this far out only guards the type, and a message leaves it out. */
#define FAR 1e15

static bool in_range(const ua_option *option, double value)
{
    return value >= option->least && value <= option->most;
}

static bool parse_int(const ua_option *option, const char *text, int64_t *member)
{
    int64_t value;
    if (!ua_parse_int(text, &value) || !in_range(option, (double)value))
        return false;
    *member = value;
    return true;
}

static bool parse_real(const ua_option *option, const char *text, double *member)
{
    double value;
    if (!ua_parse_real(text, &value) || !in_range(option, value))
        return false;
    *member = value;
    return true;
}

static bool parse_choice(const ua_option *option, const char *text, int *member)
{
    for (int i = 0; option->choices[i]; i++)
        if (ua_ascii_same(option->choices[i], text)) {
            *member = i;
            return true;
        }
    return false;
}

static const char *skip_spaces(const char *text)
{
    return text + strspn(text, " ");
}

static bool parse_item(const ua_option *option, const char *text, int64_t *item)
{
    int choice;
    if (!option->choices)
        return parse_int(option, text, item);
    if (!parse_choice(option, text, &choice))
        return false;
    *item = choice;
    return true;
}

/* Up to `most` items, as int64_t for a list of integers and else as double. Returns how many, or
 * -1 for any other text. */
static int parse_list(const ua_option *option, const char *text, int most, void *values)
{
    int count = 0;
    text = skip_spaces(text);
    bool bracketed = *text == '[';
    text = skip_spaces(text + bracketed);
    for (; *text && *text != ']'; count++) {
        char item[64];
        size_t length = strcspn(text, ", ]");
        if (count == most || length >= sizeof item)
            return -1;
        snprintf(item, sizeof item, "%.*s", (int)length, text);
        text = skip_spaces(text + length);
        const bool valid = option->kind == UA_OPTION_INTS
                               ? parse_item(option, item, (int64_t *)values + count)
                               : parse_real(option, item, (double *)values + count);
        if (!valid || (*text && !strchr(",]", *text)))
            return -1;
        text = skip_spaces(text + (*text == ','));
    }
    return bracketed != (*text == ']') || *skip_spaces(text + bracketed) ? -1 : count;
}

static bool parse_ints(const ua_option *option, const char *text, ua_shape *member)
{
    ua_shape list = {0};
    list.rank = parse_list(option, text, UA_MAX_RANK, list.dim);
    if (list.rank >= 0)
        *member = list;
    return list.rank >= 0;
}

static bool parse_reals(const ua_option *option, const char *text, ua_reals *member)
{
    ua_reals list = {0};
    list.count = parse_list(option, text, UA_MAX_REALS, list.values);
    if (list.count >= 0)
        *member = list;
    return list.count >= 0;
}

static bool parse(const ua_option *option, const char *text, void *member)
{
    ua_error unused;
    switch (option->kind) {
    case UA_OPTION_INT:
        return parse_int(option, text, member);
    case UA_OPTION_REAL:
        return parse_real(option, text, member);
    case UA_OPTION_BOOL:
        return ua_parse_bool(text, member);
    case UA_OPTION_CHOICE:
        return parse_choice(option, text, member);
    case UA_OPTION_FILENAME:
    case UA_OPTION_LIST:
    case UA_OPTION_TEXT:
        return ua_filename_set(member, text, &unused) == UA_OK;
    case UA_OPTION_INTS:
        return parse_ints(option, text, member);
    case UA_OPTION_REALS:
        return parse_reals(option, text, member);
    }
    return false;
}

static ua_label bound_text(const ua_option *option, double bound)
{
    return option->kind == UA_OPTION_REAL ? ua_real_text(bound) : ua_count_text((int64_t)bound);
}

static void describe_numbers(const ua_option *option, const char *noun, char *text, size_t size)
{
    bool below = option->least > -FAR, above = option->most < FAR;
    if (below && above)
        snprintf(text, size, "%s from %s to %s", noun, bound_text(option, option->least).text,
                 bound_text(option, option->most).text);
    else if (below || above)
        snprintf(text, size, "%s of at %s %s", noun, below ? "least" : "most",
                 bound_text(option, below ? option->least : option->most).text);
    else
        snprintf(text, size, "%s", noun);
}

static void describe(const ua_option *option, char *text, size_t size)
{
    _Static_assert(UA_MAX_RANK == 6 && UA_MAX_REALS == 2048, "the messages below give these");
    switch (option->kind) {
    case UA_OPTION_INT:
        describe_numbers(option, "an integer", text, size);
        break;
    case UA_OPTION_REAL:
        describe_numbers(option, "a number", text, size);
        break;
    case UA_OPTION_BOOL:
        snprintf(text, size, "true or false");
        break;
    case UA_OPTION_CHOICE:
        ua_join_names(option->choices, text, size);
        break;
    case UA_OPTION_FILENAME:
    case UA_OPTION_LIST:
    case UA_OPTION_TEXT:
        snprintf(text, size, "at most %d bytes", UA_FILENAME_MAX - 1);
        break;
    case UA_OPTION_INTS:
        if (option->choices) {
            const size_t used = (size_t)snprintf(text, size, "a list of up to 6 of ");
            ua_join_names(option->choices, text + used, size - used);
        } else
            describe_numbers(option, "a list of up to 6 integers", text, size);
        break;
    case UA_OPTION_REALS:
        describe_numbers(option, "a list of up to 2,048 numbers", text, size);
        break;
    }
}

ua_status ua_option_parse(const ua_option *option, const char *text, void *options, ua_error *error)
{
    enum { SHOWN = 80 };
    if (parse(option, text, (char *)options + option->offset))
        return UA_OK;
    char expected[512];
    describe(option, expected, sizeof expected);
    return ua_fail(error, UA_ERROR_INPUT, "expected %s, got \"%.*s%s\"", expected, SHOWN, text,
                   strlen(text) > SHOWN ? "..." : "");
}

void ua_options_preset(const ua_option *table, void *options)
{
    for (const ua_option *option = table; option->name; option++) {
        bool valid =
            !option->preset || parse(option, option->preset, (char *)options + option->offset);
        assert(valid && "an option's preset breaks its own rule");
        (void)valid;
    }
}

static const char *list_text(const ua_option *option, const ua_shape *list, ua_arena *arena)
{
    if (!option->choices)
        return ua_arena_printf(arena, "%s", ua_shape_text(*list).text);
    const char *text = "";
    for (int i = 0; i < list->rank && text; i++)
        text = ua_arena_printf(arena, "%s%s%s", text, i > 0 ? ", " : "",
                               option->choices[list->dim[i]]);
    return text ? ua_arena_printf(arena, "[%s]", text) : NULL;
}

static const char *reals_text(const ua_reals *list, ua_arena *arena)
{
    char *text = ua_arena_alloc(arena, list->count + 1, sizeof(ua_label) + 2);
    if (!text)
        return NULL;
    char *end = stpcpy(text, "[");
    for (int i = 0; i < list->count; i++)
        end = stpcpy(stpcpy(end, i > 0 ? ", " : ""), ua_real_text(list->values[i]).text);
    stpcpy(end, "]");
    return text;
}

const char *ua_option_text(const ua_option *option, const void *options, ua_arena *arena)
{
    const void *member = (const char *)options + option->offset;
    switch (option->kind) {
    case UA_OPTION_INT:
        return ua_arena_printf(arena, "%" PRId64, *(const int64_t *)member);
    case UA_OPTION_REAL:
        return ua_arena_printf(arena, "%s", ua_real_text(*(const double *)member).text);
    case UA_OPTION_BOOL:
        return *(const bool *)member ? "true" : "false";
    case UA_OPTION_CHOICE:
        return option->choices[*(const int *)member];
    case UA_OPTION_FILENAME:
    case UA_OPTION_LIST:
    case UA_OPTION_TEXT:
        return ua_arena_printf(arena, "%s", ((const ua_filename *)member)->text);
    case UA_OPTION_INTS:
        return list_text(option, member, arena);
    case UA_OPTION_REALS:
        return reals_text(member, arena);
    }
    return NULL;
}

typedef struct {
    char text[256];
} dotted_key;

static dotted_key key_of(const ua_section *section, const ua_option *option)
{
    dotted_key key;
    snprintf(key.text, sizeof key.text, "%s%s%s", section->prefix, *section->prefix ? "." : "",
             option->name);
    return key;
}

static ua_status refuse_unknown(const ua_section *sections, int count, const ua_setting *setting,
                                ua_error *error)
{
    ua_arena names = {0};
    ua_nearest nearest = {.typed = setting->key};
    for (const ua_section *section = sections; section < sections + count; section++)
        for (const ua_option *option = section->table; option->name; option++) {
            const char *name = ua_arena_printf(&names, "%s", key_of(section, option).text);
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
        for (const ua_option *option = section->table; option->name; option++) {
            if (strcmp(key_of(section, option).text, setting->key) != 0)
                continue;
            if (ua_option_parse(option, setting->value, section->options, error) != UA_OK)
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

/* Compared as values, since one value has many spellings. Text that cannot be compared differs. */
static bool is_at_preset(const ua_option *option, const void *options)
{
    union {
        int64_t integer;
        double real;
        ua_shape list;
        ua_reals reals;
        ua_filename text;
    } preset = {0};
    ua_option alone = *option;
    alone.offset = 0;
    ua_error untold;
    if (!option->preset || ua_option_parse(&alone, option->preset, &preset, &untold) != UA_OK)
        return false;
    ua_arena arena = {0};
    const char *usual = ua_option_text(&alone, &preset, &arena);
    const char *actual = ua_option_text(option, options, &arena);
    const bool same = usual && actual && strcmp(usual, actual) == 0;
    ua_arena_release(&arena);
    return same;
}

int ua_section_format(ua_section section)
{
    int format = 1;
    for (const ua_option *option = section.table; option->name; option++)
        if (option->since_format > format && !is_at_preset(option, section.options))
            format = option->since_format;
    return format;
}

ua_status ua_section_write(ua_section section, ua_settings *settings, ua_error *error)
{
    for (const ua_option *option = section.table; option->name; option++) {
        if (option->since_format > 0 && is_at_preset(option, section.options))
            continue;
        const char *text = ua_option_text(option, section.options, &settings->arena);
        if (!text)
            return ua_fail_memory(error, option->name);
        UA_TRY(ua_settings_set(settings, key_of(&section, option).text, text, "settings", error));
    }
    return UA_OK;
}
