#include "io/torch/folder.h"

#include <dirent.h>
#include <jansson.h>
#include <stdlib.h>
#include <string.h>

#include "core/text.h"

#define INDEX ".index.json"
#define COUNTER "-00000-of-00000."
enum { MAX_INDEX_BYTES = 16 << 20, MAX_SHARDS = 512, DIGITS = 5 };

ua_filename ua_folder_of(const char *path)
{
    ua_filename folder = {"."};
    int length = (int)(ua_base_name(path) - path);
    while (length > 1 && path[length - 1] == '/')
        length--;
    if (length > 0)
        snprintf(folder.text, sizeof folder.text, "%.*s", length, path);
    return folder;
}

bool ua_folder_holds(const char *folder, const char *name, ua_filename *found)
{
    ua_filename path;
    ua_error too_long;
    if (ua_filename_join(&path, folder, name, &too_long) != UA_OK || !ua_file_exists(path.text))
        return false;
    if (found)
        *found = path;
    return true;
}

static ua_status add(ua_file_list *list, const char *text, ua_arena *arena, ua_error *error)
{
    text = ua_arena_printf(arena, "%s", text);
    list->items = ua_arena_grow(arena, list->items, list->count, sizeof *list->items);
    if (!list->items || !text)
        return ua_fail_memory(error, "a list of files");
    list->items[list->count++] = text;
    return UA_OK;
}

static int holds_weights(const struct dirent *entry)
{
    static const char *const endings[] = {".safetensors", ".pt", ".pth", ".ckpt", ".bin", INDEX};
    bool found = false;
    for (int i = 0; i < UA_COUNT(endings); i++)
        found = found || ua_ends_with(entry->d_name, endings[i]);
    return found && entry->d_name[0] != '.';
}

static int by_name(const struct dirent **a, const struct dirent **b)
{
    return strcmp((*a)->d_name, (*b)->d_name);
}

ua_status ua_weight_files(const char *folder, ua_arena *arena, ua_file_list *names, ua_error *error)
{
    struct dirent **entries;
    *names = (ua_file_list){0};
    const int count = scandir(folder, &entries, holds_weights, by_name);
    if (count < 0)
        return ua_fail_system(error, "list", folder);
    ua_status status = UA_OK;
    for (int i = 0; i < count; i++) {
        if (status == UA_OK)
            status = add(names, entries[i]->d_name, arena, error);
        free(entries[i]);
    }
    free(entries);
    return status;
}

/* Where a shard's name has COUNTER, with any digits; or NULL. */
static const char *counter_in(const char *name)
{
    for (const char *at = name; (at = strchr(at, '-')); at++) {
        size_t i = 0;
        while (COUNTER[i] &&
               (COUNTER[i] == '0' ? at[i] >= '0' && at[i] <= '9' : at[i] == COUNTER[i]))
            i++;
        if (!COUNTER[i])
            return at;
    }
    return NULL;
}

bool ua_is_shard(const char *name)
{
    return counter_in(name) != NULL;
}

static ua_status add_shard(const char *path, const char *name, ua_arena *arena, ua_file_list *paths,
                           ua_error *error)
{
    if (!name || !*name || strchr(name, '/') || strcmp(name, "..") == 0)
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s: a shard must be a file in the index's own folder, not \"%.200s\"", path,
                       name ? name : "");
    ua_filename shard;
    if (!ua_folder_holds(ua_folder_of(path).text, name, &shard))
        return ua_fail(error, UA_ERROR_INPUT, "%s: the weights are sharded, and %.200s is missing",
                       path, name);
    for (int i = 0; i < paths->count; i++)
        if (strcmp(paths->items[i], shard.text) == 0)
            return UA_OK;
    if (paths->count == MAX_SHARDS)
        return ua_fail(error, UA_ERROR_INPUT, "%s: more than %d shards", path, MAX_SHARDS);
    return add(paths, shard.text, arena, error);
}

static ua_status read_index(const char *path, ua_arena *arena, ua_file_list *paths, ua_error *error)
{
    char *text;
    int64_t size;
    UA_TRY(ua_file_read(path, MAX_INDEX_BYTES, arena, &text, &size, error));
    json_error_t problem;
    json_t *index = json_loadb(text, (size_t)size, 0, &problem), *name;
    if (!index)
        return ua_fail(error, UA_ERROR_INPUT, "%s, line %d: %s", path, problem.line, problem.text);
    ua_status status = UA_OK;
    const char *tensor;
    json_t *map = json_object_get(index, "weight_map");
    json_object_foreach(map, tensor, name)
    {
        if (status == UA_OK)
            status = add_shard(path, json_string_value(name), arena, paths, error);
    }
    json_decref(index);
    if (status == UA_OK && paths->count == 0)
        return ua_fail(error, UA_ERROR_INPUT, "%s: expected a weight_map from tensors to shards",
                       path);
    return status;
}

static ua_status count_off(const char *path, const char *counter, ua_arena *arena,
                           ua_file_list *paths, ua_error *error)
{
    const char *name = ua_base_name(path), *rest = counter + 1 + DIGITS;
    const int stem = (int)(counter - name), count = (int)strtol(rest + strlen("-of-"), NULL, 10);
    for (int i = 1; i <= ua_imax(count, 1); i++) {
        ua_filename shard;
        snprintf(shard.text, sizeof shard.text, "%.*s-%05d%s", stem, name, i, rest);
        UA_TRY(add_shard(path, shard.text, arena, paths, error));
    }
    return UA_OK;
}

/* Shards may have any names, if an index beside them lists them. */
static bool find_index(const char *path, ua_arena *arena, ua_file_list *paths)
{
    const ua_filename folder = ua_folder_of(path);
    ua_file_list names;
    ua_error untold; /* another file's faults are not this one's */
    if (ua_weight_files(folder.text, arena, &names, &untold) != UA_OK)
        return false;
    for (int i = 0; i < names.count; i++) {
        ua_filename index;
        *paths = (ua_file_list){0};
        if (!ua_ends_with(names.items[i], INDEX) ||
            !ua_folder_holds(folder.text, names.items[i], &index) ||
            read_index(index.text, arena, paths, &untold) != UA_OK)
            continue;
        for (int k = 0; k < paths->count; k++)
            if (strcmp(ua_base_name(paths->items[k]), ua_base_name(path)) == 0)
                return true;
    }
    *paths = (ua_file_list){0};
    return false;
}

ua_status ua_shards_of(const char *path, ua_arena *arena, ua_file_list *paths, ua_error *error)
{
    *paths = (ua_file_list){0};
    if (ua_ends_with(path, INDEX))
        return read_index(path, arena, paths, error);
    if (find_index(path, arena, paths))
        return UA_OK;
    const char *counter = counter_in(ua_base_name(path));
    return counter && ua_file_exists(path) ? count_off(path, counter, arena, paths, error)
                                           : add(paths, path, arena, error);
}
