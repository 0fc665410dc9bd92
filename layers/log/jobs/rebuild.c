/* rebuild.c: giving a member the fragments that it lacks, of the segments that are in use. */
#include <string.h>

#include "../core/space.h"
#include "jobs.h"

#define STEP_BYTES (8 * VIOLA_MIB) /* of the member */
#define PARALLEL_SEGMENTS 4
#define STOPPED 1

struct rebuild {
    struct log *log;
    size_t slot;
    struct viola_member_info member;
    uint32_t next, end; /* segments */
};

static int rebuild_fragment(struct image *image, void *context)
{
    const struct rebuild *rebuild = context;
    const struct stripe *stripe = &image->header->stripe;
    struct log *log = rebuild->log;
    uint64_t offset = stripe->position * BLOCK_BYTES, length = (stripe->rows + 1) * BLOCK_BYTES;
    int result = viola_is_stale(log->node, rebuild->slot, offset, length);
    unsigned column = 0;

    if (result <= 0)
        return result;
    while (column < MOST_ROLES && stripe_role(log, stripe, column) != rebuild->member.role)
        column++;
    if (column == MOST_ROLES)
        return VIOLA_CORRUPT;
    /* A copy of either side would give it a majority that it has not earned. */
    if (!image_load_whole(image))
        return 0;
    length = (stripe->rows + 1) * BLOCK_BYTES;
    image_repair(image);
    /* A block that is lost is written as it stands, and fails its CRC there. A read that has failed
     * may work the next time, so it gets one more. */
    if (image->lost[column] && image->unreadable > log->parity)
        image_load(image, 0, stripe->rows + 1, true);
    viola_for_each_bit (row, image->lost[column])
        memset(image_cell(image, column, (uint32_t)row), 0, BLOCK_BYTES);
    if (image->lost[column])
        viola_log(log->node, "%u blocks of '%s' cannot be rebuilt",
                  viola_count_bits(image->lost[column]), rebuild->member.name);
    result = viola_write(viola_member(log->node, rebuild->slot), image_cell(image, column, 0),
                         length, offset, 0);
    log->rebuilt += result ? 0 : length;
    return result;
}

static int rebuild_segments(void *context, size_t unused)
{
    struct rebuild *rebuild = context;
    struct log *log = rebuild->log;
    int err = 0;

    while (!err && rebuild->next < rebuild->end) {
        uint32_t index = rebuild->next++;
        const struct segment *segment = &log->space.segments[index];

        if (!segment_is_in_use(segment) || !(segment->row.roles & viola_bit(rebuild->member.role)))
            continue;

        void *memory = viola_buffer_get(log->node, IMAGE_BYTES);
        err = segment_walk(log, index, memory, rebuild_fragment, rebuild);
        viola_buffer_put(memory);
        err = err == VIOLA_CORRUPT ? 0 : err;
    }
    return err;
}

/* Stripes that were begun before the member came in are not on it, and must be in the tables. */
static int await_earlier_stripes(struct log *log)
{
    struct viola_lock lock;

    viola_lock(log->node, &lock, LOCK_COLD_STRIPE, 1, VIOLA_SHARED);
    viola_unlock(log->node, &lock);
    return log_replay_all(log);
}

/* May return STOPPED. */
static int rebuild_member(struct log *log, struct viola_job *job, size_t slot)
{
    struct rebuild rebuild = {log, slot};
    uint64_t segment_bytes = log->geometry.segment_rows * BLOCK_BYTES, offset = 0, length;
    uint64_t step = viola_max(STEP_BYTES, segment_bytes);
    int err = viola_member_info(log->node, slot, &rebuild.member) ? await_earlier_stripes(log)
                                                                  : VIOLA_GONE;

    while (!err && !(err = viola_next_stale(log->node, slot, &offset, &length))) {
        uint64_t start = viola_round_down(offset, step), rebuilt = log->rebuilt;

        /* Empty steps cost nothing, so they share a flush. */
        for (uint64_t end = offset + length, at = start;
             !err && at < end && rebuilt == log->rebuilt; offset = at += step) {
            rebuild.next = (uint32_t)viola_min(at / segment_bytes, log->space.count);
            rebuild.end = (uint32_t)viola_min((at + step) / segment_bytes, log->space.count);
            err = viola_parallel(PARALLEL_SEGMENTS, rebuild_segments, &rebuild);
        }
        if (!err)
            err = viola_mark_current(log->node, slot, rebuild.member.tenure, start, offset - start);
        if (!err && !viola_job_progress(job, offset, viola_max(offset, rebuild.member.size)))
            return STOPPED;
    }
    /* With nothing left that is stale, this makes it whole. */
    return err == -ENOENT ? viola_mark_current(log->node, slot, rebuild.member.tenure, 0, 0) : err;
}

int rebuild_run(struct viola_node *node, struct viola_job *job)
{
    struct log *log = viola_state(node);

    while (log->members.rebuilding) {
        int result = rebuild_member(log, job, viola_lowest_bit(log->members.rebuilding));

        if (result < 0 && result != VIOLA_GONE)
            viola_log(node, "the rebuild is held up, and will try again: %s", strerror(-result));
        if (result == STOPPED || !viola_job_sleep(job, result ? RETRY_INTERVAL : 0))
            return 0;
    }
    return viola_sync(node);
}
