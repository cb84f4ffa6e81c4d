/* A step is hundreds of short jobs. OpenMP ends each with a barrier that every thread must reach,
 * so on a busy machine each job waits for the scheduler. Here the caller does any share that no
 * thread has begun, and a team that has lost its cores is merely as slow as one thread. */
#include "core/thread_pool.h"

#include <omp.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <unistd.h>

#include "core/progress.h"

enum { SPINS = 64, LINE = 128 };
#define PATIENCE 1e-3 /* seconds of waiting awake */

typedef struct {
    _Alignas(LINE) atomic_uint claimed; /* the last job whose share for this member was begun */
    atomic_int core;                    /* where it last began one */
    ua_thread_pool *team;
    pthread_t thread;
    bool started;
} member;

struct ua_thread_pool {
    _Alignas(LINE) atomic_uint jobs; /* how many were posted; the latest is described below */
    ua_work *work;                   /* NULL sends the threads home */
    const void *job;
    int64_t count;
    int size;
    bool on_openmp;
    _Alignas(LINE) atomic_uint done;
    _Alignas(LINE) atomic_int sleepers;
    pthread_mutex_t lock;
    pthread_cond_t posted;
    member members[];
};

static bool shares_a_core(const member *self)
{
    const ua_thread_pool *team = self->team;
    const int core = sched_getcpu();
    for (const member *m = team->members; m < team->members + team->size; m++)
        if (m != self && m->core == core)
            return true;
    return false;
}

/* Whether the counter reached `goal` in the time that it is worth staying awake. A thread yields
 * only to its own team: Linux lets any other program keep the core for a whole time slice. */
static bool reaches(const member *self, const atomic_uint *counter, unsigned goal)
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
            end = ua_now() + PATIENCE;
        else if (ua_now() > end)
            return false;
        if (shares_a_core(self))
            sched_yield();
    }
}

static void do_share(const ua_thread_pool *team, int index)
{
    const ua_range range = ua_share(team->count, index, team->size);
    if (range.begin < range.end)
        team->work(team->job, range, index);
}

static bool claim(member *m, unsigned job)
{
    unsigned before = job - 1;
    return atomic_compare_exchange_strong(&m->claimed, &before, job);
}

static void note_core(member *self)
{
    const int core = sched_getcpu();
    if (self->core != core)
        self->core = core;
}

static unsigned next_job(const member *self, unsigned seen)
{
    ua_thread_pool *team = self->team;
    if (!reaches(self, &team->jobs, seen + 1)) {
        pthread_mutex_lock(&team->lock);
        for (team->sleepers++; team->jobs == seen;)
            pthread_cond_wait(&team->posted, &team->lock);
        team->sleepers--;
        pthread_mutex_unlock(&team->lock);
    }
    return team->jobs;
}

static void *serve(void *context)
{
    member *self = context;
    ua_thread_pool *team = self->team;
    for (unsigned job = 0;;) {
        job = next_job(self, job);
        note_core(self);
        if (!claim(self, job))
            continue;
        if (!team->work)
            return NULL;
        do_share(team, (int)(self - team->members));
        team->done++;
    }
}

static unsigned post(ua_thread_pool *team)
{
    team->done = 0;
    const unsigned job = ++team->jobs;
    if (team->sleepers > 0) {
        pthread_mutex_lock(&team->lock);
        pthread_cond_broadcast(&team->posted);
        pthread_mutex_unlock(&team->lock);
    }
    return job;
}

ua_thread_pool *ua_thread_pool_create(int size)
{
    ua_thread_pool *team = aligned_alloc(LINE, sizeof *team + (size_t)size * sizeof(member));
    if (!team)
        return NULL;
    /* If OpenMP was told to bind its threads, it has bound this one, and ours would inherit that.
     */
    *team = (ua_thread_pool){.size = size,
                             .on_openmp = omp_get_proc_bind() != omp_proc_bind_false,
                             .lock = PTHREAD_MUTEX_INITIALIZER,
                             .posted = PTHREAD_COND_INITIALIZER};
    for (member *m = team->members; m < team->members + size; m++) {
        *m = (member){.core = -1, .team = team};
        m->started = m > team->members && !team->on_openmp &&
                     pthread_create(&m->thread, NULL, serve, m) == 0;
    }
    return team;
}

void ua_thread_pool_share_openmp(ua_thread_pool *team)
{
    if (team->on_openmp)
        return;
    team->on_openmp = true;
    team->work = NULL;
    post(team);
    for (member *m = team->members; m < team->members + team->size; m++)
        if (m->started)
            pthread_join(m->thread, NULL);
}

void ua_thread_pool_destroy(ua_thread_pool *team)
{
    if (team)
        ua_thread_pool_share_openmp(team); /* which ends our own threads */
    free(team);
}

void ua_thread_pool_run(ua_thread_pool *team, int64_t count, ua_work *work, const void *job)
{
    team->work = work;
    team->job = job;
    team->count = count;
    if (team->on_openmp) {
#pragma omp parallel for num_threads(team->size) schedule(static, 1)
        for (int index = 0; index < team->size; index++)
            do_share(team, index);
        return;
    }
    note_core(team->members);
    const unsigned number = post(team);
    unsigned others = (unsigned)team->size;
    for (int index = 0; index < team->size; index++)
        if (claim(&team->members[index], number)) {
            do_share(team, index);
            others--;
        }
    if (!reaches(team->members, &team->done, others))
        while (team->done < others)
            usleep(1);
}
