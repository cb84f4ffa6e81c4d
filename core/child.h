/* Waiting for a child process that may hang, and ending it. */
#ifndef UA_CORE_CHILD_H
#define UA_CORE_CHILD_H

#include <signal.h>

#include "core/base.h"

/* As fork(), but what is buffered is written once, and the child dies with its parent. */
pid_t ua_child_fork(void);

/* Whether the child ends before `gives_up` says so. It stays a zombie, so that its number names it
 * and its process group, and no other. `end` is zeroed if SIGCHLD is ignored. */
typedef bool ua_child_deadline(void *context);
bool ua_child_ends(pid_t child, ua_child_deadline *gives_up, void *context, siginfo_t *end);

/* Kills it, with the process group that it may lead, and reaps it. One that is stuck in a driver
 * may never die, and is left behind. */
void ua_child_finish(pid_t child);

#endif
