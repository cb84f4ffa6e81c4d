#include "data/prepare/layout/mounts.h"

#include <stdlib.h>
#include <string.h>

#include "data/prepare/layout/words.h"
#include "io/image.h"

enum { MAX_NESTING = 3 };

/* A copy of each archive that is due, with its index as its `place`. */
static ua_status list_due(const ua_entries *all, ua_entries *due, ua_error *error)
{
    int64_t loose[UA_SPLIT_NONE + 1] = {0}; /* one array alone may be a set's statistics */
    for (int64_t i = 0; i < all->count; i++) {
        const char *name = all->items[i].name;
        const int weight = ua_is_image_name(name) ? 2 : ua_is_array_name(name);
        if (weight > 0)
            loose[ua_split_within(name, (size_t)(ua_base_name(name) - name))] += weight;
    }
    const int64_t in_splits = loose[UA_SPLIT_TRAIN] + loose[UA_SPLIT_TEST] + loose[UA_SPLIT_VAL];
    for (int64_t i = 0; i < all->count && loose[UA_SPLIT_NONE] < 2; i++) {
        ua_entry entry = all->items[i];
        if (entry.kind != UA_ENTRY_FILE || ua_archive_stem(entry.name) == 0)
            continue;
        const ua_data_split split = ua_split_within(entry.name, strlen(entry.name));
        entry.place = i;
        if ((split == UA_SPLIT_NONE ? in_splits : loose[split]) < 2)
            UA_TRY(ua_entries_add(due, entry, error));
    }
    return UA_OK;
}

static int naturally(const void *a, const void *b)
{
    return ua_entry_compare(a, b, true);
}

/* `alike`: all the archives have one name, which therefore tells nothing. */
static ua_status mount(ua_tree *tree, const ua_entry *archive, bool alike, int32_t *volumes,
                       ua_error *error)
{
    const char *base = ua_base_name(archive->name);
    const int parent = (int)(base - archive->name);
    char stem[UA_MAX_ENTRY_NAME + 1], folder[2 * UA_MAX_ENTRY_NAME + 2];
    snprintf(stem, sizeof stem, "%.*s", (int)ua_archive_stem(base), base);
    const ua_data_split split = ua_split_within(stem, strlen(stem));
    const bool shard = ua_names_a_shard(stem), nameless = alike && split == UA_SPLIT_NONE;
    const bool starts_split =
        split != UA_SPLIT_NONE && ua_split_within(archive->name, (size_t)parent) != split;
    const char *own = shard && starts_split ? ua_split_names[split] : shard || nameless ? "" : stem;
    snprintf(folder, sizeof folder, "%.*s%s%s", parent, archive->name, own, *own ? "/" : "");
    const ua_mount how = {folder, shard ? ++*volumes : archive->volume,
                          nameless && !shard ? NULL : stem};
    return ua_tree_mount(tree, archive->place, how, error);
}

static ua_status mount_all(ua_tree *tree, ua_entries *due, int32_t *volumes, ua_error *error)
{
    bool alike = true;
    qsort(due->items, (size_t)due->count, sizeof *due->items, naturally);
    for (int64_t i = 1; i < due->count; i++)
        alike &= strcmp(ua_base_name(due->items[i].name), ua_base_name(due->items->name)) == 0;
    for (int64_t i = 0; i < due->count; i++)
        UA_TRY(mount(tree, &due->items[i], alike, volumes, error));
    ua_entries_sort(&tree->entries, 0);
    return UA_OK;
}

ua_status ua_mount_archives(ua_tree *tree, ua_error *error)
{
    ua_status status = UA_OK;
    int32_t volumes = 0;
    bool found = true;
    for (int level = 0; status == UA_OK && found && level < MAX_NESTING; level++) {
        ua_entries due = {0};
        status = list_due(&tree->entries, &due, error);
        found = due.count > 0;
        if (status == UA_OK && found)
            status = mount_all(tree, &due, &volumes, error);
        ua_entries_release(&due);
    }
    return status;
}
