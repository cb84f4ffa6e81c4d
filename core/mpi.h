/* MPI, loaded at run time. One build then starts where there is no MPI, and serves both families of
 * its binary interface: Open MPI's, and MPICH's, which Intel MPI, MVAPICH and Cray MPICH share. */
#ifndef UA_CORE_MPI_H
#define UA_CORE_MPI_H

#include "core/error.h"

/* A communicator, type, operation or request: a pointer in Open MPI, and an int in MPICH. On a
 * little-endian 64-bit machine an int is this type's low half, as an argument and in memory. Arrays
 * of the two differ, so no call below takes one. */
typedef intptr_t ua_mpi_handle;

// clang-format off
#define UA_MPI_CALLS(X, H) /* NOLINTBEGIN(bugprone-macro-parentheses): H is a type */              \
    X(MPI_Get_library_version, char *, int *)                                                      \
    X(MPI_Error_string, int, char *, int *)                                                        \
    X(MPI_Init_thread, int *, char ***, int, int *)                                                \
    X(MPI_Finalize, void)                                                                          \
    X(MPI_Abort, H, int)                                                                           \
    X(MPI_Comm_set_errhandler, H, H)                                                               \
    X(MPI_Comm_rank, H, int *)                                                                     \
    X(MPI_Comm_size, H, int *)                                                                     \
    X(MPI_Comm_split_type, H, int, int, H, H *)                                                    \
    X(MPI_Comm_free, H *)                                                                          \
    X(MPI_Bcast, void *, int, H, int, H)                                                           \
    X(MPI_Isend, const void *, int, H, int, int, H, H *)                                           \
    X(MPI_Iprobe, int, int, H, int *, void *)                                                      \
    X(MPI_Iallreduce, const void *, void *, int, H, H, H, H *)                                     \
    X(MPI_Ireduce, const void *, void *, int, H, H, int, H, H *)                                   \
    X(MPI_Ibcast, void *, int, H, int, H, H *)                                                     \
    X(MPI_Igather, const void *, int, H, void *, int, H, int, H, H *)                              \
    X(MPI_Test, H *, int *, void *)                                                                \
    X(MPI_Request_free, H *) /* NOLINTEND(bugprone-macro-parentheses) */
// clang-format on

typedef struct ua_mpi {
#define UA_MPI_MEMBER(name, ...) int (*name)(__VA_ARGS__); /* NOLINT: a member's name */
    UA_MPI_CALLS(UA_MPI_MEMBER, ua_mpi_handle)
#undef UA_MPI_MEMBER
    /* The constants MPI_COMM_WORLD, MPI_BYTE and so on. */
    ua_mpi_handle world, byte, f32, i32, i64, max, sum, errors_return, info_null;
    void *in_place, *status_ignore;
    int any_source, type_shared, thread_funneled;
    char version[96]; /* "Open MPI v4.1.4" */
} ua_mpi;

/* Loads the library that the launcher's environment calls for; UAFLOW_MPI may name its file. It is
 * never unloaded. */
ua_status ua_mpi_load(const ua_mpi **mpi, ua_error *error);

ua_status ua_mpi_check(const ua_mpi *mpi, int code, const char *call, ua_error *error);
/* Expects `mpi` and `error` in scope. */
#define UA_MPI(call, ...) ua_mpi_check(mpi, mpi->call(__VA_ARGS__), #call, error)

#endif
