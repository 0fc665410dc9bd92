/*
 * rebuild.c: the step that reconstructs a member's stale ranges from the other members.
 *
 * Invariants:
 *  - Writes reach every member that is in. So a rebuilt range stays right until it is marked as
 *    current, and an unwritten block needs nothing.
 *  - No record from before the member came in is left for recovery to repeat over rebuilt data.
 *  - A block that cannot be reconstructed is listed as lost, and the rebuild goes on.
 */

#include "jobs.h"

#define STEP_BYTES (4 * VIOLA_MIB)

struct rebuild {
    struct viola_sweep sweep;
    struct raid *raid;
    uint64_t member_bytes; /* when this member's rebuild began */
    uint64_t offset;       /* of the first band that rebuild_piece() works on */
    uint64_t failed_writes_seen;
};

/* A member that is being replaced is read like any other copy. */
static int rebuild_band(struct band *band)
{
    const struct viola_sweep *sweep = band->span->context;
    struct raid *raid = band->raid;
    uint64_t cell = viola_lowest_bit(band->cells), offset = band->span->start + band->column;
    struct holder holder = {offset, sweep->member.tenure, (uint8_t)sweep->slot};
    int result = band_load(band, band->cells);

    if (result == VIOLA_CORRUPT)
        return lost_set(band->node, sweep->slot, offset, band->width, true);
    if (result || (result = band_inherit_unverified(band)))
        return result;

    /* A mirror in place has no map of unused stripes, but it can avoid allocating space for
     * zeroes. */
    bool is_hole = raid->is_in_place && memcmp(band->contents[cell], zeroes, band->width) == 0;
    result = holder_submit(band->node, &holder, is_hole ? VIOLA_ZERO : VIOLA_WRITE, 0,
                           is_hole ? NULL : band->contents[cell], band->width);
    if (result)
        return result;
    raid->rebuilt += band->width;
    return lost_set(band->node, sweep->slot, offset, band->width, false);
}

static int rebuild_written(struct band *band)
{
    uint64_t end = band->column + band->width;
    int err = blocks_narrow(band->span, band->cells, &band->column, &end);

    band->width = end - band->column;
    return err || !band->width ? err : band_run(band, rebuild_band);
}

/* Whether the sources lack checksums, and are enough to expose rot by comparing them. Otherwise a
 * rotten block could be copied to the new member, and the two would outvote the good copy. */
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
        is_copied |= raid->parity && (band->cells & viola_bit(holder->cell));
    }
    return !are_checked && !is_copied && sources > (raid->parity ? raid->shape.data_cells : 1);
}

static int rebuild_piece(void *context, size_t index)
{
    struct rebuild *rebuild = context;
    const struct raid *raid = rebuild->raid;
    uint64_t offset = rebuild->offset + index * raid->band_bytes, column = offset % raid->chunk;
    uint64_t width = viola_min(raid->band_bytes, rebuild->member_bytes - offset);
    uint64_t role = viola_bit(rebuild->sweep.member.role);
    unsigned row = (unsigned)(offset % raid->depth / raid->chunk), cell = 0;
    /* Here `start` holds the offset of the chunk on the member. */
    struct span span = {rebuild->sweep.node, offset / raid->depth, offset - column,
                        .context = rebuild};
    struct viola_lock lock;

    while (!(raid->layout->place(&raid->shape, span.stripe, cell, row) & role))
        cell++;

    struct band band = band_of(&span, column, width, viola_bit(cell));
    int result = must_compare_sources(&band) ? repair_sources(&band) : 0;
    if (result)
        return result;
    viola_lock(span.node, &lock, span.stripe * raid->chunk + column, width, VIOLA_SHARED);
    result = span_is_used(&span);
    if (result > 0)
        result = rebuild_written(&band);
    viola_unlock(span.node, &lock);
    return result;
}

/* Rebuilds again the blocks that failed writes have left as lost. Once this member is in sync, the
 * member that it replaces leaves, and that may have the only other copy. */
static int retry_lost(struct rebuild *rebuild, uint64_t end)
{
    const struct raid *raid = rebuild->raid;
    uint64_t failed_writes = raid->failed_writes;
    int err = 0;

    for (uint64_t offset = 0; !err && rebuild->failed_writes_seen != failed_writes &&
                              !lost_find(rebuild->sweep.node, rebuild->sweep.slot, &offset, end);
         offset = rebuild->offset + raid->band_bytes) {
        rebuild->offset = viola_round_down(offset, raid->band_bytes);
        err = rebuild_piece(rebuild, 0);
    }
    rebuild->failed_writes_seen = failed_writes;
    return err;
}

/* If the array has grown, the new space is stale and has not been rebuilt. */
static int mark_current(struct viola_sweep *sweep, uint64_t offset, uint64_t length)
{
    struct rebuild *rebuild = (struct rebuild *)sweep;
    struct viola_node *node = sweep->node;
    struct viola_lock lock;
    int err = forget_records_before(node, rebuild->raid->abandoned_at);

    if (!err)
        err = retry_lost(rebuild, viola_min(offset + length, rebuild->member_bytes));
    lock_size(node, &lock);
    if (!err && rebuild->member_bytes != rebuild->raid->member_bytes)
        err = -EAGAIN;
    if (!err)
        err = viola_mark_current(node, sweep->slot, sweep->member.tenure, offset, length);
    viola_unlock(node, &lock);
    return err;
}

static int rebuild_step(struct viola_sweep *sweep)
{
    struct rebuild *rebuild = (struct rebuild *)sweep;
    uint64_t length = viola_min(sweep->end - sweep->offset, STEP_BYTES);

    if (sweep->end > rebuild->member_bytes)
        return -EAGAIN;
    rebuild->offset = sweep->offset;
    sweep->offset += length;
    return viola_parallel(viola_divide_up(length, rebuild->raid->band_bytes), rebuild_piece,
                          rebuild);
}

static int begin_member(struct viola_sweep *sweep)
{
    struct rebuild *rebuild = (struct rebuild *)sweep;
    struct viola_lock lock;

    rebuild->member_bytes = rebuild->raid->member_bytes;
    rebuild->failed_writes_seen = UINT64_MAX;
    /* Writes that began before the member came in do not reach it. They must end, and be durable.
     */
    viola_lock(sweep->node, &lock, 0, UINT64_MAX - 1, VIOLA_SHARED);
    viola_unlock(sweep->node, &lock);
    return forget_records_before(sweep->node, ++rebuild->raid->clock);
}

int rebuild_members(struct viola_node *node, struct viola_job *job)
{
    struct raid *raid = viola_state(node);
    struct rebuild rebuild = {{node, job, raid->depth, member_size, stripes_are_used, rebuild_step,
                               begin_member, mark_current},
                              raid};

    return viola_rebuild(&rebuild.sweep, &raid->rebuilding);
}
