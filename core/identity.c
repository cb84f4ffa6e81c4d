#include "core/identity.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "core/job_files.h"

enum {
    PIECE_BYTES = 1 << 16,
    LANES = 4,
    LARGE_MEMBER_BYTES = 4 << 20,
    MEMBERS_BETWEEN_READS = 1024,
    MICROSECONDS_TO_SETTLE = 10000,
};

/* One to one, so a change in a single word always shows. */
static uint64_t mix(uint64_t value)
{
    value = (value ^ (value >> 32)) * 0x9e3779b97f4a7c15U;
    value = (value ^ (value >> 29)) * 0xbf58476d1ce4e5b9U;
    return value ^ (value >> 32);
}

uint64_t ua_digest(uint64_t digest, const void *bytes, int64_t size)
{
    uint64_t word;
    int64_t at = 0;
    for (; at + 8 <= size; at += 8) {
        memcpy(&word, (const char *)bytes + at, sizeof word);
        digest = mix(digest + word + 1);
    }
    word = 0;
    memcpy(&word, (const char *)bytes + at, (size_t)(size - at));
    return mix(mix(digest + word) + (uint64_t)size);
}

/* Several chains of multiplications at once, since one would wait on itself. */
static uint64_t digest_piece(uint64_t digest, const uint64_t *words, int64_t bytes)
{
    uint64_t chains[LANES] = {0};
    const int64_t count = bytes / (int64_t)sizeof chains * LANES;
    for (int64_t at = 0; at < count; at += LANES)
        for (int i = 0; i < LANES; i++)
            chains[i] = mix(chains[i] + words[at + i] + 1);
    return ua_digest(ua_digest(digest, chains, sizeof chains), words + count, bytes - 8 * count);
}

/* A sample has a quarter of `whole_bytes`, and always holds both ends. */
static bool digest_file(int descriptor, int64_t size, int64_t whole_bytes, uint64_t *digest)
{
    const bool whole = size <= ua_imax(whole_bytes, 2 * (int64_t)PIECE_BYTES);
    const int64_t pieces =
        whole ? ua_ceil_div(size, PIECE_BYTES) : ua_imax(whole_bytes / 4 / PIECE_BYTES, 2);
    const int64_t stride = whole ? PIECE_BYTES : (size - PIECE_BYTES) / (pieces - 1);
    uint64_t words[PIECE_BYTES / 8] = {0};
    *digest = 0;
    for (int64_t i = 0; i < pieces; i++) {
        const int64_t at = !whole && i == pieces - 1 ? size - PIECE_BYTES : i * stride;
        const int64_t bytes = ua_imin(PIECE_BYTES, size - at);
        for (int64_t done = 0, got; done < bytes; done += ua_imax(got, 0)) {
            got = pread(descriptor, (char *)words + done, (size_t)(bytes - done), at + done);
            if (got == 0)
                errno = ENODATA;
            if (got <= 0 && errno != EINTR)
                return false;
        }
        *digest = digest_piece(*digest, words, bytes);
    }
    return true;
}

/* Whoever reads the file next says why it cannot be read. */
static ua_identity identify_file(const char *path, const struct stat *file, int64_t whole_bytes)
{
    ua_identity identity = {.bytes = file->st_size};
    const int descriptor = whole_bytes > 0 ? open(path, O_RDONLY | O_CLOEXEC) : -1;
    if (descriptor >= 0) {
        (void)digest_file(descriptor, identity.bytes, whole_bytes, &identity.digest);
        close(descriptor);
    }
    return identity;
}

ua_identity ua_identity_join(ua_identity first, ua_identity second)
{
    return (ua_identity){first.bytes + second.bytes,
                         ua_digest(first.digest, &second, sizeof second)};
}

static void add_member(ua_file_set *set, const char *name, const char *path,
                       const struct stat *file)
{
    const int64_t left = UA_WHOLE_BYTES - set->identity.bytes;
    const bool samples =
        file->st_size >= LARGE_MEMBER_BYTES || set->count % MEMBERS_BETWEEN_READS == 0;
    ua_identity member = identify_file(path, file, left > 0 ? left : samples);
    member.digest = ua_digest(member.digest, name, (int64_t)strlen(name));
    set->identity = ua_identity_join(set->identity, member);
    set->count++;
}

void ua_file_set_add(ua_file_set *set, const char *name, const char *path)
{
    struct stat file;
    if (stat(path, &file) != 0 || !S_ISREG(file.st_mode))
        return;
    ua_job_files_note(&file, UA_FILE_INPUT);
    add_member(set, name, path, &file);
}

/* Hidden files are other programs' bookkeeping, except zarr's. */
static int counts(const struct dirent *entry)
{
    return entry->d_name[0] != '.' || entry->d_name[1] == 'z';
}

static int by_name(const struct dirent **a, const struct dirent **b)
{
    return strcmp((*a)->d_name, (*b)->d_name);
}

/* A folder and those that lead to it, to tell when a link goes round in a circle. */
typedef struct trail {
    const struct trail *parent;
    struct stat folder;
} trail;

static bool has_passed(const trail *t)
{
    for (const trail *above = t->parent; above; above = above->parent)
        if (above->folder.st_ino == t->folder.st_ino && above->folder.st_dev == t->folder.st_dev)
            return true;
    return false;
}

