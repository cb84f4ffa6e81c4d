/* Which files a job has read, so that none of them is replaced or removed (file.h). A file is known
 * by its inode, so other names and links do not hide it. */
#ifndef UA_CORE_JOB_FILES_H
#define UA_CORE_JOB_FILES_H

#include <sys/stat.h>

#include "core/warnings.h"

typedef struct ua_job_files {
    struct ua_job_files *outer;
    void *known;
    ua_warnings warnings; /* of an input that may have changed */
} ua_job_files;

/* A job is a command, or one call of the C API. It belongs to the calling thread, and hides any job
 * that it runs within. Outside a job nothing is recorded. */
void ua_job_files_begin(ua_job_files *files, ua_warnings warnings);
void ua_job_files_end(ua_job_files *files);

/* A file that the job wrote, or took over, is its own from then on, even if it reads it back. */
typedef enum { UA_FILE_UNKNOWN, UA_FILE_INPUT, UA_FILE_OWN } ua_file_role;
void ua_job_files_note(const struct stat *file, ua_file_role role);
ua_file_role ua_job_files_role(const struct stat *file);
ua_warnings ua_job_files_warnings(void);

#endif
