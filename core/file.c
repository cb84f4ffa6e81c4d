#include "core/file.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "core/file_watch.h"
#include "core/text.h"

ua_status ua_fail_system(ua_error *error, const char *action, const char *path)
{
    return ua_fail(error, UA_ERROR_IO, "%s: cannot %s: %s", path, action, strerror(errno));
}

static ua_status concatenate(ua_filename *path, const char *first, const char *second,
                             const char *third, ua_error *error)
{
    ua_filename whole; /* an argument may be the old path */
    if (snprintf(whole.text, sizeof whole.text, "%s%s%s", first, second, third) >= UA_FILENAME_MAX)
        return ua_fail(error, UA_ERROR_INPUT, "%.80s...: a path may have at most %d bytes", first,
                       UA_FILENAME_MAX - 1);
    strncpy(path->text, whole.text, sizeof path->text);
    return UA_OK;
}

ua_status ua_filename_set(ua_filename *path, const char *text, ua_error *error)
{
    return concatenate(path, text, "", "", error);
}

ua_status ua_filename_join(ua_filename *path, const char *folder, const char *name, ua_error *error)
{
    bool separated = !*folder || folder[strlen(folder) - 1] == '/';
    return concatenate(path, folder, separated ? "" : "/", name, error);
}

bool ua_file_exists(const char *path)
{
    struct stat status;
    return lstat(path, &status) == 0;
}

ua_status ua_file_refuse_existing(const char *path, ua_error *error)
{
    if (ua_file_exists(path))
        return ua_fail(error, UA_ERROR_INPUT,
                       "%s already exists: pass --overwrite, or another --out", path);
    return UA_OK;
}

ua_status ua_folder_refuse_existing(const char *folder, const char *const *names, ua_error *error)
{
    for (ua_filename path; *names; names++) {
        UA_TRY(ua_filename_join(&path, folder, *names, error));
        UA_TRY(ua_file_refuse_existing(path.text, error));
    }
    return UA_OK;
}

ua_status ua_file_refuse_inputs(const char *path, const char *const *inputs, ua_error *error)
{
    struct stat output, input;
    if (stat(path, &output) != 0)
        return UA_OK;
    for (; *inputs; inputs++)
        if (stat(*inputs, &input) == 0 && input.st_dev == output.st_dev &&
            input.st_ino == output.st_ino)
            return ua_fail(error, UA_ERROR_USAGE,
                           "%s is an input, and would be lost: pass another --out", *inputs);
    return UA_OK;
}

bool ua_is_folder(const char *path)
{
    struct stat status;
    return stat(path, &status) == 0 && S_ISDIR(status.st_mode);
}

ua_status ua_folder_create(const char *path, ua_error *error)
{
    ua_filename part;
    UA_TRY(ua_filename_set(&part, path, error));
    size_t length = strlen(path);
    if (length == 0)
        return ua_fail(error, UA_ERROR_USAGE, "a folder's name cannot be empty");
    for (size_t end = 1; end <= length; end++) {
        if (end < length && path[end] != '/')
            continue;
        part.text[end] = '\0';
        if (!ua_is_folder(part.text) && mkdir(part.text, 0777) != 0 && errno != EEXIST)
            return ua_fail_system(error, "make the folder", path);
        if (!ua_is_folder(part.text))
            return ua_fail(error, UA_ERROR_IO, "%s: cannot make the folder: %s is a file", path,
                           part.text);
        part.text[end] = path[end];
    }
    return access(path, W_OK | X_OK) == 0 ? UA_OK
                                          : ua_fail_system(error, "write in the folder", path);
}

bool ua_cache_folder(ua_filename *folder)
{
    const char *cache = getenv("XDG_CACHE_HOME");
    const bool named = cache && *cache == '/';
    const char *root = named ? cache : getenv("HOME");
    ua_error ignored;
    return root && *root &&
           ua_filename_join(folder, root, named ? "uaflow" : ".cache/uaflow", &ignored) == UA_OK;
}

const char *ua_scratch_folder(void)
{
    const char *folder = getenv("TMPDIR");
    return folder && *folder ? folder : "/var/tmp"; /* /tmp is often held in memory */
}

ua_status ua_input_open(ua_input *input, const char *path, ua_error *error)
{
    *input = (ua_input){0};
    UA_TRY(ua_filename_set(&input->path, path, error));
    struct stat status;
    if (stat(path, &status) != 0)
        return ua_fail_system(error, "open", path);
    if (!S_ISREG(status.st_mode)) /* before opening: a pipe would block */
        return ua_fail(error, UA_ERROR_INPUT, "%s: expected a file, found a %s", path,
                       S_ISDIR(status.st_mode) ? "folder" : "pipe or a device");
    input->stream = fopen(path, "rbe");
    if (!input->stream || fstat(fileno(input->stream), &status) != 0) {
        ua_status failure = ua_fail_system(error, "open", path);
        ua_input_close(input);
        return failure;
    }
    input->size = status.st_size;
    return UA_OK;
}

