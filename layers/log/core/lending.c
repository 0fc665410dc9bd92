/*
 * lending.c: lending segments to the store as the tables grow, and taking them back.
 *
 * The store has the only record of the loans. map_space.c says how much room the tables should
 * have.
 *
 * Invariants:
 *  - A record is admitted only if the tables have durable room for it, so neither replay nor
 *    recovery needs a loan.
 *  - A segment is lent only from the free space above the cleaner's reserve.
 *  - A segment counts as lent from before its loan begins until after the loan has durably ended.
 */
#include "lending.h"
#include "cleaner.h"

static struct segment *segment_of_loan(const struct log *log, const struct viola_loan *loan)
{
    return &log->space.segments[loan->offset / log->segment];
}

int lending_load(struct log *log)
{
    struct viola_loan loan;

    for (size_t i = 0; viola_loan_at(log->node, i, &loan); i++) {
        if (loan.offset / log->segment >= log->space.count)
            return viola_fail(log->node, EBUSY, "its map uses the space that a child has lost");

        struct segment *segment = segment_of_loan(log, &loan);
        /* The end of the loan was in a part of the journal that the operator has given up. */
        if (segment->state != SEGMENT_FREE && loan.is_recalled)
            continue;
        if (segment->state != SEGMENT_FREE || loan.length != log->segment)
            return VIOLA_CORRUPT;
        segment->shape =
            shape_of(loan.roles, viola_min(loan.copies, viola_count_bits(loan.roles)) - 1);
        space_set_state(log, segment, loan.is_recalled ? SEGMENT_RECALLED : SEGMENT_LENT);
    }
    map_measure(log);
    space_measure(log);
    return 0;
}

/* The segment's row says that the segment has been written, so that it is trimmed once free. */
static int note_written(struct log *log, uint64_t index)
{
    struct segment *segment = &log->space.segments[index];
    struct viola_transaction transaction;

    segment->rows = (uint32_t)log->geometry.segment_rows;

    struct segment_row row = segment_to_row(log, segment);
    viola_begin(log->node, &transaction);
    viola_put(&transaction, TABLE_SEGMENTS, &index, &row);
    return viola_commit(&transaction, VIOLA_UNORDERED);
}

/* Returns -EAGAIN if the cleaner has to free a segment first. */
static int lend_one(struct log *log)
{
    uint32_t index = space_first_free(log, 0);

    if (index == NO_SEGMENT || !segment_payload(log, &log->space.segments[index]) ||
        !space_spares_a_segment(log, log->space.free)) {
        cleaner_wake(log);
        return -EAGAIN;
    }

    struct segment *segment = &log->space.segments[index];
    struct viola_loan loan = loan_for(log, index, segment->wanted);
    segment->shape = lent_shape(segment->wanted);
    segment->birth = viola_random();
    space_set_state(log, segment, SEGMENT_LENT);
    log->space.unsynced_pages += viola_loan_pages(&loan);
    cleaner_wake(log);

    int err = viola_lend(log->node, &loan);
    if (!err)
        return note_written(log, index);
    log->space.unsynced_pages -= viola_loan_pages(&loan);
    space_set_state(log, segment, SEGMENT_FREE);
    return err;
}

static int sync_room(struct log *log)
{
    int err = viola_sync_table_room(log->node);

    if (!err)
        log->space.unsynced_pages = 0;
    space_report(log);
    return err;
}

/* Lends until the tables have room for this many pages, or until the cleaner has to catch up. Loans
 * that replace others may exceed the capacity, since the pages have both places for a while. */
static int grow(struct log *log, uint64_t wanted, bool replaces)
{
    struct viola_lock lock;

    viola_lock(log->node, &lock, LOCK_LENDING, 1, VIOLA_EXCLUSIVE);
    int err = sync_room(log);
    for (uint64_t room; !err && (room = log_table_room(log)) < wanted;) {
        do
            err = log_can_lend(log) && (replaces || space_used(log) <= space_limit(log))
                      ? lend_one(log)
                      : -ENOSPC;
        while (!err && room + log->space.unsynced_pages < wanted && !cleaner_is_needed(log));

        int sync_err = log->space.unsynced_pages ? sync_room(log) : 0;
        err = sync_err ? sync_err : err;
        if (cleaner_is_needed(log))
            break;
    }
    viola_unlock(log->node, &lock);
    return err;
}

/* After an error the fiber waits for the next stripe. A writer gets the error if that lasts. */
void lending_run(void *context)
{
    struct log *log = context;

    while (!log->is_closing) {
        int err = map_lacks_room(log) ? grow(log, map_wanted_room(log), false) : 0;

        if (!log->is_closing && (err || !map_lacks_room(log)))
            viola_wait(&log->space.to_lend, VIOLA_FOREVER);
    }
}

