/* alarm.c: a loop that never waits stops the simulated clock, so only a real timer can end it. */
#include "sim/alarm.h"

#include <dlfcn.h>
#include <execinfo.h>
#include <signal.h>
#include <time.h>
#include <unistd.h>

#include "sim/world.h"

#define REAL_SECONDS_PER_LIFE 120
#define REPORT_SECONDS 10
#define MOST_FRAMES 20

/* The frames are in the form that addr2line takes. The times tell a loop from a call that blocks,
 * and from a daemon that is busy for ever. */
static void report(int unused)
{
    void *frames[MOST_FRAMES];
    struct error places = {""};
    Dl_info info;

    /* These calls may block if the signal has interrupted libc. A second signal then kills. */
    alarm(REPORT_SECONDS);
    int count = backtrace(frames, MOST_FRAMES);
    for (int i = 0; i < count; i++)
        if (dladdr(frames[i], &info))
            error_format(&places, "%s %s+%#tx", places.text, basename(info.dli_fname),
                         (char *)frames[i] - (char *)info.dli_fbase);
    life_fail("it loops or blocks, after %.0f s of CPU time and %.3f s of simulated time, at%s",
              (double)clock() / CLOCKS_PER_SEC,
              (double)(world->clock - world->life.began_at) / VIOLA_SECOND, places.text);
}

void alarm_prepare(void)
{
    /* The first call loads a library, which a signal handler must not do. */
    backtrace(&(void *){NULL}, 1);
    sigaction(SIGALRM,
              &(struct sigaction){.sa_handler = report, .sa_flags = SA_RESETHAND | SA_NODEFER},
              NULL);
}

void alarm_start(void)
{
    alarm(REAL_SECONDS_PER_LIFE);
}
