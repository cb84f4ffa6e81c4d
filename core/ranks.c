#include "core/ranks.h"

#include <limits.h>
#include <math.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "core/progress.h"
#include "core/text.h"

/* The first of these variables that holds a number; else -1. */
static int64_t number_in(const char *const *variables)
{
    int64_t number;
    for (; *variables; variables++) {
        const char *value = getenv(*variables);
        if (value && ua_parse_int(value, &number))
            return number;
    }
    return -1;
}

ua_status ua_ranks_barrier(const ua_ranks *ranks, ua_error *error)
{
    int64_t nothing = 0;
    return ua_ranks_max(ranks, &nothing, 1, error);
}

ua_status ua_ranks_agree(const ua_ranks *ranks, uint32_t digest, const char *what, ua_error *error)
{
    int64_t extremes[2] = {digest, -(int64_t)digest};
    UA_TRY(ua_ranks_max(ranks, extremes, 2, error));
    if (extremes[0] != -extremes[1])
        return ua_fail(error, UA_ERROR_INPUT, "the ranks do not all have the same %s", what);
    return UA_OK;
}

enum { ROLL_CALL_TAG = 1 };
#define ROLL_CALL_SECONDS 2.0
/* A wait spins so long, and then sleeps between its polls. MPI moves a large message a fragment at
 * each poll, so sleeping through one would make it many times slower. */
#define SPINNING_SECONDS 2e-4
#define SPINNING_SECONDS_A_BYTE 2e-8
/* A longer gap means that the job was suspended, and does not count as waiting. */
#define LONGEST_POLL_SECONDS 0.5

static ua_status count_sharers(ua_ranks *ranks, ua_mpi_handle machine, ua_error *error)
{
    const ua_mpi *mpi = ranks->mpi;
    int count;
    UA_TRY(UA_MPI(MPI_Comm_rank, machine, &ranks->local_rank));
    UA_TRY(UA_MPI(MPI_Comm_size, machine, &count));
    cpu_set_t own, other;
    CPU_ZERO(&own);
    (void)sched_getaffinity(0, sizeof own, &own); /* on failure, cores count as shared */
    ranks->sharing_cores = 0;
    for (int rank = 0; rank < count; rank++) {
        other = own;
        UA_TRY(UA_MPI(MPI_Bcast, &other, sizeof other, mpi->byte, rank, machine));
        ranks->sharing_cores += CPU_EQUAL(&own, &other);
    }
    return UA_OK;
}

ua_status ua_ranks_start(ua_ranks *ranks, double timeout, ua_error *error)
{
    *ranks = UA_ONE_RANK;
    ranks->timeout = timeout;
    /* Some launchers tell a process its rank, but not how many they started. */
    const int64_t expected = number_in((const char *[]){
        "OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS", NULL});
    const int64_t given_rank = number_in((const char *[]){"PMIX_RANK", "PMI_RANK", "PMI_ID", NULL});
    if (expected >= 0 ? expected <= 1 : given_rank < 0)
        return UA_OK;
    ua_error cause = {0};
    if (ua_mpi_load(&ranks->mpi, &cause) != UA_OK)
        return ua_fail(error, UA_ERROR_DEVICE,
                       "a launcher started several ranks, but its MPI cannot be loaded: %s\n"
                       "Put its libmpi on LD_LIBRARY_PATH, or name that file in UAFLOW_MPI.",
                       cause.message);
    const ua_mpi *mpi = ranks->mpi;
    int level;
    UA_TRY(UA_MPI(MPI_Init_thread, NULL, NULL, mpi->thread_funneled, &level));
    ranks->launched = true;
    UA_TRY(UA_MPI(MPI_Comm_set_errhandler, mpi->world, mpi->errors_return));
    UA_TRY(UA_MPI(MPI_Comm_rank, mpi->world, &ranks->rank));
    UA_TRY(UA_MPI(MPI_Comm_size, mpi->world, &ranks->count));
    if (expected >= 0 ? ranks->count != expected : ranks->count <= given_rank)
        return ua_fail(error, UA_ERROR_DEVICE,
                       "the launcher started %s%d processes, but MPI joined %d: use the mpirun of "
                       "%s or srun --mpi=pmix, or name the launcher's libmpi in UAFLOW_MPI",
                       expected >= 0 ? "" : "at least ",
                       (int)(expected >= 0 ? expected : given_rank + 1), ranks->count,
                       mpi->version);
    ua_mpi_handle machine = 0;
    UA_TRY(UA_MPI(MPI_Comm_split_type, mpi->world, mpi->type_shared, ranks->rank, mpi->info_null,
                  &machine));
    UA_TRY(count_sharers(ranks, machine, error));
    return UA_MPI(MPI_Comm_free, &machine);
}

void ua_ranks_finish(const ua_ranks *ranks, int abort_status)
{
    const ua_mpi *mpi = ranks->mpi;
    if (ranks->launched && abort_status != 0)
        mpi->MPI_Abort(mpi->world, abort_status);
    else if (ranks->launched)
        mpi->MPI_Finalize();
}

void ua_ranks_describe(char *text, size_t size)
{
#ifdef UA_WITH_MPI
    const ua_mpi *mpi;
    ua_error cause = {0};
    if (ua_mpi_load(&mpi, &cause) == UA_OK)
        snprintf(text, size, "%s", mpi->version);
    else
        snprintf(text, size, "built in, but no library can be loaded here");
#else
    snprintf(text, size, "not built in");
#endif
}

