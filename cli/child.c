#include "cli/child.h"

#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "core/child.h"
#include "core/file.h"
#include "core/progress.h"

ua_status cli_execute(const void *context, ua_error *error)
{
    char *const *words = context;
    execvp(words[0], words);
    return ua_fail_system(error, "run", words[0]);
}

static _Noreturn void be_child(cli_child_work *work, const void *context, int output)
{
    setpgid(0, 0);
    const int nothing = open("/dev/null", O_RDONLY | O_CLOEXEC);
    if (nothing >= 0)
        dup2(nothing, STDIN_FILENO);
    dup2(output, STDOUT_FILENO);
    dup2(output, STDERR_FILENO);
    ua_error error = {0};
    const ua_status status = work(context, &error);
    if (status != UA_OK)
        ua_log(stderr, "%s", error.message);
    fflush(stdout);
    _exit(status != UA_OK);
}

typedef struct {
    double deadline;
    const volatile sig_atomic_t *stop;
} limit;

static bool is_reached(void *context)
{
    const limit *l = context;
    return ua_now() > l->deadline || (l->stop && *l->stop);
}

static void read_output(int file, cli_child *child)
{
    static const char gap[] = "\n[...]\n";
    const int64_t size = lseek(file, 0, SEEK_END), most = sizeof child->output - 1, half = most / 2;
    const int64_t length = ua_imax(pread(file, child->output, (size_t)most, 0), 0);
    if (size > most && pread(file, child->output + most - half, (size_t)half, size - half) == half)
        memcpy(child->output + half, gap, sizeof gap - 1);
    for (char *at = child->output; at < child->output + length; at++)
        if (((unsigned char)*at < ' ' && *at != '\n' && *at != '\t') || *at == 0x7f)
            *at = '?';
    child->output[length] = '\0';
}

ua_status cli_run_child(cli_child_work *work, const void *context, double seconds,
                        const volatile sig_atomic_t *stop, cli_child *child, ua_error *error)
{
    const int output = memfd_create("output", MFD_CLOEXEC);
    if (output < 0)
        return ua_fail_system(error, "make", "a child process's output");
    fcntl(output, F_SETFL, O_APPEND);
    signal(SIGCHLD, SIG_DFL); /* if it is ignored, no exit status is kept */
    const double start = ua_now();
    const pid_t process = ua_child_fork();
    if (process == 0)
        be_child(work, context, output);
    if (process < 0) {
        const ua_status status = ua_fail_system(error, "start", "a child process");
        close(output);
        return status;
    }
    setpgid(process, process);
    siginfo_t end;
    const bool ended = ua_child_ends(process, is_reached, &(limit){start + seconds, stop}, &end);
    child->seconds = ua_now() - start;
    child->number = end.si_status;
    child->ending = !ended                      ? CLI_CHILD_KILLED
                    : end.si_code != CLD_EXITED ? CLI_CHILD_CRASHED
                    : end.si_status != 0        ? CLI_CHILD_FAILED
                                                : CLI_CHILD_DONE;
    ua_child_finish(process);
    read_output(output, child);
    close(output);
    return UA_OK;
}
