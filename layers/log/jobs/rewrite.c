/* rewrite.c: one step of a job that empties the segments of its choice. */
#include "../core/cleaner.h"
#include "jobs.h"

/* The search goes on from the last choice, so the members are read in order. */
static uint32_t choose(const struct rewrite *rewrite)
{
    const struct space *space = &rewrite->log->space;

    for (uint32_t step = 0; step < space->count; step++) {
        uint32_t index = (rewrite->drain.index + step) % space->count;

        if (segment_can_be_drained(&space->segments[index]) &&
            rewrite->is_chosen(rewrite->log, &space->segments[index]))
            return index;
    }
    return NO_SEGMENT;
}

int rewrite_step(struct rewrite *rewrite)
{
    struct log *log = rewrite->log;
    struct migration migration;
    int err = 0;

    migration_begin(log, &migration, false);

    bool has_work = choose(rewrite) != NO_SEGMENT;
    for (uint32_t index;
         !err && !migration_should_pause(&migration) && (index = choose(rewrite)) != NO_SEGMENT;)
        err = migration_drain(&migration, index, &rewrite->drain);
    err = migration_end(&migration, err);
    if (err && err != -EAGAIN)
        rewrite->drain.row = 0;
    cleaner_wake(log);
    return has_work ? err : -ENOENT;
}
