#include "io/tree/tree.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "core/ascii.h"
#include "core/text.h"
#include "io/deflate.h"
#include "io/scratch.h"
#include "io/tree/packed.h"

enum { LEAST_SPOOL_LIMIT = 256 << 20, TAR_MAGIC_AT = 257, SHARD_WHOLE_BYTES = 4 << 20 };

typedef struct {
    ua_extent extent;
    bool zipped;
    const char *location; /* of its entries, for messages */
    size_t prefix;        /* what mounting put before their names */
    ua_watch *watch;      /* of the extent's file, unless that is the spool */
} archive;

typedef struct ua_tree_store {
    const char *root;
    archive *archives;
    int32_t archive_count;
    ua_spool spool;
    pthread_mutex_t lock; /* for the next two. Entries are read in order, so one zip is enough. */
    zip_t *zip;
    int32_t zip_archive;
    ua_arena arena;
} store;

size_t ua_archive_stem(const char *name)
{
    static const char *const endings[] = {".tar",     ".tar.gz", ".tgz",     ".tar.xz",
                                          ".txz",     ".tzst",   ".tar.zst", ".tar.zstd",
                                          ".tar.bz2", ".tbz",    ".tbz2",    ".zip"};
    const size_t length = strlen(name);
    for (int i = 0; i < UA_COUNT(endings); i++)
        if (length > strlen(endings[i]) &&
            ua_ascii_same(name + length - strlen(endings[i]), endings[i]))
            return length - strlen(endings[i]);
    return 0;
}

static bool has_bytes(const char *path, int64_t offset, const char *magic)
{
    ua_input input;
    ua_error unused;
    char found[8] = "";
    if (ua_input_open(&input, path, &unused) == UA_OK)
        (void)ua_input_read(&input, offset, (int64_t)strlen(magic), found, &unused);
    ua_input_close(&input);
    return strcmp(found, magic) == 0;
}

bool ua_is_archive(const char *path)
{
    return !ua_is_folder(path) &&
           (ua_archive_stem(path) > 0 || has_bytes(path, TAR_MAGIC_AT, "ustar"));
}

ua_filename ua_tree_locate(const ua_tree *tree, const ua_entry *entry)
{
    const archive *holder = entry->archive ? &tree->store->archives[entry->archive - 1] : NULL;
    ua_filename path = {""};
    ua_error too_long;
    (void)ua_filename_join(&path, holder ? holder->location : tree->store->root,
                           entry->name + (holder ? holder->prefix : 0), &too_long);
    return path;
}

/* ---- Folders */

/* Adds what the folder holds, but not what its folders hold. */
static ua_status list_folder(ua_tree *tree, const char *folder, ua_error *error)
{
    ua_filename path;
    UA_TRY(ua_filename_join(&path, tree->store->root, folder, error));
    DIR *listing = opendir(path.text);
    if (!listing)
        return ua_fail_system(error, "list", path.text);
    ua_status status = UA_OK;
    for (const struct dirent *found; status == UA_OK && (found = readdir(listing));) {
        if (ua_is_hidden_name(found->d_name, strlen(found->d_name)))
            continue;
        struct stat facts = {0}; /* a broken link shows when it is read */
        (void)fstatat(dirfd(listing), found->d_name, &facts, 0);
        const bool nests = S_ISDIR(facts.st_mode);
        snprintf(path.text, sizeof path.text, "%s%s%s", folder, found->d_name, nests ? "/" : "");
        const ua_entry entry = {path.text, facts.st_size, facts.st_mtim.tv_sec,
                                .kind = nests ? UA_ENTRY_FOLDER : UA_ENTRY_FILE};
        if (ua_entries_add(&tree->entries, entry, error) != UA_OK)
            status = ua_error_prefix(error, "%s", tree->store->root);
    }
    closedir(listing);
    return status;
}

/* Depth first, so that a link in a circle soon meets the limit. */
static ua_status list_folders(ua_tree *tree, const char *folder, ua_error *error)
{
    const int64_t first = tree->entries.count;
    UA_TRY(list_folder(tree, folder, error));
    for (int64_t i = first, end = tree->entries.count; i < end; i++)
        if (tree->entries.items[i].kind == UA_ENTRY_FOLDER)
            UA_TRY(list_folders(tree, tree->entries.items[i].name, error));
    return UA_OK;
}

/* ---- Archives */

static ua_status turn_to_zip(store *s, int32_t number, ua_error *error)
{
    if (s->zip && s->zip_archive == number)
        return UA_OK;
    if (s->zip)
        zip_discard(s->zip);
    s->zip_archive = number;
    return ua_zip_open(s->archives[number - 1].extent, &s->zip, error);
}

