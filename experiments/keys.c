#include "experiments/keys.h"

#include <string.h>

#include "core/config/shipped.h"
#include "core/text.h"

enum { MAX_NAME_BYTES = 40 };

bool ua_key_is_under(const char *key, const char *section)
{
    const size_t length = strlen(section);
    return strncmp(key, section, length) == 0 && (key[length] == '.' || !key[length]);
}

static ua_status add_word(ua_words *words, const char *word, ua_error *error)
{
    if (!word)
        return ua_fail_memory(error, "a list");
    if (words->count == UA_MAX_WORDS)
        return ua_fail(error, UA_ERROR_INPUT, "expected at most %d entries", UA_MAX_WORDS);
    words->words[words->count++] = word;
    return UA_OK;
}

ua_status ua_words_of_list(const char *list, ua_arena *arena, ua_words *words, ua_error *error)
{
    *words = (ua_words){0};
    const bool bracketed = *list == '[' && ua_ends_with(list, "]");
    const char *end = list + strlen(list) - bracketed;
    for (const char *at = list + bracketed; (at += strspn(at, " ")) < end;) {
        const int64_t width = ua_imin((int64_t)strcspn(at, ","), end - at);
        int length = (int)width;
        while (length > 0 && at[length - 1] == ' ')
            length--;
        UA_TRY(add_word(words, ua_arena_printf(arena, "%.*s", length, at), error));
        at += width + (at + width < end);
    }
    return UA_OK;
}

ua_status ua_words_under(const ua_settings *keys, const char *section, ua_arena *arena,
                         ua_words *words, ua_error *error)
{
    static const char allowed[] =
        "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-";
    *words = (ua_words){0};
    for (const ua_setting *item = keys->items; item < keys->items + keys->count; item++) {
        if (!ua_key_is_under(item->key, section))
            continue;
        const char *name = item->key + strlen(section);
        const bool bare = !*name++;
        const size_t length = bare ? 0 : strcspn(name, ".");
        if ((bare || !name[length]) && *item->value)
            return ua_fail(error, UA_ERROR_INPUT, "%s: %s is a section: expected keys under it",
                           item->origin, item->key);
        if (bare)
            continue;
        if (length == 0 || length > MAX_NAME_BYTES || strspn(name, allowed) < length)
            return ua_fail(error, UA_ERROR_INPUT,
                           "%s: \"%.*s\" under %s: expected up to %d letters, digits, - and _",
                           item->origin, (int)length, name, section, MAX_NAME_BYTES);
        const char *word = ua_arena_printf(arena, "%.*s", (int)length, name);
        if ((!word || ua_find_name(words->words, word) < 0) &&
            add_word(words, word, error) != UA_OK)
            return ua_error_prefix(error, "%s: %s", item->origin, section);
    }
    return UA_OK;
}

ua_status ua_words_find(const ua_words *words, const char *what, const char *name, int *index,
                        ua_error *error)
{
    *index = ua_find_name(words->words, name);
    if (*index >= 0)
        return UA_OK;
    ua_nearest nearest = {.typed = name};
    for (int i = 0; i < words->count; i++)
        ua_nearest_offer(&nearest, words->words[i]);
    return ua_fail(error, UA_ERROR_INPUT, "there is no %s \"%.80s\"%s%s%s", what, name,
                   nearest.best ? "; did you mean " : "", nearest.best ? nearest.best : "",
                   nearest.best ? "?" : "");
}

ua_status ua_keys_cut(const ua_settings *keys, const char *section, const char *name,
                      ua_settings *part, ua_error *error)
{
    char start[256];
    snprintf(start, sizeof start, "%s.%s%s", section, name ? name : "", name ? "." : "");
    for (const ua_setting *item = keys->items; item < keys->items + keys->count; item++)
        if (ua_starts_with(item->key, start))
            UA_TRY(
                ua_settings_set(part, item->key + strlen(start), item->value, item->origin, error));
    return UA_OK;
}

