/* Files and folders. A file is written beside its target, flushed, then renamed, so a reader sees
 * the old one or the new one and never a part. A file that the job has opened as an input is never
 * replaced or removed (job_files.h). */
#ifndef UA_CORE_FILE_H
#define UA_CORE_FILE_H

#include <stdio.h>

#include "core/arena.h"
#include "core/identity.h"

enum { UA_FILENAME_MAX = 4096 };

typedef struct {
    char text[UA_FILENAME_MAX];
} ua_filename;

/* "PATH: cannot ACTION: why", for a call that has just set errno. */
ua_status ua_fail_system(ua_error *error, const char *action, const char *path);

ua_status ua_filename_set(ua_filename *path, const char *text, ua_error *error);
ua_status ua_filename_join(ua_filename *path, const char *folder, const char *name,
                           ua_error *error);
bool ua_file_exists(const char *path);
bool ua_is_folder(const char *path);
/* For an output that the user has not asked to replace. */
ua_status ua_file_refuse_existing(const char *path, ua_error *error);
/* The same, for each name in a folder. The list ends with NULL. */
ua_status ua_folder_refuse_existing(const char *folder, const char *const *names, ua_error *error);
/* Refuses an input. Writing and removing do so too; this is for finding out before long work. */
ua_status ua_file_refuse_input(const char *path, ua_error *error);
/* For a file that the job reads and then rightly replaces, such as its own state on a resume. */
void ua_file_take_over(const char *path);
/* Fine if there is no such file. */
ua_status ua_file_remove(const char *path, ua_error *error);
/* With its parents; fine if it exists. Fails if files cannot be made in it. */
ua_status ua_folder_create(const char *path, ua_error *error);

/* Where large temporary files go: TMPDIR, or /var/tmp. */
const char *ua_scratch_folder(void);
/* XDG_CACHE_HOME/uaflow, or ~/.cache/uaflow. False if the user has neither. */
bool ua_cache_folder(ua_filename *folder);

/* A regular file, open for reading at any offset. A zeroed ua_input is closed. */
typedef struct {
    ua_filename path;
    FILE *stream;
    int64_t size;
    ua_watch watch;
} ua_input;

ua_status ua_input_open(ua_input *input, const char *path, ua_error *error);
/* For a file that stays open for long: takes its identity, so that a `touch` is not mistaken for a
 * change. Call it before the first read. */
ua_status ua_input_keep(ua_input *input, ua_error *error);
/* Fails if the file has changed since it was opened. For those who read it through a library. */
ua_status ua_input_check(const ua_input *input, ua_error *error);
/* Exactly `size` bytes of the file as it was opened, or an error. Leaves the position of `stream`
 * alone. */
ua_status ua_input_read(const ua_input *input, int64_t offset, int64_t size, void *bytes,
                        ua_error *error);
void ua_input_close(ua_input *input);

/* A whole file of at most `limit` bytes, with a zero byte after it. */
ua_status ua_file_read(const char *path, int64_t limit, ua_arena *arena, char **bytes,
                       int64_t *size, ua_error *error);

/* A temporary file that becomes `target` when it is committed. Write to `stream`; or have a library
 * write to `temporary`. */
typedef struct {
    ua_filename target, temporary;
    FILE *stream;
} ua_draft;

/* Takes over what a killed writer left at TARGET.partial, and refuses if a live one holds it. */
ua_status ua_draft_open(ua_draft *draft, const char *target, ua_error *error);
/* The same, but what was left stays in it. */
ua_status ua_draft_resume(ua_draft *draft, const char *target, ua_error *error);
/* Reports any failed write to `stream`, flushes to disk and renames. Discards on failure. */
ua_status ua_draft_commit(ua_draft *draft, ua_error *error);
/* For thousands of small files, where waiting for the disk would take most of the time. A power cut
 * may spoil any of them until ua_folder_sync has returned. */
ua_status ua_draft_commit_unsynced(ua_draft *draft, ua_error *error);
ua_status ua_folder_sync(const char *path, ua_error *error);
/* Safe on a zeroed or a committed draft. */
void ua_draft_discard(ua_draft *draft);

/* Makes the folder, and keeps other processes from claiming it until the lock is discarded or its
 * holder dies. */
ua_status ua_folder_claim(const char *path, ua_draft *lock, ua_error *error);

/* Files in one folder that make one result. They take their places together at the end, so a job
 * that fails leaves none to block its rerun, and no mix of old and new. Zeroed, it is closed. */
enum { UA_MAX_RESULT_FILES = 8 };
typedef struct {
    const char *folder;
    ua_draft lock;
    int count;
    struct {
        const char *name;
        ua_draft draft; /* open from its commit to the end */
    } files[UA_MAX_RESULT_FILES];
} ua_outputs;

/* Claims the folder. A thread has one such result at a time. */
ua_status ua_outputs_open(ua_outputs *outputs, const char *folder, ua_error *error);
/* Names that the job may write; the list ends with NULL. Refuses inputs, and without `overwrite`
 * any file that is there. */
ua_status ua_outputs_add(ua_outputs *outputs, const char *const *names, bool overwrite,
                         ua_error *error);
/* If the job's `status` is UA_OK, puts its files in place, and removes those of an earlier result
 * that it did not write. Else it discards them. Returns the status, or its own failure. */
ua_status ua_outputs_close(ua_outputs *outputs, ua_status status, ua_error *error);

#endif
