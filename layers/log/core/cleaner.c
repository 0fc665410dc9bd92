/* cleaner.c: the cleaner's fiber, and its choice of the segments to clean. */
#include "cleaner.h"
#include "staging.h"

/* Above this share of live bytes, the end of a cold stripe may cost more than cleaning gains. */
#define FULLEST_CLEANED 0.98

static bool is_down_to_reserve(const struct log *log)
{
    return !space_spares_a_segment(log, free_or_emptied(&log->space));
}

/* The cost-benefit rule of log-structured file systems: space gained in an old segment stays free
 * for longer. When only the reserve is left, the gain alone counts. */
static double benefit_of(const struct log *log, const struct segment *segment)
{
    double use = (double)segment->live / (double)viola_max(segment_payload(log, segment), 1);
    uint64_t age = is_down_to_reserve(log) ? 0 : log->cursor.clock - segment->written_at;

    return use > FULLEST_CLEANED ? 0 : (1 - use) * (double)(age + 1) / (1 + use);
}

static uint32_t choose_by_benefit(const struct log *log)
{
    uint32_t best = NO_SEGMENT;
    double best_benefit = 0;

    for (uint32_t index = 0; index < log->space.count; index++) {
        const struct segment *segment = &log->space.segments[index];
        double benefit = segment_can_be_drained(segment) ? benefit_of(log, segment) : 0;

        if (benefit > best_benefit) {
            best = index;
            best_benefit = benefit;
        }
    }
    return best;
}

static uint32_t choose(const struct migration *migration)
{
    const struct log *log = migration->log;
    uint32_t paused = drain_paused_in(log, &log->cleaner.drain);

    if (log->is_closing || migration_should_pause(migration) ||
        free_or_emptied(&log->space) >= log->space.budget.goal)
        return NO_SEGMENT;
    return paused != NO_SEGMENT ? paused : choose_by_benefit(log);
}

/* Freeing takes a sync, so emptied segments are freed in batches. */
static bool is_time_to_reclaim(const struct space *space)
{
    const struct budget *budget = &space->budget;

    return space->emptied >= (budget->low - budget->reserve) / 2 ||
           space->free <= budget->reserve + budget->largest;
}

static int drain_segments(struct migration *migration)
{
    struct log *log = migration->log;
    int err = 0;

    for (uint32_t index; !err && (index = choose(migration)) != NO_SEGMENT;) {
        err = migration_drain(migration, index, &log->cleaner.drain);
        if (!err && is_time_to_reclaim(&log->space))
            err = space_reclaim(log);
    }
    log->cleaner.is_wanted |= migration_should_pause(migration);
    return err;
}

void cleaner_retry_stuck(struct log *log)
{
    for (uint32_t index = 0; index < log->space.count; index++)
        log->space.segments[index].is_stuck = false;
}

static int clean(struct log *log)
{
    const struct staging *staging = &log->staging;
    struct migration migration;
    int err = space_reclaim(log);

    if (err || !cleaner_is_needed(log))
        return err;
    migration_begin(log, &migration, true);
    err = migration_end(&migration, drain_segments(&migration));
    if (err)
        log->cleaner.drain = (struct drain){0};
    else
        err = space_reclaim(log);
    if (err || !is_down_to_reserve(log))
        return err;

    /* Pending records may yet free something, and so may those of the open stripe. */
    bool has_candidate = choose_by_benefit(log) != NO_SEGMENT;
    if (!has_candidate)
        staging_seal(log);
    staging_request_replay(log);
    log->cleaner.is_wanted |= has_candidate;
    if (staging->memory->first < staging->sealed || has_candidate)
        return 0;
    cleaner_retry_stuck(log);
    return migration.read_error ? migration.read_error : -ENOSPC;
}

void cleaner_run(void *context)
{
    struct log *log = context;
    struct cleaner *cleaner = &log->cleaner;

    while (!log->is_closing) {
        if (!cleaner->is_wanted || !cleaner_is_needed(log)) {
            viola_wait(&cleaner->wanted, VIOLA_FOREVER);
            continue;
        }
        cleaner->is_wanted = false;
        cleaner->is_running = true;
        int err = clean(log);
        cleaner->is_running = false;
        if (err && !log->is_closing) {
            viola_log(log->node, "cannot clean: %s", strerror(-err));
            note_failure(&cleaner->failures, err);
        }
        if (err || cleaner->credit < 0)
            viola_wake(&log->staging.room);
        cleaner->credit = 0;
        for (uint64_t deadline = viola_now() + RETRY_INTERVAL;
             err && !log->is_closing && viola_wait(&cleaner->wanted, deadline);)
            continue;
        viola_jobs_wake(log->node);
        viola_sleep(0);
    }
}
