/* YAML configs, and their values as each kind of option. What is read must survive being written.
 */
#include <string.h>

#include "core/config/options.h"
#include "tests/fuzz/experiments.h"

enum { CONFIG, EXPERIMENT, MODES };

static const ua_option table[] = {
    {"int", UA_OPTION_INT, .least = -1e18, .most = 1e18},
    {"real", UA_OPTION_REAL, .least = -1e300, .most = 1e300},
    {"bool", UA_OPTION_BOOL, .preset = "false"},
    {"choice", UA_OPTION_CHOICE, .choices = (const char *const[]){"mse", "cufm", NULL}},
    {"path", UA_OPTION_FILENAME, .preset = ""},
    {"ints", UA_OPTION_INTS, .most = 1 << 24},
    {0},
};

/* Each option is at offset 0 of this. */
typedef union {
    int64_t whole;
    ua_filename path;
} any_member;

static void check_as_options(const char *text)
{
    ua_arena arena = {0};
    any_member member;
    for (const ua_option *option = table; option->name; option++) {
        if (!accepted(ua_option_parse(option, text, &member, &error)))
            continue;
        const char *written = ua_option_text(option, &member, &arena);
        require(accepted(ua_option_parse(option, written, &member, &error)));
        require(strcmp(written, ua_option_text(option, &member, &arena)) == 0);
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
            check_as_options(settings.items[choice % settings.count].value);
        accepted(
            ua_sections_read(&(ua_section){"train", table, &member}, 1, &settings, false, &error));
    }
    ua_settings_release(&settings);
}

void fuzz(int mode, span input)
{
    (mode % MODES == CONFIG ? fuzz_config : fuzz_experiment)(mode / MODES, input);
}