/* `path` has PATH_MAX bytes, and members are named by what follows its first `root`. */
static void add_folder(ua_file_set *set, char *path, size_t root, const trail *above)
{
    struct dirent **entries = NULL;
    const int count = scandir(path, &entries, counts, by_name);
    const size_t length = strlen(path), room = PATH_MAX - length;
    for (int i = 0; i < count; i++) {
        trail next = {.parent = above};
        const bool found =
            (size_t)snprintf(path + length, room, "/%s", entries[i]->d_name) < room &&
            stat(path, &next.folder) == 0;
        if (found && S_ISREG(next.folder.st_mode))
            add_member(set, path + root, path, &next.folder);
        else if (found && S_ISDIR(next.folder.st_mode) && !has_passed(&next))
            add_folder(set, path, root, &next);
        free(entries[i]);
    }
    free((void *)entries);
}

ua_identity ua_identity_of(const char *path)
{
    trail top = {0};
    ua_file_set set = {0};
    char walked[PATH_MAX];
    if (stat(path, &top.folder) != 0)
        return set.identity;
    ua_job_files_note(&top.folder, UA_FILE_INPUT);
    if (S_ISREG(top.folder.st_mode))
        return identify_file(path, &top.folder, UA_WHOLE_BYTES);
    if (S_ISDIR(top.folder.st_mode) && snprintf(walked, sizeof walked, "%s", path) < PATH_MAX)
        add_folder(&set, walked, strlen(path), &top);
    return set.identity;
}

ua_identity_label ua_identity_text(ua_identity identity)
{
    ua_identity_label label;
    snprintf(label.text, sizeof label.text, "%" PRId64 " bytes, digest %016" PRIx64, identity.bytes,
             identity.digest);
    return label;
}

static ua_status refuse_change(const char *path, const char *how, ua_error *error)
{
    return ua_fail(error, UA_ERROR_INPUT, "%s has changed meanwhile: it was %s while it was in use",
                   path, how);
}

ua_status ua_identity_expect(const char *path, ua_identity was, ua_error *error)
{
    return ua_identity_equal(ua_identity_of(path), was) ? UA_OK
                                                        : refuse_change(path, "replaced", error);
}

static int64_t nanoseconds(struct timespec time)
{
    return (int64_t)((uint64_t)time.tv_sec * 1000000000U + (uint64_t)time.tv_nsec);
}

/* With the inode's own date, which shows a write even if `cp -p` has put the other one back. */
static uint64_t stamp_of(const struct stat *file)
{
    const int64_t facts[] = {(int64_t)file->st_ino, file->st_size, nanoseconds(file->st_mtim),
                             nanoseconds(file->st_ctim)};
    return ua_digest(0, facts, sizeof facts) | 1;
}

bool ua_watch_begin(ua_watch *watch, int descriptor, int64_t whole_bytes)
{
    struct stat file;
    if (fstat(descriptor, &file) != 0)
        return false;
    ua_job_files_note(&file, UA_FILE_INPUT);
    *watch = (ua_watch){.identity.bytes = file.st_size,
                        .whole_bytes = whole_bytes,
                        .stamp = stamp_of(&file),
                        .modified = nanoseconds(file.st_mtim),
                        .warnings = ua_job_files_warnings()};
    return whole_bytes == 0 ||
           digest_file(descriptor, file.st_size, whole_bytes, &watch->identity.digest);
}

static bool has_same_digest(const ua_watch *watch, int descriptor, const char *path)
{
    usleep(MICROSECONDS_TO_SETTLE); /* a write changes the dates first, and then the bytes */
    const int opened = descriptor < 0 ? open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK) : descriptor;
    uint64_t digest;
    const bool same = opened >= 0 &&
                      digest_file(opened, watch->identity.bytes, watch->whole_bytes, &digest) &&
                      digest == watch->identity.digest;
    if (descriptor < 0 && opened >= 0)
        close(opened);
    return same;
}

ua_status ua_watch_check(const ua_watch *watch, int descriptor, const char *path, ua_error *error)
{
    const uint64_t stamp = __atomic_load_n(&watch->stamp, __ATOMIC_RELAXED);
    struct stat file;
    if (stamp == 0)
        return UA_OK;
    if ((descriptor < 0 ? stat(path, &file) : fstat(descriptor, &file)) != 0)
        return refuse_change(path, "removed", error);
    if (stamp_of(&file) == stamp)
        return UA_OK;
    const int64_t bytes = watch->identity.bytes;
    const bool redated = nanoseconds(file.st_mtim) != watch->modified;
    if (file.st_size < bytes)
        return refuse_change(path, "cut short", error);
    if (watch->whole_bytes == 0) /* it is read at once, and may be a log that grows */
        return redated && file.st_size == bytes ? refuse_change(path, "written to", error) : UA_OK;
    if (file.st_size > bytes || !has_same_digest(watch, descriptor, path))
        return refuse_change(path, "written to", error);

    ua_watch *renewed = (ua_watch *)watch; /* what it stands for is the same */
    __atomic_store_n(&renewed->stamp, stamp_of(&file), __ATOMIC_RELAXED);
    if (redated && bytes > watch->whole_bytes &&
        !__atomic_exchange_n(&renewed->warned, true, __ATOMIC_RELAXED))
        ua_warn(
            watch->warnings,
            "%s has a new date, and is too large to compare whole. A sample of it is unchanged, "
            "so the work goes on; if it was written to, and not only touched, start again",
            path);
    return UA_OK;
}