/* Not sched_yield: on a busy machine that gives away a whole time slice at each poll. */
static void nap(void)
{
    nanosleep(&(struct timespec){.tv_nsec = 50000}, NULL);
}

/* The first rank to time out sends to all the others, and each that is waiting does the same. Those
 * not heard from are the ones that hold the job up. */
static ua_status roll_call(const ua_ranks *ranks, ua_error *error)
{
    const ua_mpi *mpi = ranks->mpi;
    for (int rank = 0; rank < ranks->count; rank++) {
        ua_mpi_handle request;
        UA_TRY(UA_MPI(MPI_Isend, NULL, 0, mpi->byte, rank, ROLL_CALL_TAG, mpi->world, &request));
        UA_TRY(UA_MPI(MPI_Request_free, &request));
    }
    char silent[128] = "";
    const double start = ua_now();
    for (int rank = 0; rank < ranks->count; rank++) {
        int heard = 0;
        do { /* twice, since a probe may fetch a message without yet seeing it */
            for (int i = 0; i < 2; i++)
                UA_TRY(UA_MPI(MPI_Iprobe, rank, ROLL_CALL_TAG, mpi->world, &heard,
                              mpi->status_ignore));
            nap();
        } while (!heard && ua_now() - start < ROLL_CALL_SECONDS);
        const size_t used = strlen(silent);
        if (!heard && used + 16 < sizeof silent)
            snprintf(silent + used, sizeof silent - used, "%s%d", used ? ", " : "", rank);
    }
    if (*silent)
        return ua_fail(error, UA_ERROR_DEVICE,
                       "rank %s stalled or died: no answer within the --timeout of %s s", silent,
                       ua_real_text(ranks->timeout).text);
    return ua_fail(error, UA_ERROR_DEVICE,
                   "a transfer between the ranks stalled for the --timeout of %s s, though all of "
                   "them answer",
                   ua_real_text(ranks->timeout).text);
}

static ua_status wait_for(const ua_ranks *ranks, ua_poll *poll, void *context, int64_t bytes,
                          ua_error *error)
{
    const ua_mpi *mpi = ranks->mpi;
    for (double waited = 0, before = ua_now();;) {
        bool done = false;
        UA_TRY(poll(context, &done, error));
        if (done)
            return UA_OK;
        const double now = ua_now();
        waited += fmin(now - before, LONGEST_POLL_SECONDS);
        before = now;
        int called = 0;
        if (ranks->launched)
            UA_TRY(UA_MPI(MPI_Iprobe, mpi->any_source, ROLL_CALL_TAG, mpi->world, &called,
                          mpi->status_ignore));
        if (ranks->launched && (called || waited > ranks->timeout))
            return roll_call(ranks, error);
        if (waited > SPINNING_SECONDS + SPINNING_SECONDS_A_BYTE * (double)bytes)
            nap();
    }
}

ua_status ua_ranks_wait(const ua_ranks *ranks, ua_poll *poll, void *context, ua_error *error)
{
    return wait_for(ranks, poll, context, 0, error);
}

typedef struct {
    const ua_mpi *mpi;
    ua_mpi_handle *next, *end; /* the requests that are not known to be complete */
} transfers;

static ua_status poll_transfers(void *context, bool *done, ua_error *error)
{
    transfers *all = context;
    const ua_mpi *mpi = all->mpi;
    for (int complete = 1; complete && all->next < all->end; all->next += complete)
        UA_TRY(UA_MPI(MPI_Test, all->next, &complete, mpi->status_ignore));
    *done = all->next == all->end;
    return UA_OK;
}

ua_status ua_mpi_wait(const ua_ranks *ranks, ua_mpi_handle *requests, int count, int64_t bytes,
                      ua_error *error)
{
    return wait_for(ranks, poll_transfers, &(transfers){ranks->mpi, requests, requests + count},
                    bytes, error);
}

ua_status ua_ranks_max(const ua_ranks *ranks, int64_t *values, int count, ua_error *error)
{
    const ua_mpi *mpi = ranks->mpi;
    ua_mpi_handle request;
    if (!ranks->launched)
        return UA_OK;
    UA_TRY(UA_MPI(MPI_Iallreduce, mpi->in_place, values, count, mpi->i64, mpi->max, mpi->world,
                  &request));
    return ua_mpi_wait(ranks, &request, 1, count * (int64_t)sizeof *values, error);
}

ua_status ua_ranks_broadcast(const ua_ranks *ranks, void *data, int bytes, ua_error *error)
{
    const ua_mpi *mpi = ranks->mpi;
    ua_mpi_handle request;
    if (!ranks->launched)
        return UA_OK;
    UA_TRY(UA_MPI(MPI_Ibcast, data, bytes, mpi->byte, 0, mpi->world, &request));
    return ua_mpi_wait(ranks, &request, 1, bytes, error);
}

ua_status ua_ranks_gather(const ua_ranks *ranks, void *data, int64_t bytes, ua_error *error)
{
    const ua_mpi *mpi = ranks->mpi;
    ua_mpi_handle request;
    if (!ranks->launched)
        return UA_OK;
    if (bytes > INT_MAX)
        return ua_fail(error, UA_ERROR_INPUT, "%s is too much to send at once: lower the batch",
                       ua_bytes_text(bytes).text);
    UA_TRY(UA_MPI(MPI_Igather, ranks->rank == 0 ? mpi->in_place : data, (int)bytes, mpi->byte,
                  ranks->rank == 0 ? data : NULL, (int)bytes, mpi->byte, 0, mpi->world, &request));
    return ua_mpi_wait(ranks, &request, 1, bytes, error);
}