/* `name`, as seen from the file at `path`; or failing that, a shipped file. */
static ua_status filename_beside(ua_filename *found, const char *path, const char *name,
                                 ua_error *error)
{
    const char *slash = strrchr(path, '/');
    if (!slash || *name == '/' || !*name)
        return *name ? ua_config_find(name, found, error) : ua_filename_set(found, "", error);
    ua_filename folder;
    UA_TRY(ua_filename_set(&folder, path, error));
    folder.text[slash - path + (slash == path)] = '\0';
    UA_TRY(ua_filename_join(found, folder.text, name, error));
    if (ua_file_exists(found->text))
        return UA_OK;
    ua_filename other;
    UA_TRY(ua_config_find(name, &other, error));
    *found = ua_file_exists(other.text) ? other : *found;
    return UA_OK;
}

static ua_status read_file(ua_settings *file, const char *path, ua_error *error)
{
    UA_TRY(ua_settings_read_yaml(file, path, error));
    const ua_setting *format = ua_settings_find(file, "format");
    int64_t number;
    if (format && ua_parse_int(format->value, &number) && number > UA_EXPERIMENT_FORMAT)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: an experiment of format %s, for a newer uaflow; this reads up to %d",
                       format->origin, format->value, UA_EXPERIMENT_FORMAT);
    for (int i = 0; i < file->count; i++) {
        const ua_setting item = file->items[i];
        if (strcmp(item.key, "setup") != 0 &&
            !(ua_starts_with(item.key, "models.") && ua_ends_with(item.key, ".config")))
            continue;
        ua_filename found;
        UA_TRY(filename_beside(&found, path, item.value, error));
        UA_TRY(ua_settings_set(file, item.key, found.text, item.origin, error));
    }
    return UA_OK;
}

static ua_status take_setup(ua_settings *keys, const ua_settings *file, ua_error *error)
{
    static const char *const barred[] = {"studies", "include", "setup"};
    for (const ua_setting *item = file->items; item < file->items + file->count; item++)
        for (int i = 0; i < UA_COUNT(barred); i++)
            if (ua_key_is_under(item->key, barred[i]))
                return ua_fail(error, UA_ERROR_INPUT, "%s: a setup cannot have `%s`", item->origin,
                               barred[i]);
    return ua_settings_merge(keys, file, "", error);
}

static ua_status refuse_repeats(const ua_settings *keys, ua_settings *file, ua_error *error)
{
    ua_words earlier, own;
    UA_TRY(ua_words_under(keys, "studies", &file->arena, &earlier, error));
    UA_TRY(ua_words_under(file, "studies", &file->arena, &own, error));
    for (int i = 0; i < own.count; i++)
        if (ua_find_name(earlier.words, own.words[i]) >= 0)
            return ua_fail(error, UA_ERROR_INPUT, "an earlier file has a study called %s too",
                           own.words[i]);
    return UA_OK;
}

static ua_status take_studies(ua_settings *keys, const ua_settings *file, ua_error *error)
{
    static const char *const passed_over[] = {"format", "title", "about", "setup", NULL};
    for (const ua_setting *item = file->items; item < file->items + file->count; item++)
        if (!ua_key_is_under(item->key, "studies") && ua_find_name(passed_over, item->key) < 0)
            return ua_fail(error, UA_ERROR_INPUT,
                           "%s: an included file gives only its studies, so %s would be lost: move "
                           "it into them, or to the setup",
                           item->origin, item->key);
    return ua_settings_merge(keys, file, "studies.", error);
}

static ua_status add_file(ua_settings *keys, const char *path, bool is_setup, ua_error *error)
{
    ua_settings file = {0};
    ua_status status = read_file(&file, path, error);
    if (status == UA_OK && refuse_repeats(keys, &file, error) != UA_OK)
        status = ua_error_prefix(error, "%s", path);
    if (status == UA_OK)
        status = is_setup ? take_setup(keys, &file, error) : take_studies(keys, &file, error);
    ua_settings_release(&file);
    return status;
}

