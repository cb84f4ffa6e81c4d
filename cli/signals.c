/* How signals end the program. A command that can save its work is asked to stop. Any other ends
 * at once, as all do at a second Ctrl-C, and takes its unfinished files with it. */
#include <pthread.h>
#include <stdatomic.h>
#include <unistd.h>

#include "cli/command.h"

enum { MOST_OPEN_DRAFTS = 16 }; /* nested folders' locks, and the few files that are under way */

static pthread_t main_thread; /* which makes all drafts */
static volatile sig_atomic_t stop_requested, stops_itself;
static char last_words[sizeof(ua_error) + 32];
static struct {
    atomic_bool open;
    ua_filename path;
} drafts[MOST_OPEN_DRAFTS];

void cli_track_draft(const ua_draft *draft, bool open)
{
    for (int i = 0; i < MOST_OPEN_DRAFTS; i++) {
        if (open ? drafts[i].open : strcmp(drafts[i].path.text, draft->temporary.text) != 0)
            continue;
        drafts[i].path = open ? draft->temporary : (ua_filename){0};
        drafts[i].open = open;
        return;
    }
}

static void remove_drafts(void)
{
    for (int i = 0; i < MOST_OPEN_DRAFTS; i++)
        if (drafts[i].open)
            unlink(drafts[i].path.text);
}

static _Noreturn void exit_saying(const char *words)
{
    (void)!write(STDERR_FILENO, words, strlen(words));
    _exit(1);
}

/* Only Ctrl-C counts twice, since launchers repeat the other signals on their own. */
static void stop(int number)
{
    if (!pthread_equal(pthread_self(), main_thread)) {
        pthread_kill(main_thread, number);
    } else if (!stops_itself) {
        remove_drafts();
        exit_saying("uaflow: stopped before the end\n");
    } else if (number == SIGINT && stop_requested == SIGINT) {
        remove_drafts();
        signal(SIGINT, SIG_DFL);
        raise(SIGINT);
    } else {
        stop_requested = number;
    }
}

static void handle(int number, void (*handler)(int))
{
    sigaction(number, &(struct sigaction){.sa_handler = handler, .sa_flags = SA_RESTART}, NULL);
}

void cli_handle_signals(void)
{
    main_thread = pthread_self();
    handle(SIGINT, stop);
    handle(SIGTERM, stop);
    handle(SIGUSR1, stop);
    if (signal(SIGHUP, SIG_IGN) != SIG_IGN) /* as nohup leaves it */
        handle(SIGHUP, stop);
    /* Such writes then fail like any other. Ctrl-C ends `tee` before it ends a step of ours. */
    handle(SIGPIPE, SIG_IGN);
    handle(SIGXFSZ, SIG_IGN);
}

const volatile sig_atomic_t *cli_stop_flag(void)
{
    stops_itself = true;
    return &stop_requested;
}

/* It leaves the drafts, since it may be the file system that hangs. */
static void give_up(int number)
{
    (void)number;
    exit_saying(last_words);
}

void cli_give_up_after(double seconds, const char *message)
{
    snprintf(last_words, sizeof last_words, "uaflow: %s\n", message);
    handle(SIGALRM, give_up);
    const unsigned left = alarm((unsigned)seconds);
    if (left > 0 && left < (unsigned)seconds)
        alarm(left);
}
