/*
 * maintenance.c: giving unused space back to the members, long before the cleaner would need it.
 *
 * The chore frees the segments that are empty or nearly so, takes back those that the map no longer
 * needs, and trims the free ones. It waits for a pause in the writes, since a busy log soon fills
 * them again, and a trimmed range of an image or a thin volume is slower to write.
 */
#include "../core/cleaner.h"
#include "../core/lending.h"
#include "jobs.h"

#define PAUSE VIOLA_SECOND
#define LONGEST_DELAY (60 * VIOLA_SECOND) /* for a log whose writes never pause */

/* Returns false if the chore must end. */
static bool sleep_fully(struct viola_job *job, uint64_t time)
{
    uint64_t end = viola_now() + time;

    for (uint64_t now; (now = viola_now()) < end;)
        if (!viola_job_sleep(job, end - now))
            return false;
    return true;
}

static bool await_pause(struct log *log, struct viola_job *job)
{
    uint64_t deadline = viola_now() + LONGEST_DELAY, appended;

    do {
        appended = log->appended_bytes;
        if (!sleep_fully(job, PAUSE))
            return false;
    } while (appended != log->appended_bytes && viola_now() < deadline);
    return true;
}

static int free_sparse_segments(struct log *log, struct viola_job *job)
{
    struct rewrite rewrite = {log, segment_is_sparse};
    int err = 0;

    while (!err && viola_job_progress(job, 0, 0))
        err = rewrite_step(&rewrite);
    return space_reclaim(log);
}

struct trim {
    struct log *log;
    uint64_t index, slots;
};

/* A free segment may hold anything, so the trim needs no write intent, and may fail. */
static int trim_member(void *context, size_t slot)
{
    const struct trim *trim = context;
    uint64_t length = trim->log->segment;

    if (trim->slots & viola_bit(slot))
        viola_submit(viola_member(trim->log->node, slot),
                     &(struct viola_request){VIOLA_TRIM, 0, trim->index * length, length});
    return 0;
}

/* The segment's row goes last, so a trim that a crash has interrupted is made again. */
static int trim_segment(struct log *log, uint64_t index)
{
    struct segment *segment = &log->space.segments[index];
    struct trim trim = {log, index};
    struct viola_transaction transaction;

    viola_for_each_bit (role, shape_roles(segment->shape) & members_with_segment(log, index))
        trim.slots |= log->members.slots_of_role[role];
    space_set_state(log, segment, SEGMENT_TRIMMING);
    viola_parallel(VIOLA_MAX_MEMBERS, trim_member, &trim);
    viola_begin(log->node, &transaction);
    viola_delete(&transaction, TABLE_SEGMENTS, &index);

    int err = viola_commit(&transaction, VIOLA_UNORDERED);
    segment->rows = err ? segment->rows : 0;
    space_set_state(log, segment, SEGMENT_FREE);
    viola_wake(&log->staging.room);
    return err;
}

/* The cleaner's reserve must stay at hand, even while a member is slow to trim. */
static void trim_free_segments(struct log *log, struct viola_job *job)
{
    const struct space *space = &log->space;

    for (uint32_t index = 0; index < space->count && space_spares_a_segment(log, space->free);
         index++)
        if (segment_needs_trim(&space->segments[index]) &&
            (trim_segment(log, index) < 0 || !viola_job_progress(job, 0, 0)))
            return;
}

/* After an error the work waits for the next request, and the cleaner does what cannot wait. */
int maintenance_run(struct viola_node *node, struct viola_job *job)
{
    struct log *log = viola_state(node);
    struct space *space = &log->space;

    for (;;) {
        while (!space->needs_maintenance)
            if (!viola_job_sleep(job, VIOLA_FOREVER))
                return 0;
        if (!await_pause(log, job))
            return 0;
        if (!shapes_are_equal(space_choose_target(log), space->target))
            reshape_retarget(log);
        space->needs_maintenance = false;
        lending_shrink(log, job);
        /* The job `reshape` finishes a recall that has failed, or has had to wait for this one. */
        if (lending_has_work(log))
            reshape_start(log);
        if (free_sparse_segments(log, job) == 0)
            trim_free_segments(log, job);
    }
}
