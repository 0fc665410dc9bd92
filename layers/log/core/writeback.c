/*
 * writeback.c: writing sealed stripes in parallel, and then replaying them in order.
 *
 * Their data has been acknowledged, so a step that fails is retried until it works. Requests that
 * wait for the step meanwhile get its error.
 */

#include "cleaner.h"
#include "staging.h"

#define WRITERS 6

/* A hint goes to more members than a short stripe does, and the next flush waits for them all. So
 * on average at most one is written in the time of this many flushes, after a burst. */
#define FLUSHES_PER_HINT 32
#define HINT_BURST 16
#define LONGEST_HINT_INTERVAL (4 * VIOLA_SECOND)

int staged_write(struct log *log, const struct staged *staged)
{
    const struct stripe *stripe = &staged->sealed;
    char *fragments = viola_buffer_get(log->node, stripe_size(stripe));

    stripe_build(log, stripe, staged_data(log, staged), staged_records(log, staged), fragments);
    int err = stripe_write(log, stripe, fragments);
    viola_buffer_put(fragments);
    return err;
}

static void pause_after(struct log *log, const char *step, int err, struct viola_event *event)
{
    struct staging *staging = &log->staging;
    uint64_t deadline = viola_now() + RETRY_INTERVAL;

    viola_log(log->node, "cannot %s a stripe, and will try again: %s", step, strerror(-err));
    note_failure(&staging->failures, err);
    viola_wake(&staging->room);
    viola_wake(&staging->progress);
    while (!log->is_closing && viola_wait(event, deadline))
        continue;
}

static void note_written(struct staging *staging, uint64_t index)
{
    staging->written_early |= viola_bit(index - staging->written);
    for (; staging->written_early & 1; staging->written_early >>= 1)
        staging->written++;
    viola_wake(&staging->progress);
    viola_wake(&staging->to_replay);
}

static void write_stripes(void *context)
{
    struct log *log = context;
    struct staging *staging = &log->staging;

    while (!log->is_closing) {
        if (staging->taken == staging->sealed) {
            viola_wait(&staging->to_write, VIOLA_FOREVER);
            continue;
        }

        uint64_t index = staging->taken++;
        int err;
        while ((err = staged_write(log, staged_at(log, index))) && !log->is_closing)
            pause_after(log, "write", err, &staging->to_write);
        if (!err)
            note_written(staging, index);
    }
}

static void release(struct log *log, const struct staged *staged)
{
    struct staging *staging = &log->staging;
    const struct stripe *stripe = &staged->sealed;
    const char *records = staged_records(log, staged);

    for_each_record (record, stripe, records)
        log_service(log, record->service)->type->release(log, record);
    if (segment_of(log, stripe->next) != segment_of(log, stripe->position))
        space_close(log, segment_of(log, stripe->position));
    harden(&staging->memory->first, staging->memory->first + 1);
    space_report(log);
    cleaner_wake(log);
    viola_wake(&staging->room);
    viola_wake(&staging->progress);
}

static void replay_stripes(void *context)
{
    struct log *log = context;
    struct staging *staging = &log->staging;

    while (!log->is_closing) {
        const struct staged *staged = staged_at(log, staging->memory->first);

        if (viola_now() >= staging->replay_at) {
            staging->replay_at = VIOLA_FOREVER;
            staging_seal(log);
            staging_request_replay(log);
        }
        if (staging->memory->first >= viola_min(staging->wanted, staging->written)) {
            viola_wait(&staging->to_replay, staging->replay_at);
            continue;
        }

        int err = stripe_replay(log, &staged->sealed, staged_records(log, staged));
        if (err)
            pause_after(log, "replay", err, &staging->to_replay);
        else
            release(log, staged);
    }
}

/* A hint records on the members which stripes are flushed. The next stripe says so too, but it may
 * be missing or damaged. With the hint, recovery can tell damage from a torn write. */
static void write_hints(void *context)
{
    struct log *log = context;
    struct staging *staging = &log->staging;
    uint64_t hinted = staging->head.flushed, due = 0;

    while (!log->is_closing) {
        uint64_t now = viola_now();

        if (hinted == staging->head.flushed || now < due) {
            viola_wait(&staging->to_hint, hinted == staging->head.flushed ? VIOLA_FOREVER : due);
            continue;
        }

        uint64_t interval =
            viola_min(FLUSHES_PER_HINT * staging->flush_time, LONGEST_HINT_INTERVAL);
        due = viola_max(due, now - viola_min(now, HINT_BURST * interval)) + interval;
        hinted = staging->head.flushed;
        viola_write_hint(log->node, hinted);
    }
}

void writeback_start(struct log *log)
{
    for (int i = 0; i < WRITERS; i++)
        viola_spawn(&log->fibers, write_stripes, log);
    viola_spawn(&log->fibers, replay_stripes, log);
    viola_spawn(&log->fibers, write_hints, log);
}

/* Waits until `index` has passed every stripe that is sealed now. */
static int wait_for(struct staging *staging, const uint64_t *index)
{
    uint64_t goal = staging->sealed, seen = staging->failures.count;

    while (*index < goal) {
        if (staging->failures.count != seen)
            return staging->failures.err;
        viola_wait(&staging->progress, VIOLA_FOREVER);
    }
    return 0;
}

int log_replay_all(struct log *log)
{
    staging_seal(log);
    staging_request_replay(log);
    return wait_for(&log->staging, &log->staging.memory->first);
}

int log_flush(struct viola_node *node, const struct viola_request *request)
{
    struct log *log = viola_state(node);

    staging_seal(log);

    uint64_t stamp = log->staging.head.stamp, start = viola_now();
    int err = wait_for(&log->staging, &log->staging.written);
    if (!err)
        err = viola_sync(node);
    if (err)
        return err;
    log->staging.head.flushed = stamp;
    log->staging.flush_time = viola_now() - start;
    viola_wake(&log->staging.to_hint);
    return 0;
}
