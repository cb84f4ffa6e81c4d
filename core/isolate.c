#include "core/isolate.h"

#include <signal.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "core/progress.h"

enum { POLL_MICROSECONDS = 5000, SECONDS_TO_DIE = 2 };

/* A request to stop is the parent's to answer, and must not pass for a crash. */
static void follow_parent(pid_t parent)
{
    static const int requests[] = {SIGINT, SIGTERM, SIGHUP, SIGUSR1};
    for (int i = 0; i < UA_COUNT(requests); i++)
        signal(requests[i], SIG_IGN);
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    if (getppid() != parent)
        _exit(1);
}

/* Whether the child ended before `shared` had stood still for `patience` seconds. */
static bool watch(pid_t child, const void *shared, void *state, size_t size, double patience,
                  int *ending)
{
    for (double changed = ua_now(); ua_now() - changed < patience; usleep(POLL_MICROSECONDS)) {
        const bool ended = waitpid(child, ending, WNOHANG) != 0; /* -1 if SIGCHLD is ignored */
        if (memcmp(state, shared, size) != 0) {
            memcpy(state, shared, size);
            changed = ua_now();
        }
        if (ended)
            return true;
    }
    return false;
}

static ua_status await(pid_t child, const char *shared, void *state, size_t size, double patience,
                       ua_error *error)
{
    int ending = 0;
    if (!watch(child, shared, state, size, patience, &ending)) {
        kill(child, SIGKILL);
        watch(child, shared, state, size, SECONDS_TO_DIE, &ending); /* a driver may hold it */
        return ua_fail(error, UA_ERROR_STOPPED, "it hung for %g seconds", patience);
    }
    if (shared[size])
        return UA_OK;
    if (WIFSIGNALED(ending))
        return ua_fail(error, UA_ERROR_DEVICE, "it crashed (%s)", strsignal(WTERMSIG(ending)));
    return ua_fail(error, UA_ERROR_DEVICE, "it crashed (exit status %d)", WEXITSTATUS(ending));
}

ua_status ua_isolate(ua_isolated_work *work, const void *context, void *state, size_t size,
                     double patience, ua_error *error)
{
    /* The state, and then a byte that says that the work returned. */
    char *shared = mmap(NULL, size + 1, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (shared == MAP_FAILED)
        return ua_fail_memory(error, "a child process");
    memcpy(shared, state, size);
    fflush(NULL); /* or both processes would write what is buffered */
    const pid_t parent = getpid(), child = fork();
    if (child == 0) {
        follow_parent(parent);
        work(context, shared);
        fflush(NULL);
        shared[size] = true;
        _exit(0);
    }
    if (child < 0)
        work(context, state);
    const ua_status status = child < 0 ? UA_OK : await(child, shared, state, size, patience, error);
    munmap(shared, size + 1);
    return status;
}
