/*
 * mend.c: making copies and checks agree, after a read error, after a crash, or for a scrub.
 *
 * The data is believed before the checks, and the first copy before the others. A repair is durable
 * when it ends, since no client's flush is owed for it.
 */
#include <inttypes.h>
#include <string.h>

#include "raid.h"

struct repair {
    struct band *band;
    char *scratch;
    bool has_intent, is_stale;
};

static int rewrite(const struct repair *repair, const struct holder *holder, char *contents,
                   uint64_t length)
{
    struct viola_node *node = repair->band->node;
    struct viola_intent intent;
    int err = repair->has_intent ? 0 : viola_intent_begin(node, &intent, holder->offset, length);

    if (err)
        return err;
    err = holder_submit(node, holder, VIOLA_WRITE, repair->is_stale ? 0 : VIOLA_FUA, contents,
                        length);
    if (!repair->has_intent)
        viola_intent_end(node, &intent);
    return err;
}

static int restore(const struct repair *repair, struct holder holder, char *contents,
                   uint64_t length);

static int restore_blocks(const struct repair *repair, struct holder holder, char *contents,
                          uint64_t length)
{
    int err = 0;

    for (uint64_t skip = 0; !err && skip < length; skip += BLOCK_BYTES) {
        err = restore(repair, holder, contents + skip, viola_min(length - skip, BLOCK_BYTES));
        holder.offset += BLOCK_BYTES;
    }
    return err;
}

static int restore(const struct repair *repair, struct holder holder, char *contents,
                   uint64_t length)
{
    struct viola_node *node = repair->band->node;
    struct raid *raid = repair->band->raid;
    int found = holder_submit(node, &holder, VIOLA_READ, 0, repair->scratch, length);

    if (found == VIOLA_GONE)
        return 0;
    if (!found && memcmp(repair->scratch, contents, length) == 0)
        return lost_set(node, holder.slot, holder.offset, length, false);
    if (found == VIOLA_CORRUPT && length > BLOCK_BYTES)
        return restore_blocks(repair, holder, contents, length);

    /* A member that checks its blocks takes a torn one on trust, with what is left of the rot. */
    int err = found == VIOLA_CORRUPT ? lost_set(node, holder.slot, holder.offset, length, true) : 0;
    if (!err)
        err = rewrite(repair, &holder, contents, length);
    if (is_refusal(err) && length > BLOCK_BYTES)
        return restore_blocks(repair, holder, contents, length);
    if (!err && !repair->is_stale) {
        raid->repaired += found != 0;
        raid->mismatches += !found && !repair->has_intent;
    }
    return err == VIOLA_GONE ? 0 : lost_set(node, holder.slot, holder.offset, length, err != 0);
}

int band_restore(struct band *band, uint64_t cell, char *scratch, bool has_intent)
{
    struct holder holders[VIOLA_MAX_MEMBERS];
    size_t count = band_holders(band, viola_bit(cell), holders);
    int err = 0;

    for (const struct holder *holder = holders; !err && holder < holders + count; holder++) {
        if (holder->slot + 1 == band->sources[cell])
            continue;

        bool is_stale = viola_is_stale(band->node, holder->slot, holder->offset, band->width) == 1;
        err = restore(&(struct repair){band, scratch, has_intent, is_stale}, *holder,
                      band->contents[cell], band->width);
    }
    return err;
}

struct restoring {
    struct band *band;
    uint64_t cells;
    bool has_intent;
};

static int restore_next_cell(void *context, size_t unused)
{
    struct restoring *restoring = context;
    uint64_t cell = viola_lowest_bit(restoring->cells);

    restoring->cells &= ~viola_bit(cell);
    return band_restore(restoring->band, cell, band_room(restoring->band), restoring->has_intent);
}

static void report_damage(const struct band *band, uint64_t cells)
{
    viola_for_each_bit (cell, cells) {
        band->raid->damaged++;
        viola_log(band->node, "the block at byte %" PRIu64 " cannot be read or recovered",
                  band_offset(band, cell, 0));
    }
}

int band_give_up_checks(const struct band *band, int refusal)
{
    struct holder holders[VIOLA_MAX_MEMBERS];
    int err = band_absent_cells(band) & band->raid->data_mask ? refusal : 0;
    size_t count = band_holders(band, band->raid->check_mask, holders);

    for (size_t i = 0; !err && i < count; i++)
        err = lost_set(band->node, holders[i].slot, holders[i].offset, band->width, true);
    return err;
}

static int mend_band(struct band *band)
{
    const struct raid *raid = band->raid;
    enum mending mending = *(const enum mending *)band->span->context;
    uint64_t data = raid->checks ? raid->data_mask : band->cells;

    band->is_steady = true;
    band_take_buffer(band, 2 * (size_t)viola_count_bits(data | raid->check_mask));

    int result = band_load(band, data);
    if (result == BAND_UNREADABLE)
        return result;
    if (result && mending == MEND_AND_REPORT)
        report_damage(band, data & ~band->known);
    /* Checks that cannot be worked out anew must not outlast the doubt about them. */
    if (result && raid->checks && !raid->is_accepted && span_is_in_doubt(band->span))
        return band_give_up_checks(band, -EAGAIN);

    /* A check that has served to recover data agrees with it. */
    if (!result)
        band_load(band, raid->check_mask);
    struct restoring restoring = {band, band->known, mending == MEND_UNDER_INTENT};
    return viola_parallel(viola_count_bits(restoring.cells), restore_next_cell, &restoring);
}

int mend_span(const struct span *span, enum mending mending)
{
    const struct raid *raid = viola_state(span->node);
    struct span own = {span->node, span->stripe, span->start, span->end, &mending};

    return span_run_bands(&own, !raid->checks, mend_band);
}

bool can_settle_doubt(const struct raid *raid)
{
    return !raid->checks || !raid->lacks_a_role || raid->is_accepted;
}

/* The intent makes members that are out stale, as they may differ too. */
static int settle_span(const struct span *span)
{
    struct viola_intent intent;
    int err =
        can_settle_doubt(viola_state(span->node)) ? span_begin_intent(span, &intent) : -EAGAIN;

    if (err)
        return err;
    err = mend_span(span, MEND_UNDER_INTENT);
    viola_intent_end(span->node, &intent);
    return err;
}

int visit_span(const struct span *span, enum mending mending)
{
    const struct raid *raid = viola_state(span->node);
    struct viola_lock lock;

    span_lock(span, &lock, VIOLA_EXCLUSIVE);
    int result = forget_records_before(span->node, raid->abandoned_at);
    if (!result)
        result = stripe_is_used(span->node, span->stripe);
    if (result > 0)
        result = span_is_in_doubt(span) ? settle_span(span) : mend_span(span, mending);
    viola_unlock(span->node, &lock);
    return result;
}
