/* A step is hundreds of short jobs. OpenMP ends each with a barrier that every thread must reach,
 * so on a busy machine each job waits for the scheduler. Here the caller does any share that no
 * thread has begun, and a pool that has lost its cores is merely as slow as one thread. */
#include "core/thread_pool.h"

#include <omp.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <unistd.h>

#include "core/fork.h"
#include "core/progress.h"
#include "core/semaphore.h"

enum { SPINS = 64, CACHE_LINE = 128 };
#define SPIN_SECONDS 1e-3 /* before a waiting thread sleeps */

typedef struct {
    _Alignas(CACHE_LINE)
        atomic_uint claimed; /* the last job whose share for this worker was begun */
    atomic_int core;         /* where it last began one */
    ua_thread_pool *pool;
    pthread_t thread;
    bool started;
} worker;

/* GNU OpenMP keeps a team for each thread that has started one, and after a fork waits forever for
 * the team of the thread that forked. A new thread has none, so in a child it takes that one's
 * place. */
typedef struct {
    ua_task *task; /* NULL ends the thread */
    void *context;
    sem_t posted, done;
    pthread_t thread;
    bool started;
} leader;

struct ua_thread_pool {
    _Alignas(CACHE_LINE) atomic_uint jobs; /* how many were posted; the latest is described below */
    ua_work *work;                         /* NULL ends the threads */
    const void *job;
    int64_t count;
    int size;
    bool on_openmp;
    unsigned forks; /* ua_fork_count() when its threads were started */
    bool in_a_fork;
    leader leader;
    _Alignas(CACHE_LINE) atomic_uint done;
    _Alignas(CACHE_LINE) atomic_int sleepers;
    pthread_mutex_t lock;
    pthread_cond_t posted;
    worker workers[];
};

static bool shares_a_core(const worker *self)
{
    const ua_thread_pool *pool = self->pool;
    const int core = sched_getcpu();
    for (const worker *m = pool->workers; m < pool->workers + pool->size; m++)
        if (m != self && m->core == core)
            return true;
    return false;
}

/* Whether the counter reached `goal` in the time that it is worth staying awake. A thread yields
 * only to others of its pool: Linux lets any other program keep the core for a whole time slice. */
static bool reaches(const worker *self, const atomic_uint *counter, unsigned goal)
{
    for (double end = 0;;) {
        for (int spin = 0; spin < SPINS; spin++) {
            if ((int)(*counter - goal) >= 0)
                return true;
#ifdef __x86_64__
            __builtin_ia32_pause();
#endif
        }
        if (end == 0)
            end = ua_now() + SPIN_SECONDS;
        else if (ua_now() > end)
            return false;
        if (shares_a_core(self))
            sched_yield();
    }
}

static void do_share(const ua_thread_pool *pool, int index)
{
    const ua_range range = ua_share(pool->count, index, pool->size);
    if (range.begin < range.end)
        pool->work(pool->job, range, index);
}

static bool claim(worker *m, unsigned job)
{
    unsigned before = job - 1;
    return atomic_compare_exchange_strong(&m->claimed, &before, job);
}

static void note_core(worker *self)
{
    const int core = sched_getcpu();
    if (self->core != core)
        self->core = core;
}

static unsigned next_job(const worker *self, unsigned seen)
{
    ua_thread_pool *pool = self->pool;
    if (!reaches(self, &pool->jobs, seen + 1)) {
        pthread_mutex_lock(&pool->lock);
        for (pool->sleepers++; pool->jobs == seen;)
            pthread_cond_wait(&pool->posted, &pool->lock);
        pool->sleepers--;
        pthread_mutex_unlock(&pool->lock);
    }
    return pool->jobs;
}

static void *serve(void *context)
{
    worker *self = context;
    ua_thread_pool *pool = self->pool;
    for (unsigned job = 0;;) {
        job = next_job(self, job);
        note_core(self);
        if (!claim(self, job))
            continue;
        if (!pool->work)
            return NULL;
        do_share(pool, (int)(self - pool->workers));
        pool->done++;
    }
}

static unsigned post(ua_thread_pool *pool)
{
    pool->done = 0;
    const unsigned job = ++pool->jobs;
    if (pool->sleepers > 0) {
        pthread_mutex_lock(&pool->lock);
        pthread_cond_broadcast(&pool->posted);
        pthread_mutex_unlock(&pool->lock);
    }
    return job;
}

