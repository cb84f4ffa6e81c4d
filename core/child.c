#include "core/child.h"

#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "core/progress.h"

enum { POLL_MICROSECONDS = 5000, SECONDS_TO_DIE = 2 };

pid_t ua_child_fork(void)
{
    fflush(NULL);
    const pid_t parent = getpid(), child = fork();
    if (child == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        if (getppid() != parent)
            _exit(1);
    }
    return child;
}

bool ua_child_ends(pid_t child, ua_child_deadline *gives_up, void *context, siginfo_t *end)
{
    for (;; usleep(POLL_MICROSECONDS)) {
        *end = (siginfo_t){0};
        if (waitid(P_PID, (id_t)child, end, WEXITED | WNOHANG | WNOWAIT) != 0 || end->si_pid)
            return true;
        if (gives_up(context))
            return false;
    }
}

static bool is_past(void *deadline)
{
    return ua_now() > *(const double *)deadline;
}

void ua_child_finish(pid_t child)
{
    siginfo_t end;
    if (waitid(P_PID, (id_t)child, &end, WEXITED | WNOHANG | WNOWAIT) != 0)
        return; /* the system has reaped it, and its number may be another's by now */
    kill(-child, SIGKILL);
    kill(child, SIGKILL);
    double deadline = ua_now() + SECONDS_TO_DIE;
    if (ua_child_ends(child, is_past, &deadline, &end))
        waitpid(child, NULL, WNOHANG);
}