/* Less is read of each further archive, since there may be thousands. */
static ua_status watch_archive(store *s, archive *a, ua_error *error)
{
    a->watch = UA_NEW(&s->arena, ua_watch, 1);
    if (!a->watch)
        return ua_fail_memory(error, "an archive");
    const int descriptor = open(a->location, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    const int64_t whole_bytes = s->archive_count == 1 ? UA_WHOLE_BYTES : SHARD_WHOLE_BYTES;
    const ua_status status = descriptor >= 0 && ua_watch_begin(a->watch, descriptor, whole_bytes)
                                 ? UA_OK
                                 : ua_fail(error, UA_ERROR_IO, "cannot open: %s", strerror(errno));
    if (descriptor >= 0)
        close(descriptor);
    return status;
}

/* Where an archive's bytes can be read in any order. */
static ua_status find_extent(store *s, const ua_entry *entry, archive *a, ua_error *error)
{
    if (entry->archive == 0) {
        UA_TRY(watch_archive(s, a, error));
        a->extent = (ua_extent){a->location, 0, a->watch->identity.bytes};
        s->spool.limit += UA_MAX_DEFLATE_RATIO * a->extent.size;
        return UA_OK;
    }
    const archive *outer = &s->archives[entry->archive - 1];
    if (!outer->zipped) {
        a->extent =
            (ua_extent){outer->extent.path, outer->extent.start + entry->place, entry->size};
        a->watch = outer->watch;
        return UA_OK;
    }
    a->extent = (ua_extent){s->spool.file.path.text, s->spool.file.size, entry->size};
    UA_TRY(turn_to_zip(s, entry->archive, error));
    return ua_zip_read(s->zip, entry, NULL, &s->spool, error);
}

static ua_status list_archive(store *s, const ua_entry *entry, archive *a, ua_entries *list,
                              ua_error *error)
{
    UA_TRY(find_extent(s, entry, a, error));
    a->zipped = a->extent.size > 4 && (has_bytes(a->extent.path, a->extent.start, "PK\3\4") ||
                                       has_bytes(a->extent.path, a->extent.start, "PK\5\6"));
    if (!a->zipped)
        return ua_tar_list(&a->extent, &s->spool, list, error);
    UA_TRY(turn_to_zip(s, s->archive_count, error));
    return ua_zip_list(s->zip, list, error);
}

/* The length of "top/", if that is to be left out of every name; else 0. */
static size_t lone_top(const ua_entries *list, const char *wanted)
{
    const char *first = list->count > 0 ? list->items[0].name : "", *slash = strchr(first, '/');
    const size_t length = slash ? (size_t)(slash - first) + 1 : 0;
    if (length == 0 || strncmp(first, list->items[list->count - 1].name, length) != 0)
        return 0;
    return !wanted || (strlen(wanted) == length - 1 && ua_starts_with(first, wanted)) ? length : 0;
}

static ua_status graft(ua_tree *tree, const ua_entries *list, archive *a, ua_mount mount,
                       int64_t time, ua_error *error)
{
    store *s = tree->store;
    const size_t top = lone_top(list, mount.top);
    a->prefix = strlen(mount.folder);
    if (top > 0)
        a->location =
            ua_arena_printf(&s->arena, "%s/%.*s", a->location, (int)top, list->items->name);
    if (!a->location)
        return ua_fail_memory(error, "a name");
    for (int64_t i = -1; i < list->count; i++) { /* its own folder comes first */
        ua_entry entry = i < 0 ? (ua_entry){.kind = UA_ENTRY_FOLDER} : list->items[i];
        char name[3 * UA_MAX_ENTRY_NAME];
        snprintf(name, sizeof name, "%s%s", mount.folder, i < 0 ? "" : entry.name + top);
        entry.name = name;
        entry.time = time;
        entry.archive = s->archive_count;
        entry.volume = mount.volume;
        if (*name)
            UA_TRY(ua_entries_add(&tree->entries, entry, error));
    }
    return UA_OK;
}

static ua_status mount_archive(ua_tree *tree, ua_entry entry, const char *location, ua_mount mount,
                               ua_error *error)
{
    store *s = tree->store;
    archive *all = ua_arena_grow(&s->arena, s->archives, s->archive_count, sizeof *all);
    const char *kept = ua_arena_printf(&s->arena, "%s", location);
    if (!all || !kept)
        return ua_fail_memory(error, location);
    s->archives = all;
    archive *a = &all[s->archive_count++];
    a->location = kept;
    ua_entries list = {0};
    ua_status status = list_archive(s, &entry, a, &list, error);
    if (status == UA_OK)
        status = graft(tree, &list, a, mount,
                       entry.archive ? entry.time : a->watch->modified / 1000000000, error);
    ua_entries_release(&list);
    return status == UA_OK ? UA_OK : ua_error_prefix(error, "%s", location);
}

ua_status ua_tree_mount(ua_tree *tree, int64_t index, ua_mount mount, ua_error *error)
{
    ua_entry *entry = &tree->entries.items[index];
    entry->kind = UA_ENTRY_MOUNTED;
    return mount_archive(tree, *entry, ua_tree_locate(tree, entry).text, mount, error);
}

ua_status ua_tree_open(ua_tree *tree, const char *path, ua_error *error)
{
    store *s = calloc(1, sizeof *s);
    *tree = (ua_tree){.store = s};
    if (!s)
        return ua_fail_memory(error, path);
    pthread_mutex_init(&s->lock, NULL);
    s->spool.limit = LEAST_SPOOL_LIMIT;
    s->root = ua_arena_printf(&s->arena, "%s", path);
    if (!s->root)
        return ua_fail_memory(error, path);
    UA_TRY(ua_is_folder(path)
               ? list_folders(tree, "", error)
               : mount_archive(tree, (ua_entry){0}, path, (ua_mount){"", .top = ""}, error));
    ua_entries_sort(&tree->entries, 0);
    return UA_OK;
}

void ua_tree_close(ua_tree *tree)
{
    store *s = tree->store;
    ua_entries_release(&tree->entries);
    tree->store = NULL;
    if (!s)
        return;
    if (s->zip)
        zip_discard(s->zip);
    ua_input_close(&s->spool.file);
    pthread_mutex_destroy(&s->lock);
    ua_arena_release(&s->arena);
    free(s);
}

/* ---- Reading */

static ua_status check_unchanged(const store *s, const archive *a, ua_error *error)
{
    if (a->extent.path == s->spool.file.path.text ||
        ua_watch_check(a->watch, -1, a->extent.path, error) == UA_OK)
        return UA_OK;
    return ua_fail(error, UA_ERROR_IO, "its archive changed while it was being read");
}

static ua_status read_packed(store *s, const ua_entry *entry, char *bytes, ua_error *error)
{
    const archive *a = &s->archives[entry->archive - 1];
    ua_status status;
    if (a->zipped) {
        pthread_mutex_lock(&s->lock);
        status = turn_to_zip(s, entry->archive, error);
        if (status == UA_OK)
            status = ua_zip_read(s->zip, entry, bytes, NULL, error);
        pthread_mutex_unlock(&s->lock);
    } else {
        ua_input tar;
        status = ua_input_open(&tar, a->extent.path, error);
        if (status == UA_OK)
            status = ua_input_read(&tar, a->extent.start + entry->place, entry->size, bytes, error);
        ua_input_close(&tar);
        if (status != UA_OK) /* it was whole when it was listed */
            status = error->status = UA_ERROR_IO;
    }
    UA_TRY(check_unchanged(s, a, error));
    return status;
}

ua_status ua_tree_read(const ua_tree *tree, const ua_entry *entry, ua_arena *arena, char **bytes,
                       int64_t *size, ua_error *error)
{
    if (entry->archive == 0) {
        const ua_filename path = ua_tree_locate(tree, entry);
        const ua_status status =
            ua_file_read(path.text, UA_MAX_ENTRY_BYTES, arena, bytes, size, error);
        if (status == UA_ERROR_IO && ua_file_exists(path.text)) /* else its disk may have gone */
            return error->status = UA_ERROR_INPUT;
        return status;
    }
    *size = entry->size;
    if (entry->kind == UA_ENTRY_LINK)
        ua_error_set(error, UA_ERROR_INPUT, "it is a link to something outside the archive");
    else if (entry->size > UA_MAX_ENTRY_BYTES)
        ua_error_set(error, UA_ERROR_INPUT, "too large: the limit in an archive is %s",
                     ua_bytes_text(UA_MAX_ENTRY_BYTES).text);
    else if (!(*bytes = UA_NEW(arena, char, entry->size + 1)))
        (void)ua_fail_memory(error, "it");
    else if (read_packed(tree->store, entry, *bytes, error) == UA_OK)
        return UA_OK;
    return ua_error_prefix(error, "%s", ua_tree_locate(tree, entry).text);
}

ua_status ua_tree_lend(const ua_tree *tree, const ua_entry *entry, ua_path_user *use, void *context,
                       ua_error *error)
{
    const ua_filename location = ua_tree_locate(tree, entry);
    if (entry->archive == 0)
        return use(context, location.text, error);
    ua_arena arena = {0};
    ua_input copy = {0};
    char *bytes = NULL;
    int64_t size = 0;
    ua_status status = ua_tree_read(tree, entry, &arena, &bytes, &size, error);
    if (status == UA_OK && !(ua_scratch_open(&copy, size) && ua_scratch_append(&copy, bytes, size)))
        status = ua_fail_system(error, "hold a copy in TMPDIR", location.text);
    ua_arena_release(&arena);
    if (status == UA_OK && (status = use(context, copy.path.text, error)) != UA_OK) {
        const ua_error cause = *error;
        const char *at = strstr(cause.message, copy.path.text);
        if (at)
            ua_error_set(error, status, "%.*s%s%s", (int)(at - cause.message), cause.message,
                         location.text, at + strlen(copy.path.text));
    }
    ua_input_close(&copy);
    return status;
}
