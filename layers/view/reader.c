/*
 * reader.c: chooses the run that generates a chunk that the cache lacks.
 *
 * A pipeline that cannot start in the middle loses all its work when it seeks back or is stopped.
 * So a recently used run stays with its reader, until another reader has waited too long.
 *
 * All runs but one count against `memory`, so that views work however small that is.
 */

#include "view.h"

#define RESERVED_FOR (200 * VIOLA_MILLISECOND)
#define LONGEST_WAIT (2 * VIOLA_SECOND)
#define STUCK_AFTER VIOLA_SECOND
#define RECHECK_INTERVAL (50 * VIOLA_MILLISECOND)

struct choice {
    struct run *near;  /* will soon reach the chunk */
    struct run *own;   /* of this file, and free to seek */
    struct run *other; /* of another file, and free to be stopped */
};

static bool is_better(const struct run *run, const struct run *best, uint64_t offset)
{
    return !best || offset - run->intake.expected < offset - best->intake.expected;
}

static bool is_free(const struct run *run, bool has_waited_long)
{
    return !run->is_busy && (has_waited_long || viola_now() - run->used_at > RESERVED_FOR ||
                             run->intake.expected >= run->intake.size);
}

static struct choice find_candidates(const struct file *file, uint64_t offset, bool has_waited_long)
{
    struct choice choice = {0};
    struct run *run;

    TAILQ_FOREACH (run, &file->recipe->class->runs, link) {
        uint64_t position = run->is_busy ? run->sought : run->intake.expected;

        if (run->file != file) {
            if (is_free(run, has_waited_long) &&
                (!choice.other || run->used_at < choice.other->used_at))
                choice.other = run;
        } else if (!intake_must_seek(&(struct intake){position}, offset)) {
            choice.near = is_better(run, choice.near, offset) ? run : choice.near;
        } else if (is_free(run, has_waited_long) || (!run->is_busy && index_is_dense(file))) {
            choice.own = is_better(run, choice.own, offset) ? run : choice.own;
        }
    }
    return choice;
}

/* A run that waits long for its input may be waiting for a view beneath it, or for a hung disk. */
static bool is_stuck(const struct run *run)
{
    return run->is_feeding && viola_now() - run->feeding_since > STUCK_AFTER;
}

/* Whether a new run may start. If memory is short, an idle run of any class is stopped. */
static bool find_memory(bool has_waited_long, bool *is_charged)
{
    for (;;) {
        struct run *idle = NULL, *run;
        struct class *class;
        bool has_uncharged = false;

        LIST_FOREACH (class, &classes, link) {
            TAILQ_FOREACH (run, &class->runs, link) {
                has_uncharged |= !run->is_charged && !is_stuck(run);
                if (is_free(run, has_waited_long) && (!idle || run->used_at < idle->used_at))
                    idle = run;
            }
        }
        *is_charged = has_uncharged && viola_charge_memory(RUN_BYTES);
        if (*is_charged || !has_uncharged)
            return true;
        if (!idle)
            return false;
        run_stop(idle, -ECANCELED);
    }
}

int reader_acquire(struct file *file, uint64_t offset, struct viola_job *job, struct run **result)
{
    struct class *class = file->recipe->class;
    uint64_t since = viola_now();

    for (*result = NULL; !cache_find(file, offset);
         viola_wait(&class->changed, viola_now() + RECHECK_INTERVAL)) {
        if (file->failed_until == VIOLA_FOREVER || viola_job_must_stop(job))
            return -EIO;

        bool has_waited_long = viola_now() - since > LONGEST_WAIT, is_charged;
        struct choice choice = find_candidates(file, offset, has_waited_long);
        struct run *run = choice.near ? choice.near : choice.own;
        if (!run && choice.other && class->run_count == class->limits.concurrency)
            run_stop(choice.other, -ECANCELED);
        if (run && !run->is_busy) {
            run->is_busy = true;
            run->holders++;
        } else if (run || class->run_count == class->limits.concurrency ||
                   !find_memory(has_waited_long, &is_charged)) {
            continue;
        } else if (!(run = run_create(file, is_charged))) {
            return -ENOMEM;
        }
        run->sought = offset;
        *result = run;
        break;
    }
    return 0;
}

int reader_read(struct file *file, char *data, uint64_t length, uint64_t offset)
{
    while (length) {
        uint64_t skip = offset % CHUNK_BYTES, count = viola_min(length, CHUNK_BYTES - skip);
        const char *chunk = cache_find(file, offset - skip);
        struct run *run = NULL;
        int err = chunk ? 0 : reader_acquire(file, offset - skip, NULL, &run);

        if (run) {
            err = run_generate(run, offset - skip, NULL);
            run_release(run);
        }
        if (err)
            return err;
        if (chunk) {
            data = mempcpy(data, chunk + skip, count);
            offset += count;
            length -= count;
        }
    }
    return 0;
}
