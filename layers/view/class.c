/*
 * class.c: what the views of one class share, and the enforcement of its limits on their workers.
 *
 * The daemon cannot create control groups, so it limits CPU use with SIGSTOP and SIGCONT.
 */
#include <signal.h>
#include <stdlib.h>

#include "view.h"

#define TICK (20 * VIOLA_MILLISECOND)
#define SAVED_TICKS 5
#define IDLE_TIMEOUT (10 * VIOLA_SECOND)
/* A pipeline that waits without computing fails after this multiple of `cpu-time`. */
#define HANG_FACTOR 6

struct classes classes;

/* While `apply` changes a class, the list has both the old and the new limits. */
struct class *class_get(const char *name, const struct limits *limits)
{
    struct class *class;

    LIST_FOREACH (class, &classes, link)
        if (strcmp(class->name, name) == 0 && memcmp(&class->limits, limits, sizeof(*limits)) == 0)
            break;
    if (!class && (class = calloc(1, sizeof(*class)))) {
        *class = (struct class){.name = name, .limits = *limits};
        TAILQ_INIT(&class->runs);
        TAILQ_INIT(&class->indexes);
        LIST_INSERT_HEAD(&classes, class, link);
    }
    if (class)
        class->users++;
    return class;
}

void class_put(struct class *class)
{
    if (--class->users)
        return;
    LIST_REMOVE(class, link);
    while (class->is_watched)
        viola_wait(&class->changed, VIOLA_FOREVER);
    cache_destroy(class->cache);
    free(class);
}

/* Returns the CPU time that the run has used since the last call. */
static uint64_t read_clocks(struct run *run)
{
    uint64_t used = 0;

    for (struct relay *relay = run->relays; relay < run->relays + run->stage_count; relay++) {
        uint64_t time = viola_max(worker_cpu_time(&relay->worker), relay->cpu_time);

        used += time - relay->cpu_time;
        relay->cpu_time = time;
    }
    return used;
}

/* The stage that holds up the pipeline: the last stage with unread input. */
static size_t stalled_stage(const struct run *run)
{
    for (size_t i = run->stage_count - 1; i > 0; i--)
        if (run->rings[i].sent - run->rings[i].freed > 0)
            return i;
    return 0;
}

static void check_progress(struct run *run, const struct class *class)
{
    uint64_t limit = class->limits.cpu_time, now = viola_now(), spent = 0, most = 0;
    size_t busiest = 0;
    struct reason reason;

    for (size_t i = 0; i < run->stage_count; i++) {
        uint64_t own = run->relays[i].cpu_time - run->relays[i].cpu_time_at_progress;

        spent += own;
        busiest = own > most ? i : busiest;
        most = viola_max(own, most);
    }
    if (!run->is_busy || run->is_feeding || class->is_paused)
        run->progress_at = now;
    if (spent <= limit && now - run->progress_at <= HANG_FACTOR * limit)
        return;
    explain(&reason, 0, "it %s, with no progress in %g s; see its class's 'cpu-time'",
            spent > limit ? "loops" : "hangs",
            (double)(spent > limit ? 1 : HANG_FACTOR) * (double)limit / 1e9);
    run_fail(run, most > limit / 4 ? busiest : stalled_stage(run), reason.text);
}

static void watch(void *context)
{
    struct class *class = context;
    int64_t most_credit = (int64_t)(SAVED_TICKS * TICK * class->limits.cpu / 100);
    struct run *run;

    for (uint64_t last = viola_now(); class->run_count;) {
        uint64_t now = viola_now();

        if (now < last + TICK) {
            viola_wait(&class->emptied, last + TICK);
            continue;
        }
        class->cpu_credit += (int64_t)((now - last) * class->limits.cpu / 100);
        last = now;
        TAILQ_FOREACH (run, &class->runs, link)
            class->cpu_credit -= (int64_t)read_clocks(run);
        class->cpu_credit = class->cpu_credit > most_credit ? most_credit : class->cpu_credit;
        TAILQ_FOREACH (run, &class->runs, link)
            if (class->cpu_credit < 0 || class->is_paused)
                run_signal(run, class->cpu_credit < 0 ? SIGSTOP : SIGCONT);
        class->is_paused = class->cpu_credit < 0;

        /* Stopping a run can stop others and change the list, so the rest wait for the next
         * tick. */
        size_t count = class->run_count;
        for (run = TAILQ_FIRST(&class->runs); run;
             run = class->run_count == count ? TAILQ_NEXT(run, link) : NULL) {
            if (!run->is_busy && now - run->used_at > IDLE_TIMEOUT)
                run_stop(run, -ECANCELED);
            else
                check_progress(run, class);
        }
    }
    class->is_watched = false;
    viola_wake(&class->changed);
}

void class_add_run(struct class *class, struct run *run)
{
    TAILQ_INSERT_TAIL(&class->runs, run, link);
    class->run_count++;
    if (!class->is_watched)
        viola_spawn(NULL, watch, class);
    class->is_watched = true;
}