int log_make_room_for_rows(struct log *log, uint64_t count)
{
    const struct failures *failures = &log->cleaner.failures;
    uint64_t seen = failures->count;

    /* Most pending rows turn out to need no page of their own. */
    if (log->space.new_rows)
        return log_replay_all(log);

    int err = grow(log, map_pending_pages(log, count), false);
    if (log->space.new_rows || log_takes_rows(log, count))
        return 0;
    if (err != -EAGAIN)
        return err;
    if (!log->is_started)
        return -ENOSPC;
    if (!space_spares_a_segment(log, log->space.free))
        viola_wait(&log->staging.room, viola_now() + RETRY_INTERVAL);
    return failures->count == seen ? 0 : failures->err;
}

/* Recalls loans, newest first, for as long as the tables keep room for `kept` more pages than the
 * pending records need. */
static int recall(struct log *log, bool only_misshapen, uint64_t kept)
{
    struct viola_loan loan;
    size_t count = 0;
    int err = 0;

    while (viola_loan_at(log->node, count, &loan))
        count++;
    while (!err && count-- && viola_loan_at(log->node, count, &loan)) {
        struct segment *segment = segment_of_loan(log, &loan);

        if (loan.is_recalled || (only_misshapen && !segment_is_misshapen(segment)) ||
            log_table_room(log) < viola_loan_pages(&loan) + map_pending_pages(log, 0) + kept)
            continue;
        space_set_state(log, segment, SEGMENT_RECALLED);
        err = viola_recall(log->node, count);
        if (err)
            space_set_state(log, segment, SEGMENT_LENT);
    }
    return err;
}

static bool has_recalled(const struct log *log)
{
    for (uint32_t index = 0; index < log->space.count; index++)
        if (log->space.segments[index].state == SEGMENT_RECALLED)
            return true;
    return viola_is_recalling(log->node);
}

bool lending_has_work(const struct log *log)
{
    return !log->space.is_recalling && has_recalled(log);
}

static int take_back(struct log *log, struct viola_job *job)
{
    int err = viola_return_loans(log->node, job);

    for (uint32_t index = 0; !err && index < log->space.count; index++)
        if (log->space.segments[index].state == SEGMENT_RECALLED)
            space_set_state(log, &log->space.segments[index], SEGMENT_FREE);
    space_report(log);
    viola_wake(&log->staging.room);
    return err;
}

/* How many pages of misshapen loans to move in one round. Their new segments count against the free
 * space until the round ends, so it takes half of that, or else a single loan. */
static uint64_t pages_to_replace(const struct log *log)
{
    uint64_t sum = 0, largest = 0;

    for (uint32_t index = 0; index < log->space.count; index++) {
        const struct segment *segment = &log->space.segments[index];

        if (segment->state != SEGMENT_LENT || !segment_is_misshapen(segment))
            continue;
        sum += shape_pages(log, segment->shape);
        largest = viola_max(largest, shape_pages(log, segment->shape));
    }
    return viola_max(largest, viola_min(sum, log->free / 2 / viola_max(log->space.page_cost, 1)));
}

static int replace(struct log *log, struct viola_job *job, uint64_t pages)
{
    /* Fixed pages that the engine has recalled may leave no room at all. */
    int err = grow(log, pages + map_pending_pages(log, 0) + 1, pages);
    int recall_err = recall(log, true, 0);

    if (recall_err || !has_recalled(log))
        return recall_err ? recall_err : err;
    /* Fixed pages must not move into the places that replay needs. */
    if (!log->space.recalled && log_table_room(log) <= map_pending_pages(log, 0))
        return err;
    return take_back(log, job);
}

int lending_reshape(struct log *log, struct viola_job *job)
{
    uint64_t pages = pages_to_replace(log);

    if (!pages && !lending_has_work(log))
        return log->space.is_recalling && viola_is_recalling(log->node) ? -EAGAIN : -ENOENT;
    if (log->space.is_recalling)
        return -EAGAIN;
    log->space.is_recalling = true;
    int err = replace(log, job, pages);
    log->space.is_recalling = false;
    space_request_maintenance(log);
    return err;
}

int lending_shrink(struct log *log, struct viola_job *job)
{
    /* While the loans change their shape, the spare room is meant for that. */
    if (log->space.is_recalling || !log->space.lent_pages || pages_to_replace(log) ||
        has_recalled(log))
        return 0;
    log->space.is_recalling = true;

    int err = grow(log, 0, false);
    if (!err && map_has_surplus(log))
        err = recall(log, false, map_kept_room(log));
    if (!err && has_recalled(log))
        err = take_back(log, job);
    log->space.is_recalling = false;
    return err;
}
