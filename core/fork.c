#include "core/fork.h"

#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* A fork goes first, or threads that take turns in their blocks could keep it waiting. */
#define UNLOCKED PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP

/* These describe the process, so they are global. */
static unsigned fork_count;
static pthread_rwlock_t no_fork = UNLOCKED;
static _Thread_local int depth; /* of this thread's UA_FORKS_WAIT blocks */

/* A library may fork within a block, to run a program. That fork cannot wait. */
static void before_fork(void)
{
    if (depth == 0)
        pthread_rwlock_wrlock(&no_fork);
}

static void in_parent(void)
{
    if (depth == 0)
        pthread_rwlock_unlock(&no_fork);
}

static void in_child(void)
{
    fork_count++;
    no_fork = (pthread_rwlock_t)UNLOCKED;
    if (depth > 0)
        pthread_rwlock_rdlock(&no_fork);
}

__attribute__((constructor)) static void watch_forks(void)
{
    pthread_atfork(before_fork, in_parent, in_child);
}

unsigned ua_fork_count(void)
{
    return fork_count;
}

/* The ninth field of /proc/self/stat holds the kernel's flags. The second is a name in brackets. */
bool ua_is_a_fork(void)
{
    enum { FLAGS_FIELD = 9, PF_FORKNOEXEC = 0x40 };
    char line[256];
    FILE *file = fork_count == 0 ? fopen("/proc/self/stat", "re") : NULL;
    if (!file)
        return fork_count > 0;
    line[fread(line, 1, sizeof line - 1, file)] = '\0';
    fclose(file);
    const char *at = strrchr(line, ')');
    for (int field = 2; at && field < FLAGS_FIELD; field++)
        at = strchr(at + 1, ' ');
    return at && (strtoul(at, NULL, 10) & PF_FORKNOEXEC) != 0;
}

bool ua_forks_pause(void)
{
    if (depth++ == 0)
        pthread_rwlock_rdlock(&no_fork);
    return true;
}

void ua_forks_resume(const bool *paused)
{
    if (*paused && --depth == 0)
        pthread_rwlock_unlock(&no_fork);
}
