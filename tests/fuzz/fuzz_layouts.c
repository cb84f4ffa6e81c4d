/* Archives, the layouts in them and their lists of labels, as `prepare` takes them. */
#include <archive.h>
#include <archive_entry.h>
#include <string.h>

#include "data/prepare/raw/raw.h"
#include "tests/fuzz/harness.h"

/* The input is an archive as it is, or else the names and contents of files to pack. */
enum { AS_IT_IS, GZIPPED, TAR, ZIP, NESTED, MODES };
enum { MOST_FILES = 16, MOST_ROWS = 4 };

static const char *tar_of(const char *name, const char *const *names, const span *files, int count)
{
    struct archive *tar = archive_write_new();
    archive_write_set_format_gnutar(tar);
    archive_write_set_bytes_in_last_block(tar, 1);
    require(archive_write_open_filename(tar, path_of(name)) == ARCHIVE_OK);
    for (int i = 0; i < count; i++) {
        struct archive_entry *entry = archive_entry_new();
        archive_entry_set_pathname(entry, names[i]);
        archive_entry_set_mode(entry, AE_IFREG | 0644);
        archive_entry_set_size(entry, (int64_t)files[i].size);
        if (archive_write_header(tar, entry) >= ARCHIVE_WARN)
            archive_write_data(tar, files[i].bytes, files[i].size);
        archive_entry_free(entry);
    }
    archive_write_free(tar);
    return path_of(name);
}

static span contents_of(const char *path)
{
    static ua_arena last;
    char *bytes;
    int64_t size;
    ua_arena_release(&last);
    require(ua_file_read(path, INT32_MAX, &last, &bytes, &size, &error) == UA_OK);
    return (span){bytes, (size_t)size};
}

static const char *source_of(int kind, span input)
{
    if (kind == AS_IT_IS || kind == GZIPPED)
        return file_of("set.tar", kind == GZIPPED ? gzip_of(input) : input);
    const char *names[MOST_FILES];
    span files[MOST_FILES];
    int count = 0;
    do {
        const span name = take_part(&input);
        char *text = allocate((int64_t)name.size + 2, 1);
        memcpy(text, name.bytes, name.size);
        text[0] = text[0] ? text[0] : 'x';
        files[count] = take_part(&input);
        names[count] = text;
        bool is_new = strlen(text) < UINT16_MAX; /* libzip writes no name twice */
        for (int i = 0; i < count; i++)
            is_new &= strcmp(names[i], text) != 0;
        count += is_new;
    } while (input.size > 0 && count < MOST_FILES);
    if (kind != NESTED)
        return kind == ZIP && count > 0 ? zip_of("packed.zip", names, files, count, true)
                                        : tar_of("set.tar", names, files, count);
    const span shard = contents_of(tar_of("set.tar", names, files, count));
    return zip_of("packed.zip", (const char *const[]){"a-000.tar", "val-1.tgz"},
                  (span[]){shard, gzip_of(shard)}, 2, false);
}

/* The list is sorted, and no name leads out of the tree. */
static void check_entries(const ua_entries *list)
{
    for (const ua_entry *entry = list->items; list->items && entry < list->items + list->count;
         entry++) {
        require(entry == list->items || ua_entry_compare(entry - 1, entry, false) < 0);
        require(*entry->name != '/' && *entry->name != '.' && !strstr(entry->name, "/."));
    }
}

static bool accepted_or_misused(ua_status status)
{
    return status != UA_ERROR_USAGE && accepted(status);
}

void fuzz(int mode, span input)
{
    static ua_thread_pool *pool;
    pool = pool ? pool : ua_thread_pool_create(1);
    require(pool);
    if (memmem(input.bytes, input.size, "\x89HDF", 4))
        return; /* that parser is HDF5's own */
    const ua_raw_options options = {.size = mode / MODES & 1 ? 3 : 0,
                                    .split = mode / MODES / 2 % 4};
    ua_raw raw;
    if (accepted_or_misused(
            ua_raw_open(&raw, source_of(mode % MODES, input), &options, NULL, &error)) &&
        ua_shape_count(raw.stored) <= MOST_VALUES && ua_shape_count(raw.item) <= MOST_VALUES) {
        const int64_t count = ua_imin(raw.count, MOST_ROWS);
        check_entries(&raw.layout.tree.entries);
        for (int64_t i = 0; raw.labels && i < raw.count; i++)
            require(raw.labels[i] >= 0 && raw.labels[i] < 1000000);
        accepted_or_misused(ua_raw_read(&raw, pool, raw.count - count, count,
                                        allocate(count, (size_t)ua_raw_item_bytes(&raw)),
                                        allocate(count, sizeof error), &error));
    }
    ua_raw_close(&raw);
}
