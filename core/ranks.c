#ifdef UA_WITH_MPI
#include <mpi.h>
#endif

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

/* How many processes a launcher says that it started; 0 without one. */
static int64_t launched_count(void)
{
    static const char *const variables[] = {"OMPI_COMM_WORLD_SIZE", "PMI_SIZE",
                                            "SLURM_STEP_NUM_TASKS"};
    int64_t count;
    for (int i = 0; i < UA_COUNT(variables); i++) {
        const char *value = getenv(variables[i]);
        if (value && ua_parse_int(value, &count))
            return count;
    }
    return 0;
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

#ifdef UA_WITH_MPI

enum { ROLL_CALL_TAG = 1 };
#define ROLL_CALL_SECONDS 2.0
/* A wait spins so long, and then sleeps between its polls. MPI moves a large message a fragment at
 * each poll, so sleeping through one would make it many times slower. */
#define SPINNING_SECONDS 2e-4
#define SPINNING_SECONDS_A_BYTE 2e-8
/* A longer gap means that the job was suspended, and does not count as waiting. */
#define LONGEST_POLL_SECONDS 0.5

ua_status ua_mpi_check(int code, const char *call, ua_error *error)
{
    if (code == MPI_SUCCESS)
        return UA_OK;
    char text[MPI_MAX_ERROR_STRING] = "";
    int length;
    MPI_Error_string(code, text, &length);
    return ua_fail(error, UA_ERROR_DEVICE, "%s failed: %s", call, text);
}

static ua_status count_sharers(ua_ranks *ranks, MPI_Comm machine, ua_error *error)
{
    int count;
    UA_TRY(UA_MPI(MPI_Comm_rank, machine, &ranks->local_rank));
    UA_TRY(UA_MPI(MPI_Comm_size, machine, &count));
    cpu_set_t own, other;
    CPU_ZERO(&own);
    (void)sched_getaffinity(0, sizeof own, &own); /* on failure, cores count as shared */
    ranks->sharing_cores = 0;
    for (int rank = 0; rank < count; rank++) {
        other = own;
        UA_TRY(UA_MPI(MPI_Bcast, &other, sizeof other, MPI_BYTE, rank, machine));
        ranks->sharing_cores += CPU_EQUAL(&own, &other);
    }
    return UA_OK;
}

ua_status ua_ranks_start(ua_ranks *ranks, double timeout, ua_error *error)
{
    *ranks = UA_ONE_RANK;
    ranks->timeout = timeout;
    const int64_t expected = launched_count();
    if (expected <= 1)
        return UA_OK;
    int level;
    UA_TRY(UA_MPI(MPI_Init_thread, NULL, NULL, MPI_THREAD_FUNNELED, &level));
    ranks->launched = true;
    UA_TRY(UA_MPI(MPI_Comm_set_errhandler, MPI_COMM_WORLD, MPI_ERRORS_RETURN));
    UA_TRY(UA_MPI(MPI_Comm_rank, MPI_COMM_WORLD, &ranks->rank));
    UA_TRY(UA_MPI(MPI_Comm_size, MPI_COMM_WORLD, &ranks->count));
    if (ranks->count != expected)
        return ua_fail(error, UA_ERROR_DEVICE,
                       "the launcher started %d processes, but MPI joined %d: use the mpirun of "
                       "the MPI that `uaflow --version` names, or srun --mpi=pmix",
                       (int)expected, ranks->count);
    MPI_Comm machine;
    UA_TRY(UA_MPI(MPI_Comm_split_type, MPI_COMM_WORLD, MPI_COMM_TYPE_SHARED, ranks->rank,
                  MPI_INFO_NULL, &machine));
    UA_TRY(count_sharers(ranks, machine, error));
    return UA_MPI(MPI_Comm_free, &machine);
}

void ua_ranks_finish(const ua_ranks *ranks, int abort_status)
{
    if (ranks->launched && abort_status != 0)
        MPI_Abort(MPI_COMM_WORLD, abort_status);
    else if (ranks->launched)
        MPI_Finalize();
}

void ua_ranks_describe(char *text, size_t size)
{
    char version[MPI_MAX_LIBRARY_VERSION_STRING] = "";
    int length;
    MPI_Get_library_version(version, &length);
    snprintf(text, size, "%.*s", (int)strcspn(version, ",\n"), version);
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
    for (int rank = 0; rank < ranks->count; rank++) {
        MPI_Request request;
        UA_TRY(UA_MPI(MPI_Isend, NULL, 0, MPI_BYTE, rank, ROLL_CALL_TAG, MPI_COMM_WORLD, &request));
        UA_TRY(UA_MPI(MPI_Request_free, &request));
    }
    char silent[128] = "";
    const double start = ua_now();
    for (int rank = 0; rank < ranks->count; rank++) {
        int heard = 0;
        do { /* twice, since a probe may fetch a message without yet seeing it */
            for (int i = 0; i < 2; i++)
                UA_TRY(UA_MPI(MPI_Iprobe, rank, ROLL_CALL_TAG, MPI_COMM_WORLD, &heard,
                              MPI_STATUS_IGNORE));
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
            UA_TRY(UA_MPI(MPI_Iprobe, MPI_ANY_SOURCE, ROLL_CALL_TAG, MPI_COMM_WORLD, &called,
                          MPI_STATUS_IGNORE));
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
    MPI_Request *requests;
    int count;
} transfers;

static ua_status poll_transfers(void *context, bool *done, ua_error *error)
{
    const transfers *all = context;
    int flag = 0;
    UA_TRY(UA_MPI(MPI_Testall, all->count, all->requests, &flag, MPI_STATUSES_IGNORE));
    *done = flag;
    return UA_OK;
}

ua_status ua_mpi_wait(const ua_ranks *ranks, MPI_Request *requests, int count, int64_t bytes,
                      ua_error *error)
{
    return wait_for(ranks, poll_transfers, &(transfers){requests, count}, bytes, error);
}

ua_status ua_ranks_max(const ua_ranks *ranks, int64_t *values, int count, ua_error *error)
{
    MPI_Request request;
    if (!ranks->launched)
        return UA_OK;
    UA_TRY(UA_MPI(MPI_Iallreduce, MPI_IN_PLACE, values, count, MPI_INT64_T, MPI_MAX, MPI_COMM_WORLD,
                  &request));
    return ua_mpi_wait(ranks, &request, 1, count * (int64_t)sizeof *values, error);
}

ua_status ua_ranks_broadcast(const ua_ranks *ranks, void *data, int bytes, ua_error *error)
{
    MPI_Request request;
    if (!ranks->launched)
        return UA_OK;
    UA_TRY(UA_MPI(MPI_Ibcast, data, bytes, MPI_BYTE, 0, MPI_COMM_WORLD, &request));
    return ua_mpi_wait(ranks, &request, 1, bytes, error);
}

ua_status ua_ranks_gather(const ua_ranks *ranks, void *data, int64_t bytes, ua_error *error)
{
    MPI_Request request;
    if (!ranks->launched)
        return UA_OK;
    if (bytes > INT_MAX)
        return ua_fail(error, UA_ERROR_INPUT, "%s is too much to send at once: lower the batch",
                       ua_bytes_text(bytes).text);
    UA_TRY(UA_MPI(MPI_Igather, ranks->rank == 0 ? MPI_IN_PLACE : data, (int)bytes, MPI_BYTE,
                  ranks->rank == 0 ? data : NULL, (int)bytes, MPI_BYTE, 0, MPI_COMM_WORLD,
                  &request));
    return ua_mpi_wait(ranks, &request, 1, bytes, error);
}

#else /* without MPI there is only ever one rank */

ua_status ua_ranks_start(ua_ranks *ranks, double timeout, ua_error *error)
{
    *ranks = UA_ONE_RANK;
    ranks->timeout = timeout;
    if (launched_count() > 1)
        return ua_fail(error, UA_ERROR_DEVICE,
                       "a launcher started several ranks, but this uaflow was built without MPI");
    return UA_OK;
}

void ua_ranks_finish(const ua_ranks *ranks, int abort_status)
{
    (void)ranks, (void)abort_status;
}

void ua_ranks_describe(char *text, size_t size)
{
    snprintf(text, size, "not built in");
}

ua_status ua_ranks_wait(const ua_ranks *ranks, ua_poll *poll, void *context, ua_error *error)
{
    (void)ranks;
    for (bool done = false; !done; sched_yield())
        UA_TRY(poll(context, &done, error));
    return UA_OK;
}

ua_status ua_ranks_max(const ua_ranks *ranks, int64_t *values, int count, ua_error *error)
{
    (void)ranks, (void)values, (void)count, (void)error;
    return UA_OK;
}

ua_status ua_ranks_broadcast(const ua_ranks *ranks, void *data, int bytes, ua_error *error)
{
    (void)ranks, (void)data, (void)bytes, (void)error;
    return UA_OK;
}

ua_status ua_ranks_gather(const ua_ranks *ranks, void *data, int64_t bytes, ua_error *error)
{
    (void)ranks, (void)data, (void)bytes, (void)error;
    return UA_OK;
}

#endif