static bool is_prose(const char *key)
{
    static const char *const names[] = {"title", "about", "setting", "name", "axis", "says", NULL};
    const char *dot = strrchr(key, '.');
    return ua_find_name(names, dot ? dot + 1 : key) >= 0;
}

ua_status ua_keys_fill(const ua_settings *keys, ua_settings *part, ua_error *error)
{
    for (ua_setting *item = part->items; item < part->items + part->count; item++) {
        if (*item->value != '$' || is_prose(item->key) || ua_key_is_under(item->key, "studies"))
            continue;
        char key[256];
        snprintf(key, sizeof key, "values.%s", item->value + 1);
        const ua_setting *named = ua_settings_find(keys, key);
        if (!named)
            return ua_fail(error, UA_ERROR_INPUT, "%s: %s is not given, here or in the setup",
                           item->origin, key);
        item->value = named->value;
    }
    return UA_OK;
}

static ua_status gather(ua_settings *keys, ua_settings *own, const char *path, const char *setup,
                        ua_error *error)
{
    ua_filename found;
    UA_TRY(read_file(own, path, error));
    if (*setup) {
        UA_TRY(ua_config_find(setup, &found, error));
        UA_TRY(ua_settings_set(own, "setup", found.text, "--setup", error));
    }
    const ua_setting *named = ua_settings_find(own, "setup");
    if (named && *named->value)
        UA_TRY(add_file(keys, named->value, true, error));

    ua_words included = {0};
    named = ua_settings_find(own, "include");
    if (named && ua_words_of_list(named->value, &own->arena, &included, error) != UA_OK)
        return ua_error_prefix(error, "%s: include", named->origin);
    for (int i = 0; i < included.count; i++) {
        UA_TRY(filename_beside(&found, path, included.words[i], error));
        UA_TRY(add_file(keys, found.text, false, error));
    }
    return ua_settings_merge(keys, own, "", error);
}

/* A mistyped name would otherwise make an entry that nothing reads. */
static ua_status check_names(const ua_settings *keys, const ua_settings *assignments,
                             const char *section, ua_arena *arena, ua_error *error)
{
    const bool is_value = strcmp(section, "values") == 0;
    for (int i = 0; i < assignments->count; i++) {
        const char *key = assignments->items[i].key;
        if (!ua_key_is_under(key, section) || !strchr(key, '.'))
            continue;
        const char *name = strchr(key, '.') + 1;
        const int length = (int)(is_value ? strlen(name) : strcspn(name, "."));
        const char *entry = ua_arena_printf(arena, "%s.%.*s", section, length, name);
        const char *use = ua_arena_printf(arena, "%s%.*s", is_value ? "$" : "", length, name);
        if (!entry || !use)
            return ua_fail_memory(error, "--set");
        bool known = strcmp(entry, "models.main") == 0;
        for (const ua_setting *item = keys->items; item < keys->items + keys->count; item++)
            known |= ua_key_is_under(item->key, entry) || strcmp(item->value, use) == 0;
        if (!known)
            return ua_fail(error, UA_ERROR_USAGE, "--set: the files neither have nor use %s",
                           entry);
    }
    return UA_OK;
}

ua_status ua_keys_read(ua_settings *keys, const char *path, const char *setup,
                       const ua_settings *assignments, ua_error *error)
{
    if (ua_settings_find(assignments, "setup") || ua_settings_find(assignments, "include"))
        return ua_fail(error, UA_ERROR_USAGE,
                       "--set cannot change which files are read: use --setup, or --only");
    ua_filename found;
    UA_TRY(ua_config_find(path, &found, error));
    ua_settings own = {0};
    const ua_status status = gather(keys, &own, found.text, setup, error);
    ua_settings_release(&own);
    UA_TRY(status);
    static const char *const sections[] = {"values", "models", "studies"};
    for (int i = 0; i < UA_COUNT(sections); i++)
        UA_TRY(check_names(keys, assignments, sections[i], &keys->arena, error));
    UA_TRY(ua_settings_merge(keys, assignments, "", error));
    return ua_keys_fill(keys, keys, error);
}
