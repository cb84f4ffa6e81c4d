/* A thread pool that runs one job at a time. Each worker does a fixed share of it. */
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

/* Calls work(job, range, worker) once for each worker whose share of 0 .. count - 1 is not empty,
 * and returns when all are done. The shares are the same whichever threads end up doing them. */
typedef void ua_work(const void *job, ua_range range, int worker);
void ua_thread_pool_run(ua_thread_pool *pool, int64_t count, ua_work *work, const void *job);

#endif
