#include "io/zarr_store.h"

#include <stdlib.h>
#include <string.h>
#include <zip.h>

#include "core/text.h"
#include "io/deflate.h"
#include "io/foreign.h"

enum { MAX_ENTRIES = 1 << 24 };

typedef struct ua_zarr_entry {
    const char *key; /* the zip owns it */
    zip_uint64_t index;
} entry;

static const char *name_at(zip_t *zip, int64_t index)
{
    const char *name = zip_get_name(zip, (zip_uint64_t)index, 0);
    return name ? name : "";
}

static ua_status open_zip(ua_zarr_store *store, ua_error *error)
{
    ua_input input;
    UA_TRY(ua_input_open(&input, store->path, error));
    ua_input_close(&input);
    store->zip_bytes = input.size;
    store->zip = zip_open(store->path, ZIP_RDONLY, NULL);
    if (!store->zip)
        return ua_fail(error, UA_ERROR_INPUT, "%s: expected a zarr 2 folder, or a whole zip of one",
                       store->path);
    return UA_OK;
}

bool ua_zarr_is_zipped(const char *path)
{
    ua_zarr_store store = {.path = path};
    ua_error unused;
    bool found = false;
    if (open_zip(&store, &unused) == UA_OK)
        for (int64_t i = 0; !found && i < zip_get_num_entries(store.zip, 0); i++)
            found = ua_ends_with(name_at(store.zip, i), ".zarray") ||
                    ua_ends_with(name_at(store.zip, i), "zarr.json");
    ua_zarr_store_close(&store);
    return found;
}

/* The store starts at the outermost group: the first `length` bytes of `root`. */
static ua_status find_root(const ua_zarr_store *store, int64_t count, const char **root,
                           size_t *length, ua_error *error)
{
    static const char group[] = ".zgroup";
    *root = "";
    *length = 0;
    for (int pass = 0; pass < 2; pass++)
        for (int64_t i = 0; i < count; i++) {
            const char *name = name_at(store->zip, i), *slash = strrchr(name, '/');
            if (strcmp(slash ? slash + 1 : name, group) != 0)
                continue;
            if (!**root || strlen(name) < strlen(*root)) {
                *root = name;
                *length = strlen(name) - strlen(group);
            }
            if (pass == 1 && strncmp(name, *root, *length) != 0)
                return ua_fail(error, UA_ERROR_INPUT,
                               "%s: holds several zarr stores, with %.200s and %.200s: unpack it, "
                               "and name one",
                               store->path, *root, name);
        }
    return UA_OK;
}

static int by_key(const void *a, const void *b)
{
    return strcmp(((const entry *)a)->key, ((const entry *)b)->key);
}

static ua_status list_entries(ua_zarr_store *store, ua_error *error)
{
    const int64_t count = zip_get_num_entries(store->zip, 0);
    if (count > MAX_ENTRIES)
        return ua_fail(error, UA_ERROR_INPUT, "%s: passes the limit of 2^24 entries: unpack it",
                       store->path);
    const char *root;
    size_t length;
    UA_TRY(find_root(store, count, &root, &length, error));
    entry *entries = store->entries = calloc((size_t)count + 1, sizeof *entries);
    if (!entries)
        return ua_fail_memory(error, store->path);
    size_t inside = 0;
    for (int64_t i = 0; i < count; i++)
        if (strncmp(name_at(store->zip, i), root, length) == 0)
            entries[inside++] = (entry){name_at(store->zip, i) + length, (zip_uint64_t)i};
    qsort(entries, inside, sizeof *entries, by_key);
    for (size_t i = 0; i < inside; i++)
        if (store->count == 0 || by_key(&entries[i], &entries[store->count - 1]) != 0)
            entries[store->count++] = entries[i];
        else if (entries[i].index > entries[store->count - 1].index)
            entries[store->count - 1] = entries[i];
    return UA_OK;
}

ua_status ua_zarr_store_open(ua_zarr_store *store, const char *path, ua_error *error)
{
    *store = (ua_zarr_store){.path = path};
    if (ua_is_folder(path))
        return UA_OK;
    UA_TRY(ua_foreign_explain(path, open_zip(store, error), error));
    return list_entries(store, error);
}

void ua_zarr_store_close(ua_zarr_store *store)
{
    if (store->zip)
        zip_discard(store->zip);
    free(store->entries);
    *store = (ua_zarr_store){.path = store->path};
}

static const entry *find(const ua_zarr_store *store, const char *key)
{
    return bsearch(&(entry){key, 0}, store->entries, (size_t)store->count, sizeof(entry), by_key);
}

bool ua_zarr_store_has(const ua_zarr_store *store, const char *key)
{
    ua_filename path;
    ua_error unused;
    if (store->zip)
        return find(store, key) != NULL;
    return ua_filename_join(&path, store->path, key, &unused) == UA_OK && ua_file_exists(path.text);
}

/* Asking for one byte more makes libzip reach the end, where it checks the CRC. */
static ua_status unpack(zip_t *zip, zip_uint64_t index, char *bytes, int64_t size, ua_error *error)
{
    zip_file_t *file = zip_fopen_index(zip, index, 0);
    if (!file)
        return ua_fail(error, UA_ERROR_INPUT, "cannot be unpacked: %s", zip_strerror(zip));
    char more;
    const bool whole =
        zip_fread(file, bytes, (zip_uint64_t)size) == size && zip_fread(file, &more, 1) == 0;
    zip_fclose(file);
    return whole ? UA_OK : ua_fail(error, UA_ERROR_INPUT, "damaged: its size or CRC is wrong");
}

static ua_status read_entry(const ua_zarr_store *store, const char *key, int64_t limit,
                            ua_arena *arena, char **bytes, int64_t *size, ua_error *error)
{
    const entry *found = find(store, key);
    zip_stat_t facts;
    if (!found || zip_stat_index(store->zip, found->index, 0, &facts) != 0)
        return ua_fail(error, UA_ERROR_INPUT, "is not in the zip");
    if (facts.size > (zip_uint64_t)limit)
        return ua_fail(error, UA_ERROR_INPUT, "too large: the limit is %s",
                       ua_bytes_text(limit).text);
    if (facts.comp_size > (zip_uint64_t)store->zip_bytes ||
        facts.size > facts.comp_size * UA_MAX_DEFLATE_RATIO)
        return ua_fail(error, UA_ERROR_INPUT, "its size is more than deflate could hold");
    *size = (int64_t)facts.size;
    *bytes = UA_NEW(arena, char, *size + 1);
    return *bytes ? unpack(store->zip, found->index, *bytes, *size, error)
                  : ua_fail_memory(error, "it");
}

ua_status ua_zarr_store_read(const ua_zarr_store *store, const char *key, int64_t limit,
                             ua_arena *arena, char **bytes, int64_t *size, ua_error *error)
{
    ua_filename path;
    UA_TRY(ua_filename_join(&path, store->path, key, error));
    if (!store->zip)
        return ua_file_read(path.text, limit, arena, bytes, size, error);
    const ua_status status = read_entry(store, key, limit, arena, bytes, size, error);
    if (status != UA_OK)
        ua_error_prefix(error, "%s", path.text);
    return status;
}
