/* Work in a process of its own, with a time limit, so that a crash or a hang ends nothing else. */
#ifndef UA_CLI_CHILD_H
#define UA_CLI_CHILD_H

#include <signal.h>

#include "core/error.h"

typedef struct {
    enum { CLI_CHILD_DONE, CLI_CHILD_FAILED, CLI_CHILD_CRASHED, CLI_CHILD_KILLED } ending;
    int number; /* the exit status if it failed, the signal if it crashed */
    double seconds;
    /* Its standard output and error, without control characters. Of more, the start and the end. */
    char output[1 << 16];
} cli_child;

/* The message of a failure joins the output. */
typedef ua_status cli_child_work(const void *context, ua_error *error);
/* Work that runs a program. Its context is the words of the command, which end with NULL. */
cli_child_work cli_execute;

/* The child and its own children are killed after `seconds`, or once *stop is set. This fails only
 * if it cannot be started. It forks, so the caller must not have opened a device. */
ua_status cli_run_child(cli_child_work *work, const void *context, double seconds,
                        const volatile sig_atomic_t *stop, cli_child *child, ua_error *error);

#endif
