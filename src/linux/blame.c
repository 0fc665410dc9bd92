/* blame.c: a handler for fatal signals, and a thread that notices when a fiber blocks the loop. */
#include "linux/linux.h"

#include <semaphore.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "base/log.h"
#include "runtime/activity.h"

#define LOOK_MICROSECONDS 100000
#define LOOKS_UNTIL_STALLED 3
#define LOOKS_UNTIL_IDLE 5

static const int fatal_signals[] = {SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGABRT};
static struct sigaction earlier_actions[NSIG];

static sem_t wakeups;
static atomic_bool is_dozing;

static void report_crash(int number, siginfo_t *info, void *context)
{
    const struct activity *activity = &thread_activity;
    bool is_from_outside = info->si_code <= 0 && info->si_pid != getpid();
    char range[64] = "";
    struct error text;

    sigaction(number, &earlier_actions[number], NULL);
    if (activity->length)
        snprintf(range, sizeof(range), " of %ju bytes at %ju", (uintmax_t)activity->length,
                 (uintmax_t)activity->offset);
    if (activity->actor)
        error_format(&text, "%s: its plugin %s %s (%s) during %s%s", activity->actor->node,
                     activity->actor->plugin, is_from_outside ? "was stopped" : "crashed",
                     sigdescr_np(number), activity->operation, range);
    else
        error_format(&text, "the daemon %s (%s) outside any plugin",
                     is_from_outside ? "was stopped" : "crashed", sigdescr_np(number));
    log_last_words(&(struct log_line){LEVEL_FATAL, activity->actor ? activity->actor->node : "", "",
                                      text.text});
    /* A fault repeats when the handler returns, but a signal that was sent must be raised again. */
    if (info->si_code <= 0)
        raise(number);
}

static void doze(unsigned turn)
{
    is_dozing = true;
    if (running_turn == turn || !atomic_exchange(&is_dozing, false))
        while (sem_wait(&wakeups) < 0)
            continue;
}

/* This counts checks and not time, because time also passes while the process is stopped. */
static void *watch(void *unused)
{
    for (unsigned turn = 0, looks = 0;; usleep(LOOK_MICROSECONDS)) {
        const struct actor *actor = running_actor;

        looks = running_turn == turn ? looks + 1 : 0;
        turn = running_turn;
        if (actor && looks == LOOKS_UNTIL_STALLED)
            log_about(LEVEL_WARNING, actor->node,
                      "its plugin %s has blocked the I/O thread for over %d ms, which holds up "
                      "every client; slow work belongs in viola_offload()",
                      actor->plugin, LOOKS_UNTIL_STALLED * LOOK_MICROSECONDS / 1000);
        if (!actor && looks >= LOOKS_UNTIL_IDLE) {
            doze(turn);
            looks = 0;
        }
    }
    return unused;
}

void blame_report_wakeup(void)
{
    if (is_dozing && atomic_exchange(&is_dozing, false))
        sem_post(&wakeups);
}

void blame_start(void)
{
    static char stack[64 * KIB];
    stack_t present;

    /* A sanitizer installs a signal stack of its own. */
    if (sigaltstack(NULL, &present) == 0 && (present.ss_flags & SS_DISABLE))
        sigaltstack(&(stack_t){.ss_sp = stack, .ss_size = sizeof(stack)}, NULL);
    for (size_t i = 0; i < COUNT_OF(fatal_signals); i++)
        sigaction(
            fatal_signals[i],
            &(struct sigaction){.sa_sigaction = report_crash, .sa_flags = SA_SIGINFO | SA_ONSTACK},
            &earlier_actions[fatal_signals[i]]);
    sem_init(&wakeups, 0, 0);
    thread_start(watch);
}
