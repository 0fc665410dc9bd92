/* stop.c: stopping runs, and failing files. */
#include <signal.h>
#include <stdlib.h>
#include <sys/mman.h>

#include "view.h"

#define RETRY_AFTER (5 * VIOLA_SECOND)

static void class_remove_run(struct class *class, struct run *run)
{
    TAILQ_REMOVE(&class->runs, run, link);
    if (--class->run_count == 0)
        viola_wake(&class->emptied);
    viola_wake(&class->changed);
}

void run_unref(struct run *run)
{
    struct view *view = run->file->view;

    if (--run->holders || !run->is_stopped)
        return;
    if (run->first_ring)
        munmap(run->first_ring, RING_BYTES);
    if (run->last_ring)
        munmap(run->last_ring, RING_BYTES);
    free(run);
    view->runs--;
    viola_wake(&view->run_ended);
}

void run_signal(const struct run *run, int signal)
{
    for (size_t i = 0; i < run->stage_count; i++)
        if (run->relays[i].worker.pid)
            kill(run->relays[i].worker.pid, signal);
}

void run_stop(struct run *run, int err)
{
    if (run->is_stopped)
        return;
    run->is_stopped = true;
    run->err = err;
    viola_refund_memory(run->is_charged ? RUN_BYTES : 0);
    class_remove_run(run->file->recipe->class, run);
    run_signal(run, SIGKILL);
    viola_wake(&run->has_room);
    viola_wake(&run->delivered);
}

void stop_runs(struct class *class, const struct view *view, const struct file *only)
{
    for (struct run *run = TAILQ_FIRST(&class->runs), *next; run; run = next) {
        next = TAILQ_NEXT(run, link);
        if (run->file->view == view && (!only || run->file == only))
            run_stop(run, -EIO);
    }
}

void file_fail(struct file *file, const char *reason, bool is_permanent)
{
    if (file->failed_until == VIOLA_FOREVER)
        return;
    file->failed_until = is_permanent ? VIOLA_FOREVER : viola_now() + RETRY_AFTER;
    viola_refuse_volume(file->volume, reason);
    if (is_permanent)
        stop_runs(file->recipe->class, file->view, file);
}

void run_fail(struct run *run, size_t stage, const char *cause)
{
    struct reason reason;

    if (run->is_stopped)
        return;
    explain(&reason, 0, "applet '%s': %s", run->file->recipe->stages[stage].name, cause);
    run_stop(run, -EIO);
    if (run->file->may_be_no_data)
        viola_set_volume_optional(run->file->volume);
    file_fail(run->file, reason.text, true);
}
