/* The processes of one job, as mpirun or srun started them. Without a launcher there is one, and
 * MPI is never loaded. No wait is without a deadline. */
#ifndef UA_CORE_RANKS_H
#define UA_CORE_RANKS_H

#include "core/mpi.h"

typedef struct {
    int rank, count;
    int local_rank;    /* among the ranks of this machine */
    int sharing_cores; /* how many ranks may run on just this one's cores; itself included */
    double timeout;    /* seconds to wait for the others */
    bool launched;     /* MPI is running */
    const ua_mpi *mpi; /* if launched */
} ua_ranks;

#define UA_ONE_RANK ((ua_ranks){.count = 1, .sharing_cores = 1})

ua_status ua_ranks_start(ua_ranks *ranks, double timeout, ua_error *error);
/* For a program's end. With an `abort_status` other than 0 it ends all ranks, and does not return;
 * with 0 it waits for them to finish too. */
void ua_ranks_finish(const ua_ranks *ranks, int abort_status);
/* The MPI that would be loaded. */
void ua_ranks_describe(char *text, size_t size);

/* All ranks make these calls, in the same order. After a failure they may make no more. */
ua_status ua_ranks_max(const ua_ranks *ranks, int64_t *values, int count, ua_error *error);
ua_status ua_ranks_barrier(const ua_ranks *ranks, ua_error *error);
/* From rank 0. */
ua_status ua_ranks_broadcast(const ua_ranks *ranks, void *data, int bytes, ua_error *error);
/* Each rank's first `bytes` of data land on rank 0, at data + rank * bytes. */
ua_status ua_ranks_gather(const ua_ranks *ranks, void *data, int64_t bytes, ua_error *error);
/* Fails unless all ranks hold the same digest of `what`. */
ua_status ua_ranks_agree(const ua_ranks *ranks, uint32_t digest, const char *what, ua_error *error);

/* Calls poll until it sets *done or fails. Past the timeout it fails itself, and names the ranks
 * that were not waiting too. */
typedef ua_status ua_poll(void *context, bool *done, ua_error *error);
ua_status ua_ranks_wait(const ua_ranks *ranks, ua_poll *poll, void *context, ua_error *error);

/* The same, for MPI's requests, which move so many bytes in all. */
ua_status ua_mpi_wait(const ua_ranks *ranks, ua_mpi_handle *requests, int count, int64_t bytes,
                      ua_error *error);

#endif
