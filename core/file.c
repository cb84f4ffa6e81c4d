#include "core/file.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "core/file_watch.h"
#include "core/job_files.h"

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

ua_status ua_file_refuse_input(const char *path, ua_error *error)
{
    struct stat file;
    if (stat(path, &file) == 0 && ua_job_files_role(&file) == UA_FILE_INPUT)
        return ua_fail(error, UA_ERROR_USAGE,
                       "%s is an input, and would be lost: pass another --out", path);
    return UA_OK;
}

void ua_file_take_over(const char *path)
{
    struct stat file;
    if (stat(path, &file) == 0)
        ua_job_files_note(&file, UA_FILE_OWN);
}

ua_status ua_file_remove(const char *path, ua_error *error)
{
    UA_TRY(ua_file_refuse_input(path, error));
    return unlink(path) == 0 || errno == ENOENT ? UA_OK : ua_fail_system(error, "remove", path);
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

static ua_draft_watcher *draft_watcher;
static _Thread_local ua_outputs *open_outputs;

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
    UA_TRY(ua_file_refuse_input(target, error));
    UA_TRY(ua_file_refuse_input(draft->temporary.text, error));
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

/* The stream stays open until the end, because it holds the lock. */
static ua_status rename_draft(ua_draft *draft, ua_error *error)
{
    UA_TRY(ua_file_refuse_input(draft->target.text, error));
    ua_file_take_over(draft->temporary.text);
    if (rename(draft->temporary.text, draft->target.text) != 0)
        return ua_fail_system(error, "write", draft->target.text);
    close_draft(draft, UA_DRAFT_COMMITTED);
    return UA_OK;
}

static ua_status put_in_place(ua_draft *draft, ua_error *error)
{
    UA_TRY(rename_draft(draft, error));
    flush_parent(draft->target);
    return UA_OK;
}

/* Where a draft waits for the rest of its result; NULL if it is part of none. */
static ua_draft *waiting_place(const ua_draft *draft)
{
    ua_filename path;
    ua_error unused;
    for (int i = 0; open_outputs && i < open_outputs->count; i++)
        if (ua_filename_join(&path, open_outputs->folder, open_outputs->files[i].name, &unused) ==
                UA_OK &&
            strcmp(path.text, draft->target.text) == 0)
            return &open_outputs->files[i].draft;
    return NULL;
}

ua_status ua_draft_commit(ua_draft *draft, ua_error *error)
{
    ua_draft *waiting = waiting_place(draft);
    ua_status status = UA_OK;
    if (fflush(draft->stream) != 0 || ferror(draft->stream) || fsync(fileno(draft->stream)) != 0) {
        status = ua_fail_system(error, "write", draft->target.text);
    } else if (waiting) {
        *waiting = *draft;
        draft->stream = NULL;
    } else {
        status = put_in_place(draft, error);
    }
    ua_draft_discard(draft);
    return status;
}

ua_status ua_draft_commit_unsynced(ua_draft *draft, ua_error *error)
{
    const ua_status status = fflush(draft->stream) != 0 || ferror(draft->stream)
                                 ? ua_fail_system(error, "write", draft->target.text)
                                 : rename_draft(draft, error);
    ua_draft_discard(draft);
    return status;
}

ua_status ua_folder_sync(const char *path, ua_error *error)
{
    const int folder = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    const ua_status status = folder >= 0 && (syncfs(folder) == 0 || errno == ENOSYS)
                                 ? UA_OK
                                 : ua_fail_system(error, "write", path);
    if (folder >= 0)
        close(folder);
    return status;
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

ua_status ua_outputs_open(ua_outputs *outputs, const char *folder, ua_error *error)
{
    outputs->folder = folder;
    UA_TRY(ua_folder_claim(folder, &outputs->lock, error));
    open_outputs = outputs;
    return UA_OK;
}

ua_status ua_outputs_add(ua_outputs *outputs, const char *const *names, bool overwrite,
                         ua_error *error)
{
    for (ua_filename path; *names; names++) {
        UA_TRY(ua_filename_join(&path, outputs->folder, *names, error));
        UA_TRY(ua_file_refuse_input(path.text, error));
        UA_TRY(overwrite ? UA_OK : ua_file_refuse_existing(path.text, error));
        assert(outputs->count < UA_MAX_RESULT_FILES);
        outputs->files[outputs->count++].name = *names;
    }
    return UA_OK;
}

static ua_status publish(ua_outputs *outputs, int index, ua_error *error)
{
    if (outputs->files[index].draft.stream)
        return put_in_place(&outputs->files[index].draft, error);
    ua_filename stale;
    UA_TRY(ua_filename_join(&stale, outputs->folder, outputs->files[index].name, error));
    return ua_file_remove(stale.text, error);
}

ua_status ua_outputs_close(ua_outputs *outputs, ua_status status, ua_error *error)
{
    if (open_outputs == outputs)
        open_outputs = NULL;
    for (int i = 0; i < outputs->count; i++) {
        if (status == UA_OK)
            status = publish(outputs, i, error);
        ua_draft_discard(&outputs->files[i].draft);
    }
    outputs->count = 0;
    ua_draft_discard(&outputs->lock);
    return status;
}
