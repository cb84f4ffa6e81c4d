/* Jobs of one or several ranks on this machine, with a tiny model to train. */
#ifndef UA_TESTS_RANKS_JOBS_H
#define UA_TESTS_RANKS_JOBS_H

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "core/progress.h"
#include "core/ranks.h"
#include "io/hdf5/hdf5.h"
#include "tests/support/command.h"

enum { PATIENCE_SECONDS = 120, CLASSES = 3 };
/* As docs/training.md states: from a failure, or from the end of the --timeout. */
enum { SECONDS_TO_FAIL = 30 };

typedef struct {
    int ranks;
    const char *program;     /* optional: another build's */
    const char *config;      /* optional: in place of the tiny one */
    const char *environment; /* optional: NAME=VALUE words */
    const char *prelude;     /* optional: shell commands, in which $rank is the rank */
    const char *files;       /* rank r leaves its process id in FILES.r */
    command process;
} job;

#define ON(count) ((job){.ranks = (count)})

/* Only a few tests of ranks run under the sanitisers. */
static inline void skip_if_sanitized(void)
{
    if (SANITIZED)
        skip_because("Open MPI is slow and leaks under the sanitisers");
}

/* All traffic stays in shared memory and on the loopback interface. With more ranks than cores Open
 * MPI would yield at each poll, which costs a time slice if other programs are busy. */
static inline const char *mpirun(int ranks)
{
    char mpi[128];
    ua_ranks_describe(mpi, sizeof mpi);
    static int found = -1;
    if (found < 0)
        found = strstr(mpi, "Open MPI") && run_command("sh -c 'command -v mpirun'").status == 0;
    if (!found)
        skip_because("Open MPI is not built in, or mpirun is absent");
    const char *leaks =
        SANITIZED
            ? scratch_text("leaks", "leak:libmpi.so\nleak:libopen-pal.so\nleak:libevent\n"
                                    "leak:libopen-rte.so\nleak:libpmix.so\nleak:libhwloc.so\n")
            : "";
    return text_of(
        "OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 "
        "HWLOC_COMPONENTS=-gl,-opencl ASAN_OPTIONS=fast_unwind_on_malloc=0 "
        "'LSAN_OPTIONS=print_suppressions=0:suppressions=%s' "
        "mpirun -n %d --oversubscribe --bind-to none --timeout %d --mca pml ob1 "
        "--mca btl self,vader --mca oob_tcp_if_include lo "
        "--mca mpi_yield_when_idle 0 --mca odls_base_sigkill_timeout 0 --mca orte_tmpdir_base '%s' "
        "--mca btl_vader_backing_directory '%s'",
        leaks, ranks, PATIENCE_SECONDS, scratch_path(""), scratch_path(""));
}

/* One rank runs without a launcher. */
static inline job start_job(job j, const char *arguments)
{
    static int started;
    j.files = scratch_path(text_of("job-%d", ++started));
    j.process = start_command(
        "OMP_NUM_THREADS=1 %s %s sh -c 'rank=${OMPI_COMM_WORLD_RANK:-0}; echo $$ >\"$0.$rank\"; "
        "%s\nexec \"$@\"' '%s' '%s' %s",
        j.environment ? j.environment : "", j.ranks > 1 ? mpirun(j.ranks) : "",
        j.prelude ? j.prelude : "", j.files, j.program ? j.program : built("uaflow"), arguments);
    return j;
}

/* Once the job is under way. */
static inline pid_t process_of(job j, int rank)
{
    const long id = strtol(file_contents(text_of("%s.%d", j.files, rank), NULL), NULL, 10);
    require(id > 1, "rank %d has left no process id", rank);
    return (pid_t)id;
}

static inline void signal_rank(job j, int rank, int number)
{
    require(kill(process_of(j, rank), number) == 0, "rank %d has already ended", rank);
}

/* As ps prints it; a process that is gone counts as Z. */
static inline char state_of(pid_t process)
{
    char path[64], state = 'Z';
    snprintf(path, sizeof path, "/proc/%d/stat", (int)process);
    FILE *file = fopen(path, "r");
    if (file && fscanf(file, "%*d (%*[^)]) %c", &state) != 1)
        state = 'Z';
    if (file)
        fclose(file);
    return state;
}

static inline void await_state(pid_t process, char state)
{
    for (const double start = ua_now(); state_of(process) != state; usleep(100))
        require(ua_now() - start < 10, "process %d is not in state %c", (int)process, state);
}

static inline int64_t size_of(const char *path)
{
    struct stat status;
    return stat(path, &status) == 0 ? status.st_size : -1;
}

