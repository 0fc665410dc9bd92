/* cleaner.c: the cleaner's fiber, and its choice of the segments to clean. */
#include <inttypes.h>

#include "cleaner.h"
#include "staging.h"

/* Free segments needed to move a segment to fewer members without touching the reserve. */
#define EVACUATION_ROOM (CLEANER_RESERVE + 2)

static bool can_be_drained(const struct segment *segment)
{
    return segment->state == SEGMENT_CLOSED && !segment->is_drained && !segment->is_stuck;
}

/* The cost-benefit rule of log-structured file systems: space gained in an old segment stays free
 * for longer. When only the reserve is left, the gain alone counts. */
static double benefit_of(const struct log *log, const struct segment *segment)
{
    double use = (double)segment->row.live / (double)log->space.payload;
    uint64_t age = free_or_emptied(&log->space) > CLEANER_RESERVE
                       ? log->cursor.clock - segment->row.written_at
                       : 0;

    return use > 0.95 ? 0 : (1 - use) * (double)(age + 1) / (1 + use);
}

static uint32_t choose_by_benefit(const struct log *log)
{
    uint32_t best = NO_SEGMENT;
    double best_benefit = 0;

    for (uint32_t index = 0; index < log->space.count; index++) {
        const struct segment *segment = &log->space.segments[index];
        double benefit = can_be_drained(segment) ? benefit_of(log, segment) : 0;

        if (benefit > best_benefit) {
            best = index;
            best_benefit = benefit;
        }
    }
    return best;
}

static uint32_t choose_on_retired(const struct log *log)
{
    for (uint32_t index = 0; index < log->space.count; index++)
        if (can_be_drained(&log->space.segments[index]) &&
            (log->space.segments[index].row.roles & log->members.retired))
            return index;
    return NO_SEGMENT;
}

static uint32_t choose(struct log *log)
{
    struct cleaner *cleaner = &log->cleaner;

    if (cleaner->to_evacuate && free_or_emptied(&log->space) >= EVACUATION_ROOM) {
        uint32_t index = choose_on_retired(log);

        cleaner->to_evacuate = index == NO_SEGMENT ? 0 : cleaner->to_evacuate - 1;
        if (index != NO_SEGMENT)
            return index;
    }
    return free_or_emptied(&log->space) < log->space.goal ? choose_by_benefit(log) : NO_SEGMENT;
}

/* Freeing takes a sync, so emptied segments are freed in batches. */
static bool is_time_to_reclaim(const struct space *space)
{
    uint32_t batch = (space->low - CLEANER_RESERVE) / 2;

    return space->emptied >= batch || space->free <= CLEANER_RESERVE + 1;
}

static int drain_segments(struct migration *migration, uint32_t *drained)
{
    struct log *log = migration->log;
    int err = 0;

    for (uint32_t index; !err && !log->is_closing && (index = choose(log)) != NO_SEGMENT;) {
        log->space.segments[index].is_drained = true;
        ++*drained;
        err = migration_drain(migration, index);
        if (!err && is_time_to_reclaim(&log->space))
            err = space_reclaim(log);
    }
    return err ? err : migration_finish(migration);
}

static void note_stuck(struct log *log, bool has_ended_well)
{
    for (uint32_t index = 0; index < log->space.count; index++) {
        struct segment *segment = &log->space.segments[index];
        bool is_stuck = has_ended_well && segment->is_drained && segment->state == SEGMENT_CLOSED;

        if (is_stuck)
            viola_log(log->node,
                      "the segment at %" PRIu64 " of its members has blocks that cannot be read, "
                      "and is in use until they are overwritten or trimmed",
                      segment_start(log, index) * BLOCK_BYTES);
        segment->is_stuck |= is_stuck;
        segment->is_drained = false;
    }
}

void cleaner_retry_stuck(struct log *log)
{
    for (uint32_t index = 0; index < log->space.count; index++)
        log->space.segments[index].is_stuck = false;
}

static int clean(struct log *log)
{
    struct migration migration = {log};
    const struct staging *staging = &log->staging;
    uint32_t drained = 0;

    migration_end_cold_segment(log);
    int err = space_reclaim(log);
    if (err || !cleaner_is_needed(log))
        return err;
    migration.memory = viola_buffer_get(log->node, migration_memory_size());
    err = drain_segments(&migration, &drained);
    viola_buffer_put(migration.memory);
    note_stuck(log, !err);
    if (!err)
        err = space_reclaim(log);
    if (err || free_or_emptied(&log->space) > CLEANER_RESERVE)
        return err;

    /* Pending records may yet free something. */
    staging_request_replay(log);
    bool has_candidate = choose_by_benefit(log) != NO_SEGMENT;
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
        cleaner->to_evacuate = 0;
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
