/*
 * process.c: starting a program that cannot outlive the daemon.
 *
 * posix_spawn cannot set a parent-death signal, and fork is unsafe while direct I/O is in flight.
 * So the new process borrows this one's memory until its exec, as posix_spawn's does.
 */
#include "linux/process.h"

#include <errno.h>
#include <sched.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#define STACK_BYTES (64 * KIB)

struct start {
    char *const *arguments, *const *environment;
    int (*prepare)(void *context);
    void *context;
    pid_t parent;
    sigset_t handled_signals;
    int err;
};

static IN_NEW_PROCESS int run_program(void *argument)
{
    static const sigset_t no_signals;
    struct start *start = argument;

    /* A parent that has died already sends no signal. */
    if (prctl(PR_SET_PDEATHSIG, SIGKILL) == 0 && getppid() == start->parent && setpgid(0, 0) == 0 &&
        start->prepare(start->context) == 0) {
        for (int number = 1; number < NSIG; number++)
            if (sigismember(&start->handled_signals, number) == 1)
                sysv_signal(number, SIG_DFL);
        sigprocmask(SIG_SETMASK, &no_signals, NULL);
        execve(start->arguments[0], start->arguments, start->environment);
    }
    start->err = -errno;
    return 127;
}

/* The daemon's handlers must not run in the new process, where they would change our memory. */
static void find_handled_signals(sigset_t *signals)
{
    struct sigaction action;

    sigemptyset(signals);
    for (int number = 1; number < NSIG; number++)
        if (sigaction(number, NULL, &action) == 0 && action.sa_handler != SIG_DFL &&
            action.sa_handler != SIG_IGN)
            sigaddset(signals, number);
}

int process_start(char *const *arguments, char *const *environment, int (*prepare)(void *context),
                  void *context, pid_t *pid)
{
    struct start start = {arguments, environment, prepare, context, getpid()};
    AUTO_FREE char *stack = must_calloc(1, STACK_BYTES);
    sigset_t all, before;

    find_handled_signals(&start.handled_signals);
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    pid_t child =
        clone_process(run_program, stack + STACK_BYTES, CLONE_VM | CLONE_VFORK | SIGCHLD, &start);
    int err = child < 0 ? -errno : start.err;
    pthread_sigmask(SIG_SETMASK, &before, NULL);

    if (!err)
        *pid = child;
    else if (child > 0)
        waitpid(child, NULL, 0);
    return err;
}
