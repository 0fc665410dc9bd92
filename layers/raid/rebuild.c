/*
 * rebuild.c: the job that gives a member what it lacks.
 *
 * Invariants:
 *  - Writes reach every member that is in. So what has been rebuilt stays right until it is marked
 *    as current, and a stripe that is not in use needs nothing.
 *  - No record from an earlier tenure is left to be repeated over what is rebuilt.
 *  - A block that cannot be recovered is listed as lost, and the rebuild goes on.
 */
#include <string.h>

#include "raid.h"

#define STEP_BYTES (4 * VIOLA_MIB)

/* A crash loses the work since the last mark. Each mark costs flushes. */
#define SHORTEST_MARK_INTERVAL (VIOLA_SECOND / 2)
#define LONGEST_MARK_INTERVAL (10 * VIOLA_SECOND)
#define FEWEST_MARKS 8

struct rebuild {
    struct viola_node *node;
    struct raid *raid;
    struct viola_job *job;
    uint8_t slot;
    uint32_t role, tenure;
    uint64_t member_bytes; /* when the pass began */
    uint64_t offset;       /* of the step */
    uint64_t done, total, refusals_seen;
    bool must_stop;
};

void lock_size(struct viola_node *node, struct viola_lock *lock)
{
    viola_lock(node, lock, UINT64_MAX - 1, 1, VIOLA_EXCLUSIVE);
}

/* A member that is being replaced serves like any other copy. */
static int rebuild_band(struct band *band)
{
    const struct rebuild *rebuild = band->span->context;
    struct raid *raid = band->raid;
    uint64_t cell = viola_lowest_bit(band->cells), offset = band->span->start + band->column;
    struct holder holder = {offset, rebuild->tenure, rebuild->slot};
    int result = band_load(band, band->cells);

    if (result == VIOLA_CORRUPT)
        return lost_set(band->node, rebuild->slot, offset, band->width, true);
    if (result || (result = band_inherit_unverified(band)))
        return result;

    /* A mirror in place cannot tell what was never written, but need not spend space on it. */
    bool is_hole = raid->is_in_place && memcmp(band->contents[cell], zeroes, band->width) == 0;
    result = holder_submit(band->node, &holder, is_hole ? VIOLA_ZERO : VIOLA_WRITE, 0,
                           is_hole ? NULL : band->contents[cell], band->width);
    if (result)
        return result;
    raid->rebuilt += band->width;
    return lost_set(band->node, rebuild->slot, offset, band->width, false);
}

/* Whether the sources may have rotted unnoticed, and there are enough of them to find out. The
 * rebuilt member would otherwise join the rotten one, and the two would outvote the good one. */
static bool must_compare_sources(const struct band *band)
{
    const struct raid *raid = band->raid;
    struct holder holders[MOST_HOLDERS];
    size_t count = band_holders(band, band_related_cells(band), holders), sources = 0;
    bool are_checked = true, is_copied = false;

    for (const struct holder *holder = holders; holder < holders + count; holder++) {
        if (!(raid->whole & viola_bit(holder->slot)))
            continue;
        sources++;
        are_checked &= viola_child_verifies(viola_member(band->node, holder->slot));
        is_copied |= raid->checks && (band->cells & viola_bit(holder->cell));
    }
    return !are_checked && !is_copied && sources > (raid->checks ? raid->shape.data_cells : 1);
}

static int rebuild_piece(void *context, size_t index)
{
    struct rebuild *rebuild = context;
    const struct raid *raid = rebuild->raid;
    uint64_t offset = rebuild->offset + index * raid->band_bytes, column = offset % raid->chunk;
    uint64_t width = viola_min(raid->band_bytes, rebuild->member_bytes - offset);
    unsigned row = (unsigned)(offset % raid->depth / raid->chunk), cell = 0;
    /* Its start is that of the chunk on the member. */
    struct span span = {rebuild->node, offset / raid->depth, offset - column, .context = rebuild};
    struct viola_lock lock;

    while (!(raid->layout->place(&raid->shape, span.stripe, cell, row) & viola_bit(rebuild->role)))
        cell++;

    struct band band = band_of(&span, column, width, viola_bit(cell));
    int result = must_compare_sources(&band) ? mend_sources(&band) : 0;
    if (result)
        return result;
    viola_lock(span.node, &lock, span.stripe * raid->chunk + column, width, VIOLA_SHARED);
    result = stripe_is_used(span.node, span.stripe);
    if (result > 0)
        result = band_run(&band, rebuild_band);
    viola_unlock(span.node, &lock);
    return result;
}

/* Moves `offset` up to the next bytes that are both stale and in use, or returns -ENOENT. */
static int next_needed(const struct rebuild *rebuild, size_t slot, uint64_t *offset,
                       uint64_t *length)
{
    uint64_t depth = rebuild->raid->depth;
    int result;

    while (!(result = viola_next_stale(rebuild->node, slot, offset, length))) {
        uint64_t next = viola_divide_up(rebuild->member_bytes, depth);

        if (*offset >= rebuild->member_bytes)
            return -ENOENT;
        result = stripes_are_used(rebuild->node, *offset / depth, &next);
        if (result) {
            *length = viola_min(*length, viola_min(next * depth, rebuild->member_bytes) - *offset);
            return result < 0 ? result : 0;
        }
        *offset = next * depth;
    }
    return result;
}