/* No rank may outlive it. One that was killed as it began may not have written its id. */
static inline command finish_job(job j)
{
    const command ended = finish_command(j.process);
    for (int rank = 0; rank < j.ranks; rank++)
        if (size_of(text_of("%s.%d", j.files, rank)) > 0)
            await_state(process_of(j, rank), 'Z');
    return ended;
}

static inline void pause_while_running(job j, double start)
{
    require(state_of(j.process.pid) != 'Z', "%s\nended too soon:\n%s", j.process.line,
            file_contents(j.process.err_path, NULL));
    require(ua_now() - start < PATIENCE_SECONDS, "%s\nmakes no progress", j.process.line);
    usleep(200);
}

static inline void await_size(job j, const char *path, int64_t bytes)
{
    for (const double start = ua_now(); size_of(path) < bytes;)
        pause_while_running(j, start);
}

static inline const char *in_run(const char *run, const char *name)
{
    return text_of("%s/%s", scratch_path(run), name);
}

static inline const char *checkpoint_of(const char *run, int step)
{
    return in_run(run, text_of("checkpoints/step-%08d.safetensors", step));
}

/* Seeded images [rows, 2, 4, 4] with labels, as HDF5. `change` may alter the values first. */
static inline const char *write_images(const char *name, int64_t rows, void (*change)(float *x))
{
    ua_error error;
    ua_h5 *file;
    const ua_shape shape = UA_SHAPE(rows, 2, 4, 4);
    float *x = random_floats(1, ua_shape_count(shape), 0.5F);
    int32_t *y = scratch(rows, sizeof *y);
    for (int64_t row = 0; row < rows; row++)
        y[row] = (int32_t)(row % CLASSES);
    if (change)
        change(x);
    assert_ok(ua_h5_create(scratch_path(name), &file, &error));
    assert_ok(ua_h5_add(file, "x", shape, UA_F32, &error));
    assert_ok(ua_h5_add(file, "y", UA_SHAPE(rows), UA_I32, &error));
    assert_ok(ua_h5_write(file, "x", 0, rows, x, &error));
    assert_ok(ua_h5_write(file, "y", 0, rows, y, &error));
    assert_ok(ua_h5_commit(file, &error));
    ua_h5_close(file);
    return scratch_path(name);
}

/* The batch divides by neither two nor three, the gradients fill several buckets, and their norm is
 * above the clip. Images this small give u_hat weight on many members of the batch. */
static inline const char *tiny_config(void)
{
    static const char *path;
    if (!path)
        path = scratch_text(
            "tiny.yaml",
            text_of("seed: 3\ndata: {path: '%s', flip: true}\n"
                    "model: {network: dit, patch: 2, width: 16, depth: 2, heads: 2}\n"
                    "train: {loss: cufm, steps: 20, batch: 13, lr: 3e-3, warmup: 3, clip: 0.05,\n"
                    "        weight_decay: 0.01, ema: 0.9, bucket_mib: 0.01}\n"
                    "sample: {steps: 4, var_every: 1}\n",
                    write_images("images.h5", 50, NULL)));
    return path;
}

/* `run` names a scratch folder. */
static inline job start_training(job j, const char *run, const char *flags)
{
    return start_job(j, text_of("train '%s' --out '%s' %s %s", j.config ? j.config : tiny_config(),
                                scratch_path(run), strstr(flags, "--device") ? "" : "--device cpu",
                                flags));
}

static inline command train(job j, const char *run, const char *flags)
{
    return finish_job(start_training(j, run, flags));
}

/* Returns once it has taken a step. */
static inline job start_endless_training(job j, const char *run, const char *flags)
{
    const char *metrics = in_run(run, "metrics.jsonl");
    j = start_training(j, run, text_of("--set train.steps=1000000 %s", flags));
    await_size(j, metrics, 1);
    return j;
}

static inline job start_sampling(job j, const char *run, const char *folder, const char *flags)
{
    return start_job(j, text_of("sample '%s' --out '%s' %s %s", in_run(run, "model.safetensors"),
                                scratch_path(folder),
                                strstr(flags, "--device") ? "" : "--device cpu", flags));
}

static inline command sample(job j, const char *run, const char *folder, const char *flags)
{
    return finish_job(start_sampling(j, run, folder, flags));
}

/* The job must fail within `seconds` of now, and say `words`. */
static inline command expect_failure(job j, double seconds, const char *words)
{
    const double start = ua_now();
    const command ended = finish_job(j);
    const double taken = ua_now() - start;
    require(ended.status != 0 && strstr(ended.err, words),
            "%s\nshould fail and say \"%s\"; it gave %d and:\n%s", ended.line, words, ended.status,
            ended.err);
    require(taken <= seconds, "the job took %.1f s to end; expected at most %g", taken, seconds);
    print_message("ended after %.1f s: %s\n", taken, words);
    return ended;
}

#endif
