/* sizing.c: the pass that finds out how large a file's view is. */

#include "view.h"

/* Several jobs run, so that a small file need not wait for a large file. */
static const char *const job_names[] = {"size", "size 2", "size 3", "size 4"};

/* The start of the output is kept, since that is what a client reads next. */
static int run_to_end(struct run *run, struct viola_job *job)
{
    const struct recipe *recipe = run->file->recipe;
    bool locates = recipe->stages[recipe->stage_count - 1].traits & TRAIT_LOCATES;
    uint64_t kept = locates ? 0 : recipe->class->limits.cache / 8 * 7;
    int err = 0;

    for (uint64_t offset = 0; !err && offset < kept && offset < run->intake.size;
         offset += CHUNK_BYTES)
        err = run_generate(run, offset, job);
    return err ? err : run_generate(run, PAST_THE_END, job);
}

static void measure(struct file *file, struct viola_job *job)
{
    struct run *run = NULL;
    struct reason reason;
    int err = reader_acquire(file, PAST_THE_END, job, &run);

    if (run) {
        err = run_to_end(run, job);
        file->size = err ? UNKNOWN_SIZE : run->intake.size;
        run_release(run);
    }
    if (!err) {
        *file->remembered_size = file->size;
        viola_settle_volume(file->volume, file->size);
    } else if (!viola_job_must_stop(job) && file->failed_until <= viola_now()) {
        explain(&reason, 0, "cannot read the file: %s", strerror(-err));
        file_fail(file, reason.text, false);
    }
}

static int size_files(struct viola_node *node, struct viola_job *job)
{
    struct view *view = viola_state(node);

    for (struct file *file; (file = STAILQ_FIRST(&view->to_size)) && !viola_job_must_stop(job);) {
        STAILQ_REMOVE_HEAD(&view->to_size, in_queue);
        measure(file, job);
        file->is_queued = false;
    }
    return 0;
}

void sizing_request(struct viola_node *volume)
{
    struct file *file = viola_state(volume);

    if (file->is_queued || file->failed_until > viola_now())
        return;
    viola_refuse_volume(volume, NULL);
    if (file->size != UNKNOWN_SIZE)
        return;
    file->is_queued = true;
    STAILQ_INSERT_TAIL(&file->view->to_size, file, in_queue);
    for (size_t i = 0; i < VIOLA_COUNT_OF(job_names) &&
                       viola_job_start(file->view->node, job_names[i], size_files) == -EALREADY;
         i++)
        continue;
}
