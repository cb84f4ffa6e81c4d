/* A thread pool that runs one job at a time. Each worker does a fixed share of it.
 * In a forked child, a pool starts its threads again. */
#ifndef UA_CORE_THREAD_POOL_H
#define UA_CORE_THREAD_POOL_H

#include "core/threads.h"

typedef struct ua_thread_pool ua_thread_pool;

/* `size` counts the calling thread too. NULL if memory runs out. */
ua_thread_pool *ua_thread_pool_create(int size);
void ua_thread_pool_destroy(ua_thread_pool *pool);

/* From now on the work runs on OpenMP's threads: two pools that both wait by spinning would take
 * the cores from each other. */
void ua_thread_pool_share_openmp(ua_thread_pool *pool);

/* Calls task(context) on a thread that can start OpenMP's, and waits for it. That is the caller's
 * own, except in a forked child. False if no thread could be made. */
typedef void ua_task(void *context);
bool ua_thread_pool_lead_openmp(ua_thread_pool *pool, ua_task *task, void *context);

/* Calls work(job, range, worker) once for each worker whose share of 0 .. count - 1 is not empty,
 * and returns when all are done. The shares are the same whichever threads end up doing them. */
typedef void ua_work(const void *job, ua_range range, int worker);
void ua_thread_pool_run(ua_thread_pool *pool, int64_t count, ua_work *work, const void *job);

#endif
