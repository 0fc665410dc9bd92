/*
 * sandbox.c: limits, and a list of allowed system calls.
 *
 * An applet's code runs as soon as it is loaded, so the filter must stand before that. The loader's
 * one attempt to open it is therefore answered by the signal handler, with a descriptor from
 * before.
 */
#include "sandbox.h"

#include <grp.h>
#include <linux/capability.h>
#include <seccomp.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#if defined(__x86_64__)
#define CALL_RESULT(machine) ((machine)->gregs[REG_RAX])
#define CALL_ARGUMENT(machine, n) ((machine)->gregs[(int[]){REG_RDI, REG_RSI, REG_RDX}[n]])
#elif defined(__aarch64__)
#define CALL_RESULT(machine) ((machine)->regs[0])
#define CALL_ARGUMENT(machine, n) ((machine)->regs[n])
#endif

#define NOBODY 65534
#define NICENESS 5

static int promised_fd = -1;
static uint64_t memory_limit;

static void write_setting(const char *path, const char *value)
{
    FILE *file = fopen(path, "we");

    if (file) {
        fputs(value, file);
        fclose(file);
    }
}

void sandbox_drop_privileges(void)
{
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct none[_LINUX_CAPABILITY_U32S_3] = {0};
    pid_t parent = getppid();

    /* A worker inherits the daemon's protection from the OOM killer, and must give that up. */
    write_setting("/proc/self/oom_score_adj", "1000");
    prctl(PR_SET_IO_FLUSHER, 0, 0, 0, 0);
    setpriority(PRIO_PROCESS, 0, NICENESS);
    if (geteuid() == 0 && (setgroups(0, NULL) < 0 || setresgid(NOBODY, NOBODY, NOBODY) < 0 ||
                           setresuid(NOBODY, NOBODY, NOBODY) < 0))
        give_up("cannot stop being root (%m); the daemon needs CAP_SETUID and CAP_SETGID");
    if (syscall(SYS_capset, &header, none) < 0)
        give_up("cannot drop its capabilities: %m");
    if (prctl(PR_SET_PDEATHSIG, SIGKILL) < 0 || getppid() != parent)
        _exit(EXIT_FAILURE);
}

void give_up_for_memory(void)
{
    if (!memory_limit)
        give_up("it ran out of memory");
    give_up("it ran out of memory; its class's 'memory' is %llu MiB",
            (unsigned long long)(memory_limit / VIOLA_MIB));
}

static bool is_among(const char *name, const char *names)
{
    char word[64];

    snprintf(word, sizeof(word), " %s ", name ? name : "?");
    return strstr(names, word);
}

static void judge_call(int signal, siginfo_t *info, void *context)
{
    mcontext_t *machine = &((ucontext_t *)context)->uc_mcontext;

    if (info->si_syscall == SYS_openat && promised_fd >= 0) {
        CALL_RESULT(machine) = promised_fd;
        promised_fd = -1;
        return;
    }
    /* The C library's fstat() uses a call that could also look at paths. */
    if (info->si_syscall == SYS_newfstatat && (int)CALL_ARGUMENT(machine, 0) >= 0) {
        long result = syscall(SYS_fstat, CALL_ARGUMENT(machine, 0), CALL_ARGUMENT(machine, 2));

        CALL_RESULT(machine) = result < 0 ? -errno : 0;
        return;
    }

    const char *name = seccomp_syscall_resolve_num_arch(info->si_arch, info->si_syscall);
    give_up("it tried to %s, which the sandbox forbids (%s)",
            is_among(name, " open openat openat2 creat ")        ? "open a file"
            : is_among(name, " socket socketpair ")              ? "open a socket"
            : is_among(name, " clone clone3 fork vfork execve ") ? "start a process or thread"
                                                                 : "make a system call",
            name ? name : "unknown");
}

/* An applet that does not check for failed allocations ends here too. */
static void report_crash(int signal)
{
    if (errno == ENOMEM)
        give_up_for_memory();
    give_up("it crashed (%s)", sigdescr_np(signal));
}

static void catch_signals(void)
{
    static char stack[64 * VIOLA_KIB];
    static const int crashes[] = {SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGABRT};

    sigaltstack(&(stack_t){.ss_sp = stack, .ss_size = sizeof(stack)}, NULL);
    for (size_t i = 0; i < VIOLA_COUNT_OF(crashes); i++)
        sigaction(crashes[i],
                  &(struct sigaction){.sa_handler = report_crash, .sa_flags = SA_ONSTACK}, NULL);
    sigaction(SIGSYS, &(struct sigaction){.sa_sigaction = judge_call, .sa_flags = SA_SIGINFO},
              NULL);
}

static void limit(int resource, uint64_t most)
{
    if (setrlimit(resource, &(struct rlimit){most, most}) < 0 && errno != EPERM)
        give_up("cannot set its limits: %m");
}

/* Libraries take address space that is not memory, so the limits start from what is mapped. */
static void limit_memory(uint64_t memory)
{
    char line[128] = "", *at = line;
    uint64_t pages[6], page_bytes = (uint64_t)getpagesize();
    FILE *file = fopen("/proc/self/statm", "re");

    if (!file || !fgets(line, sizeof(line), file))
        give_up("cannot read /proc/self/statm: %m");
    fclose(file);
    for (size_t i = 0; i < VIOLA_COUNT_OF(pages); i++)
        pages[i] = strtoull(at, &at, 10);
    memory_limit = memory;
    limit(RLIMIT_AS, pages[0] * page_bytes + memory);
    limit(RLIMIT_DATA, pages[5] * page_bytes + memory);
}

static int load_filter(void)
{
    static const char *const allowed[] = {
        "read",           "pread64",       "lseek",           "write",   "writev",
        "recvmsg",        "close",         "fstat",           "brk",     "mmap",
        "mremap",         "munmap",        "mprotect",        "madvise", "futex",
        "getrandom",      "getpid",        "gettid",          "sysinfo", "sched_getaffinity",
        "sched_yield",    "clock_gettime", "gettimeofday",    "time",    "rt_sigaction",
        "rt_sigprocmask", "rt_sigreturn",  "restart_syscall", "exit",    "exit_group",
        "mlock2",
    };
    scmp_filter_ctx filter = seccomp_init(SCMP_ACT_TRAP);
    int err = filter ? 0 : -ENOMEM;

    for (size_t i = 0; !err && i < VIOLA_COUNT_OF(allowed); i++)
        err = seccomp_rule_add(filter, SCMP_ACT_ALLOW, seccomp_syscall_resolve_name(allowed[i]), 0);
    /* For abort(), and for stdio, which asks whether it has a terminal. */
    if (!err)
        err = seccomp_rule_add(filter, SCMP_ACT_ALLOW, SCMP_SYS(tgkill), 1,
                               SCMP_A0(SCMP_CMP_EQ, (scmp_datum_t)getpid()));
    if (!err)
        err = seccomp_rule_add(filter, SCMP_ACT_ERRNO(ENOTTY), SCMP_SYS(ioctl), 0);
    if (!err)
        err = seccomp_load(filter);
    seccomp_release(filter);
    return err;
}

void sandbox_close(uint64_t memory, int loader_fd)
{
    /* The C library would read the time zone at its first use. */
    setenv("TZ", "UTC0", true);
    tzset();
    catch_signals();
    limit(RLIMIT_CORE, 0);
    if (memory)
        limit_memory(memory);
    prctl(PR_SET_DUMPABLE, 0);
    promised_fd = loader_fd;

    int err = load_filter();
    if (err)
        give_up("cannot set up its sandbox with seccomp: %s", strerror(-err));
    errno = 0;
}
