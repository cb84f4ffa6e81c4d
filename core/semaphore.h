/* POSIX semaphores, in a program that may get signals. */
#ifndef UA_CORE_SEMAPHORE_H
#define UA_CORE_SEMAPHORE_H

#include <semaphore.h>

static inline void ua_semaphore_wait(sem_t *semaphore)
{
    while (sem_wait(semaphore) != 0) /* a signal came */
        continue;
}

#endif
