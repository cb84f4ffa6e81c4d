/* YAML configs, and their values as each kind of field. What is read must survive being written. */
#include <string.h>

#include "core/config/options.h"
#include "tests/fuzz/experiments.h"

enum { CONFIG, EXPERIMENT, MODES };

static const ua_field fields[] = {
    {"int", UA_FIELD_INT, .least = -1e18, .most = 1e18},
    {"real", UA_FIELD_REAL, .least = -1e300, .most = 1e300},
    {"bool", UA_FIELD_BOOL, .preset = "false"},
    {"choice", UA_FIELD_CHOICE, .choices = (const char *const[]){"mse", "cufm", NULL}},
    {"path", UA_FIELD_PATH, .preset = ""},
    {"ints", UA_FIELD_INTS, .most = 1 << 24},
    {0},
};

/* Each field is at offset 0 of this. */
typedef union {
    int64_t whole;
    ua_path path;
} any_member;

static void check_as_fields(const char *text)
{
    ua_arena arena = {0};
    any_member member;
    for (const ua_field *field = fields; field->name; field++) {
        if (!accepted(ua_field_parse(field, text, &member, &error)))
            continue;
        const char *written = ua_field_text(field, &member, &arena);
        require(accepted(ua_field_parse(field, written, &member, &error)));
        require(strcmp(written, ua_field_text(field, &member, &arena)) == 0);
    }
    ua_arena_release(&arena);
}

static void check_round_trip(const ua_settings *settings)
{
    size_t bytes = 0;
    for (int i = 0; i < settings->count; i++)
        bytes += strlen(settings->items[i].value);
    if (bytes > MOST_VALUES) /* aliases, written out, could pass the limit on a file */
        return;
    ua_settings again = {0};
    const char *path = path_of("written.yaml");
    require(accepted(ua_settings_write_yaml(settings, path, &error)));
    require(accepted(ua_settings_read_yaml(&again, path, &error)));
    require(again.count == settings->count);
    for (int i = 0; i < again.count; i++)
        require(strcmp(again.items[i].key, settings->items[i].key) == 0 &&
                strcmp(again.items[i].value, settings->items[i].value) == 0);
    ua_settings_release(&again);
}

static void fuzz_config(int choice, span input)
{
    ua_settings settings = {0};
    any_member member;
    if (accepted(ua_settings_read_yaml(&settings, file_of("config.yaml", input), &error))) {
        check_round_trip(&settings);
        if (settings.count > 0)
            check_as_fields(settings.items[choice % settings.count].value);
        accepted(
            ua_sections_read(&(ua_section){"train", fields, &member}, 1, &settings, false, &error));
    }
    ua_settings_release(&settings);
}

void fuzz(int mode, span input)
{
    (mode % MODES == CONFIG ? fuzz_config : fuzz_experiment)(mode / MODES, input);
}
