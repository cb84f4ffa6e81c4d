#include "core/job_files.h"

#include <search.h>
#include <stdlib.h>

typedef struct {
    dev_t device;
    ino_t inode;
    ua_file_role role;
} known_file;

/* Not an argument, since every reader and writer of a format would have to pass it on. */
static _Thread_local ua_job_files *current;

void ua_job_files_begin(ua_job_files *files, ua_warnings warnings)
{
    *files = (ua_job_files){.outer = current, .warnings = warnings};
    current = files;
}

void ua_job_files_end(ua_job_files *files)
{
    tdestroy(files->known, free);
    current = files->outer;
    *files = (ua_job_files){0};
}

static int compare(const void *first, const void *second)
{
    const known_file *a = first, *b = second;
    return a->inode != b->inode ? (a->inode > b->inode) - (a->inode < b->inode)
                                : (a->device > b->device) - (a->device < b->device);
}

static known_file *find(const struct stat *file)
{
    const known_file wanted = {.device = file->st_dev, .inode = file->st_ino};
    known_file *const *found = current ? tfind(&wanted, &current->known, compare) : NULL;
    return found ? *found : NULL;
}

void ua_job_files_note(const struct stat *file, ua_file_role role)
{
    known_file *known = find(file);
    if (known && role == UA_FILE_OWN)
        known->role = role;
    /* A nameless file cannot be replaced, and its inode may soon be an output's. */
    if (known || !current || file->st_nlink == 0 || !(known = malloc(sizeof *known)))
        return;
    *known = (known_file){file->st_dev, file->st_ino, role};
    if (!tsearch(known, &current->known, compare))
        free(known);
}

ua_file_role ua_job_files_role(const struct stat *file)
{
    const known_file *known = find(file);
    return known ? known->role : UA_FILE_UNKNOWN;
}

ua_warnings ua_job_files_warnings(void)
{
    return current ? current->warnings : (ua_warnings){0};
}