/* Forgets any threads that it had, and the state of their locks. */
static void start(ua_thread_pool *pool, int size, bool on_openmp)
{
    *pool = (ua_thread_pool){.size = size,
                             .on_openmp = on_openmp,
                             .forks = ua_fork_count(),
                             .in_a_fork = ua_is_a_fork(),
                             .lock = PTHREAD_MUTEX_INITIALIZER,
                             .posted = PTHREAD_COND_INITIALIZER};
    for (worker *m = pool->workers; m < pool->workers + size; m++) {
        *m = (worker){.core = -1, .pool = pool};
        m->started =
            m > pool->workers && !on_openmp && pthread_create(&m->thread, NULL, serve, m) == 0;
    }
}

static void restart_after_a_fork(ua_thread_pool *pool)
{
    if (pool->forks != ua_fork_count())
        start(pool, pool->size, pool->on_openmp);
}

ua_thread_pool *ua_thread_pool_create(int size)
{
    ua_thread_pool *pool = aligned_alloc(CACHE_LINE, sizeof *pool + (size_t)size * sizeof(worker));
    /* If OpenMP was told to bind its threads, it has bound this one, and ours would inherit that.
     */
    if (pool)
        start(pool, size, omp_get_proc_bind() != omp_proc_bind_false);
    return pool;
}

void ua_thread_pool_share_openmp(ua_thread_pool *pool)
{
    const bool has_threads = !pool->on_openmp && pool->forks == ua_fork_count();
    pool->on_openmp = true;
    if (!has_threads)
        return;
    pool->work = NULL;
    post(pool);
    for (worker *m = pool->workers; m < pool->workers + pool->size; m++)
        if (m->started)
            pthread_join(m->thread, NULL);
}

static void *lead(void *context)
{
    leader *self = context;
    for (ua_semaphore_wait(&self->posted); self->task; ua_semaphore_wait(&self->posted)) {
        self->task(self->context);
        sem_post(&self->done);
    }
    return NULL;
}

bool ua_thread_pool_lead_openmp(ua_thread_pool *pool, ua_task *task, void *context)
{
    restart_after_a_fork(pool);
    if (!pool->in_a_fork || pool->size == 1) { /* a team of one waits for nobody */
        task(context);
        return true;
    }
    leader *l = &pool->leader;
    if (!l->started)
        l->started = sem_init(&l->posted, 0, 0) == 0 && sem_init(&l->done, 0, 0) == 0 &&
                     pthread_create(&l->thread, NULL, lead, l) == 0;
    if (!l->started)
        return false;
    l->task = task;
    l->context = context;
    sem_post(&l->posted);
    ua_semaphore_wait(&l->done);
    return true;
}

void ua_thread_pool_destroy(ua_thread_pool *pool)
{
    if (!pool)
        return;
    ua_thread_pool_share_openmp(pool); /* which ends our own threads */
    if (pool->leader.started && pool->forks == ua_fork_count()) {
        pool->leader.task = NULL;
        sem_post(&pool->leader.posted);
        pthread_join(pool->leader.thread, NULL);
    }
    free(pool);
}

static void do_shares_on_openmp(void *context)
{
    const ua_thread_pool *pool = context;
#pragma omp parallel for num_threads(pool->size) schedule(static, 1)
    for (int index = 0; index < pool->size; index++)
        do_share(pool, index);
}

void ua_thread_pool_run(ua_thread_pool *pool, int64_t count, ua_work *work, const void *job)
{
    restart_after_a_fork(pool);
    pool->work = work;
    pool->job = job;
    pool->count = count;
    if (pool->on_openmp) {
        if (!ua_thread_pool_lead_openmp(pool, do_shares_on_openmp, pool))
            for (int index = 0; index < pool->size; index++)
                do_share(pool, index);
        return;
    }
    note_core(pool->workers);
    const unsigned number = post(pool);
    unsigned others = (unsigned)pool->size;
    for (int index = 0; index < pool->size; index++)
        if (claim(&pool->workers[index], number)) {
            do_share(pool, index);
            others--;
        }
    if (!reaches(pool->workers, &pool->done, others))
        while (pool->done < others)
            usleep(1);
}
