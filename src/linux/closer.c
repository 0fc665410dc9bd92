/*
 * closer.c: freeing the sockets and locks of a daemon that has died while a disk hangs.
 *
 * A thread that waits for a hung disk cannot end, even after SIGKILL. It keeps every descriptor of
 * the process open, and so no successor could start. While a disk call is stalled, the daemon
 * therefore has a child, the closer, that shares its descriptor table and memory. When the daemon
 * dies, the closer closes all descriptors and exits. The hung call keeps its own file open, so that
 * disk alone stays locked until the call ends.
 */
#include <dirent.h>
#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/log.h"
#include "linux/process.h"
#include "linux/stall.h"

#define DEATH_SIGNAL SIGRTMAX

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER, reaped = PTHREAD_COND_INITIALIZER;
static bool is_closer_wanted;
static pid_t daemon_pid, closer_pid;
static int hung_fd;

/* Zero for a number that is not open. The answer comes from the kernel's memory. */
static IN_NEW_PROCESS uint64_t file_system_of(int fd)
{
    struct statx status;

    if (syscall(SYS_statx, fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, 0, &status) < 0)
        return 0;
    return (uint64_t)status.stx_dev_major << 32 | status.stx_dev_minor;
}

/* Closing a file of a hung FUSE or NFS mount hangs too, so those come last. */
static IN_NEW_PROCESS void close_everything(void)
{
    uint64_t hung = file_system_of(hung_fd);
    int folder = (int)syscall(SYS_openat, AT_FDCWD, "/proc/self/fd", O_RDONLY | O_DIRECTORY);
    _Alignas(struct dirent64) char entries[PAGE_BYTES];

    /* The ring holds the sockets that it polls, and the disks of finished requests. */
    for (size_t i = 0; i < COUNT_OF(ring_mappings); i++)
        syscall(SYS_munmap, ring_mappings[i].start, ring_mappings[i].length);
    for (long length; (length = syscall(SYS_getdents64, folder, entries, sizeof(entries))) > 0;) {
        for (const char *at = entries; at < entries + length;) {
            const struct dirent64 *entry = (const struct dirent64 *)at;
            int fd = 0;

            for (const char *digit = entry->d_name; *digit >= '0' && *digit <= '9'; digit++)
                fd = 10 * fd + *digit - '0';
            if (fd != folder && file_system_of(fd) != hung)
                syscall(SYS_close, fd);
            at += entry->d_reclen;
        }
    }
    syscall(SYS_close_range, 0, ~0U, 0);
}

/* All signals are blocked. Each function that it calls is a plain system call. */
static IN_NEW_PROCESS int run_closer(void *unused)
{
    const uint64_t death = UINT64_C(1) << (DEATH_SIGNAL - 1);
    siginfo_t signal;

    signal.si_pid = 0;
    syscall(SYS_prctl, PR_SET_NAME, "viola-closer");
    syscall(SYS_prctl, PR_SET_PDEATHSIG, DEATH_SIGNAL);
    /* A daemon that cannot end stays our parent, so only the signal tells of its death. */
    while (signal.si_pid != daemon_pid && getppid() == daemon_pid)
        syscall(SYS_rt_sigtimedwait, &death, &signal, NULL, sizeof(death));
    close_everything();
    return 0;
}

/* The parent-death signal follows this thread, which never waits for a disk. */
static void *keep_closer(void *unused)
{
    static _Alignas(16) char stack[32 * KIB];
    sigset_t all;

    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, NULL);
    pthread_mutex_lock(&mutex);
    for (;;) {
        if (is_closer_wanted && closer_pid <= 0)
            closer_pid = clone_process(run_closer, stack + sizeof(stack),
                                       CLONE_VM | CLONE_FILES | SIGCHLD, NULL);
        pid_t unwanted = is_closer_wanted ? 0 : closer_pid;
        if (unwanted <= 0) {
            pthread_cond_wait(&changed, &mutex);
            continue;
        }
        pthread_mutex_unlock(&mutex);
        kill(unwanted, SIGKILL);
        waitpid(unwanted, NULL, 0);
        pthread_mutex_lock(&mutex);
        closer_pid = 0;
        pthread_cond_signal(&reaped);
    }
    return unused;
}

void closer_prepare(void)
{
    daemon_pid = getpid();
    if (!thread_start(keep_closer))
        log_fatal("cannot start a thread");
}

void closer_request(int stalled_fd)
{
    pthread_mutex_lock(&mutex);
    hung_fd = stalled_fd;
    is_closer_wanted = true;
    pthread_cond_signal(&changed);
    pthread_mutex_unlock(&mutex);
}

void closer_dismiss(bool waits)
{
    pthread_mutex_lock(&mutex);
    is_closer_wanted = false;
    if (closer_pid > 0)
        pthread_cond_signal(&changed);
    while (waits && closer_pid > 0)
        pthread_cond_wait(&reaped, &mutex);
    pthread_mutex_unlock(&mutex);
}
