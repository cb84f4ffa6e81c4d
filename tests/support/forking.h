/* Checks that run in a forked child of the test. */
#ifndef UA_TESTS_SUPPORT_FORKING_H
#define UA_TESTS_SUPPORT_FORKING_H

#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tests/support/testing.h"

/* For a child, in which a failed `require` would go on to the next test. */
#define child_requires(condition)                                                                  \
    ((condition) ? (void)0                                                                         \
                 : (fprintf(stderr, "%s:%d: %s\n", __FILE__, __LINE__, #condition), _exit(1)))

/* As fork(), but a child that hangs is ended. */
static inline pid_t fork_with_alarm(void)
{
    enum { HUNG_SECONDS = 60 };
    fflush(NULL);
    const pid_t child = fork();
    if (child == 0)
        alarm(HUNG_SECONDS);
    return child;
}

static inline bool child_succeeded(pid_t child)
{
    int status = 1;
    return child > 0 && waitpid(child, &status, 0) == child && status == 0;
}

static inline bool passes_in_a_child(void (*check)(void))
{
    const pid_t child = fork_with_alarm();
    if (child == 0) {
        check();
        _exit(0);
    }
    return child_succeeded(child);
}

#endif
