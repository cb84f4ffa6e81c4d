#include "core/isolate.h"

#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "core/child.h"
#include "core/progress.h"

/* A request to stop is the parent's to answer, and must not pass for a crash. */
static void ignore_requests(void)
{
    static const int requests[] = {SIGINT, SIGTERM, SIGHUP, SIGUSR1};
    for (int i = 0; i < UA_COUNT(requests); i++)
        signal(requests[i], SIG_IGN);
}

typedef struct {
    const char *shared;
    void *state; /* what `shared` held when it last changed */
    size_t size;
    double changed, patience;
} watch;

static bool stands_still(void *context)
{
    watch *w = context;
    if (memcmp(w->state, w->shared, w->size) != 0) {
        memcpy(w->state, w->shared, w->size);
        w->changed = ua_now();
    }
    return ua_now() - w->changed >= w->patience;
}

static ua_status await(pid_t child, watch w, ua_error *error)
{
    siginfo_t end;
    const bool ended = ua_child_ends(child, stands_still, &w, &end);
    ua_child_finish(child);
    memcpy(w.state, w.shared, w.size);
    if (!ended)
        return ua_fail(error, UA_ERROR_STOPPED, "it hung for %g seconds", w.patience);
    if (w.shared[w.size])
        return UA_OK;
    if (end.si_code == CLD_KILLED || end.si_code == CLD_DUMPED)
        return ua_fail(error, UA_ERROR_DEVICE, "it crashed (%s)", strsignal(end.si_status));
    return ua_fail(error, UA_ERROR_DEVICE, "it crashed (exit status %d)", end.si_status);
}

ua_status ua_isolate(ua_isolated_work *work, const void *context, void *state, size_t size,
                     double patience, ua_error *error)
{
    /* The state, and then a byte that says that the work returned. */
    char *shared = mmap(NULL, size + 1, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (shared == MAP_FAILED)
        return ua_fail_memory(error, "a child process");
    memcpy(shared, state, size);
    const pid_t child = ua_child_fork();
    if (child == 0) {
        ignore_requests();
        work(context, shared);
        fflush(NULL);
        shared[size] = true;
        _exit(0);
    }
    if (child < 0)
        work(context, state);
    const ua_status status =
        child < 0 ? UA_OK : await(child, (watch){shared, state, size, ua_now(), patience}, error);
    munmap(shared, size + 1);
    return status;
}