ua_status ua_input_read(const ua_input *input, int64_t offset, int64_t size, void *bytes,
                        ua_error *error)
{
    for (int64_t done = 0; done < size;) {
        ssize_t got = pread(fileno(input->stream), (char *)bytes + done, (size_t)(size - done),
                            offset + done);
        if (got < 0 && errno != EINTR)
            return ua_fail_system(error, "read", input->path.text);
        if (got == 0)
            return ua_fail(error, UA_ERROR_INPUT, "%s: cut short: expected at least %s bytes",
                           input->path.text, ua_count_text(offset + size).text);
        done += ua_imax(got, 0);
    }
    return UA_OK;
}

void ua_input_close(ua_input *input)
{
    if (input->stream)
        fclose(input->stream);
    input->stream = NULL;
}

ua_status ua_file_read(const char *path, int64_t limit, ua_arena *arena, char **bytes,
                       int64_t *size, ua_error *error)
{
    ua_input input;
    UA_TRY(ua_input_open(&input, path, error));
    ua_status status;
    *size = input.size;
    *bytes = input.size <= limit ? UA_NEW(arena, char, input.size + 1) : NULL;
    if (input.size > limit)
        status = ua_fail(error, UA_ERROR_INPUT, "%s: too large: %s bytes, and the limit is %s",
                         path, ua_count_text(input.size).text, ua_bytes_text(limit).text);
    else if (!*bytes)
        status = ua_fail_memory(error, path);
    else
        status = ua_input_read(&input, 0, input.size, *bytes, error);
    ua_input_close(&input);
    return status;
}

static ua_draft_watcher *draft_watcher;

void ua_drafts_watch(ua_draft_watcher *watcher)
{
    draft_watcher = watcher;
}

/* Whether `descriptor` is now the one writer of `path`. A file system without locks gets the
 * benefit of the doubt. The last holder may have renamed the file since we opened it. */
static bool claim(int descriptor, const char *path)
{
    struct flock whole = {.l_type = F_WRLCK, .l_whence = SEEK_SET};
    if (fcntl(descriptor, F_OFD_SETLK, &whole) != 0 && (errno == EAGAIN || errno == EACCES))
        return false;
    struct stat held, named;
    return fstat(descriptor, &held) == 0 && stat(path, &named) == 0 && held.st_ino == named.st_ino;
}

static ua_status open_draft(ua_draft *draft, const char *target, bool keep, ua_error *error)
{
    *draft = (ua_draft){0};
    UA_TRY(ua_filename_set(&draft->target, target, error));
    UA_TRY(concatenate(&draft->temporary, target, ".partial", "", error));
    struct stat found;
    if (stat(target, &found) == 0 && !S_ISREG(found.st_mode))
        return ua_fail(error, UA_ERROR_IO, "%s: cannot write: it is a %s", target,
                       S_ISDIR(found.st_mode) ? "folder" : "pipe or a device");
    int descriptor = open(draft->temporary.text, O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0666);
    if (descriptor < 0)
        return ua_fail_system(error, "write", target);
    ua_status status = UA_OK;
    if (!claim(descriptor, draft->temporary.text))
        status = ua_fail(error, UA_ERROR_BUSY, "%s: another process is writing it", target);
    else if (keep || ftruncate(descriptor, 0) == 0)
        draft->stream = fdopen(descriptor, "wb");
    if (status == UA_OK && !draft->stream)
        status = ua_fail_system(error, "write", target);
    if (status != UA_OK)
        close(descriptor);
    return status;
}

ua_status ua_draft_open(ua_draft *draft, const char *target, ua_error *error)
{
    if (!draft_watcher)
        return open_draft(draft, target, false, error);
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, &before);
    const ua_status status = open_draft(draft, target, false, error);
    if (status == UA_OK)
        draft_watcher(draft, UA_DRAFT_OPENED);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return status;
}

ua_status ua_draft_resume(ua_draft *draft, const char *target, ua_error *error)
{
    return open_draft(draft, target, true, error);
}

/* Makes a rename last through a power cut, where the file system lets us. */
static void flush_parent(ua_filename path)
{
    int folder = open(dirname(path.text), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (folder >= 0) {
        fsync(folder);
        close(folder);
    }
}

static void close_draft(ua_draft *draft, ua_draft_event event)
{
    if (draft_watcher)
        draft_watcher(draft, event);
    fclose(draft->stream);
    draft->stream = NULL;
}

ua_status ua_draft_commit(ua_draft *draft, ua_error *error)
{
    /* The stream stays open until the end, because it holds the lock. */
    if (fflush(draft->stream) != 0 || ferror(draft->stream) || fsync(fileno(draft->stream)) != 0 ||
        rename(draft->temporary.text, draft->target.text) != 0) {
        ua_status status = ua_fail_system(error, "write", draft->target.text);
        ua_draft_discard(draft);
        return status;
    }
    close_draft(draft, UA_DRAFT_COMMITTED);
    flush_parent(draft->target);
    return UA_OK;
}

void ua_draft_discard(ua_draft *draft)
{
    if (!draft->stream)
        return;
    unlink(draft->temporary.text);
    close_draft(draft, UA_DRAFT_DISCARDED);
}

ua_status ua_folder_claim(const char *path, ua_draft *lock, ua_error *error)
{
    ua_filename target;
    UA_TRY(ua_folder_create(path, error));
    UA_TRY(ua_filename_join(&target, path, ".lock", error));
    ua_status status = ua_draft_open(lock, target.text, error);
    if (status == UA_ERROR_BUSY)
        return ua_fail(error, status, "%s is in use: another uaflow holds its lock", path);
    return status;
}
