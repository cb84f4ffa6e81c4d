/* Surviving the host program's fork(). A child has only the thread that forked, and every lock
 * that another thread held stays locked. */
#ifndef UA_CORE_FORK_H
#define UA_CORE_FORK_H

#include "core/base.h"

/* One more in a child than in its parent. Whatever owns threads notes it when it starts them. */
unsigned ua_fork_count(void);

/* Whether this process is a fork that has run no exec, even if the library was loaded after it. */
bool ua_is_a_fork(void);

/* Until the end of the enclosing block, a fork by another thread waits. It is for calls into a
 * library that has a lock or a cache for the whole process. Such blocks may nest, and may run on
 * several threads at once, but must not wait for a thread that has yet to enter one. */
#define UA_FORKS_WAIT                                                                              \
    __attribute__((cleanup(ua_forks_resume), unused)) const bool forks_wait = ua_forks_pause()
bool ua_forks_pause(void);
void ua_forks_resume(const bool *paused);

#endif