/* Once the member is whole, the one that it replaces goes, and may have the only other copy. */
static int retry_lost(struct rebuild *rebuild, uint64_t end)
{
    const struct raid *raid = rebuild->raid;
    uint64_t refusals = raid->refusals;
    int err = 0;

    for (uint64_t offset = 0; !err && rebuild->refusals_seen != refusals &&
                              !lost_find(rebuild->node, rebuild->slot, &offset, end);
         offset = rebuild->offset + raid->band_bytes) {
        rebuild->offset = viola_round_down(offset, raid->band_bytes);
        err = rebuild_piece(rebuild, 0);
    }
    rebuild->refusals_seen = refusals;
    return err;
}

static int mark_current(struct rebuild *rebuild, uint64_t start, uint64_t end)
{
    struct viola_node *node = rebuild->node;
    struct viola_lock lock;
    int err = forget_records_before(node, rebuild->raid->abandoned_at);

    if (!err)
        err = retry_lost(rebuild, viola_min(end, rebuild->member_bytes));
    lock_size(node, &lock);
    if (!err && rebuild->member_bytes != rebuild->raid->member_bytes)
        err = -EAGAIN;
    if (!err)
        err = viola_mark_current(node, rebuild->slot, rebuild->tenure, start, end - start);
    viola_unlock(node, &lock);
    return err ? err : viola_sync(node);
}

static bool mark_is_due(const struct rebuild *rebuild, uint64_t bytes, uint64_t time)
{
    return time >= LONGEST_MARK_INTERVAL ||
           (time >= SHORTEST_MARK_INTERVAL && bytes >= rebuild->total / FEWEST_MARKS);
}

static int rebuild_steps(struct rebuild *rebuild)
{
    uint64_t offset = 0, length, marked = 0, done_at_mark = rebuild->done, marked_at = viola_now();
    int err;

    while (!(err = next_needed(rebuild, rebuild->slot, &offset, &length))) {
        length = viola_min(length, STEP_BYTES);
        rebuild->offset = offset;
        err = viola_parallel(viola_divide_up(length, rebuild->raid->band_bytes), rebuild_piece,
                             rebuild);
        if (err)
            return err;
        offset += length;
        rebuild->done += length;
        rebuild->total = viola_max(rebuild->total, rebuild->done);
        if (mark_is_due(rebuild, rebuild->done - done_at_mark, viola_now() - marked_at)) {
            err = mark_current(rebuild, marked, offset);
            marked = viola_round_down(offset, VIOLA_STALE_REGION);
            done_at_mark = rebuild->done;
            marked_at = viola_now();
        }
        rebuild->must_stop = !viola_job_progress(rebuild->job, rebuild->done, rebuild->total);
        if (err || rebuild->must_stop)
            return err;
    }
    return err == -ENOENT ? mark_current(rebuild, marked, viola_common_size(rebuild->node)) : err;
}

uint64_t rebuild_targets(const struct raid *raid)
{
    return raid->in & ~raid->whole & ~raid->leaving;
}

static void estimate(struct rebuild *rebuild)
{
    rebuild->total = rebuild->done;
    viola_for_each_bit (slot, rebuild_targets(rebuild->raid))
        for (uint64_t offset = 0, length; !next_needed(rebuild, slot, &offset, &length);
             offset += length)
            rebuild->total += length;
}

static int rebuild_member(struct rebuild *rebuild, uint64_t slot)
{
    struct raid *raid = rebuild->raid;
    struct viola_lock lock;

    rebuild->slot = (uint8_t)slot;
    rebuild->role = raid->slots[slot].role;
    rebuild->tenure = raid->slots[slot].tenure;
    rebuild->member_bytes = raid->member_bytes;
    rebuild->refusals_seen = UINT64_MAX;
    /* Writes that began before the member came in pass it by. They must end, and be durable. */
    viola_lock(rebuild->node, &lock, 0, UINT64_MAX - 1, VIOLA_SHARED);
    viola_unlock(rebuild->node, &lock);

    int err = forget_records_before(rebuild->node, ++raid->clock);
    estimate(rebuild);
    if (!err)
        err = rebuild_steps(rebuild);
    return err == VIOLA_GONE || err == -EAGAIN ? 0 : err;
}

int rebuild_run(struct viola_node *node, struct viola_job *job)
{
    struct rebuild rebuild = {node, viola_state(node), job};

    while (rebuild_targets(rebuild.raid) && viola_job_progress(job, rebuild.done, rebuild.total)) {
        int err = 0;

        viola_for_each_bit (slot, rebuild_targets(rebuild.raid)) {
            int own = rebuild.must_stop || !(rebuild_targets(rebuild.raid) & viola_bit(slot))
                          ? 0
                          : rebuild_member(&rebuild, slot);

            err = err ? err : own;
        }
        if (err && !upkeep_pause(node, job, "rebuild", err))
            return 0;
    }
    upkeep_start(node);
    return 0;
}
