/*
 * repair.c: making copies and parity agree, after a read error, after a crash, or for a scrub.
 *
 * A readable block is overwritten only if a vote or the operator has found it wrong. The exception
 * is a write that may have been torn. Either version is allowed then, so data wins over parity, and
 * the first copy wins over the others.
 *
 * A repair is durable when it ends, because no client will send a flush for it.
 */
#include <inttypes.h>

#include "repair.h"

struct restorer {
    struct band *band;
    char *scratch;
    bool has_intent;
    uint64_t skipped; /* slots */
    uint64_t kept;    /* slots that did not vote, and whose readable blocks stay */
    bool is_stale;
};

static int rewrite(const struct restorer *restorer, const struct holder *holder, char *contents,
                   uint64_t length)
{
    struct viola_node *node = restorer->band->node;
    struct viola_intent intent;
    int err = restorer->has_intent ? 0 : viola_intent_begin(node, &intent, holder->offset, length);

    if (err)
        return err;
    err = holder_submit(node, holder, VIOLA_WRITE, restorer->is_stale ? 0 : VIOLA_FUA, contents,
                        length);
    if (!restorer->has_intent)
        viola_intent_end(node, &intent);
    return err;
}

static int declare_right(struct viola_node *node, const struct holder *holder, uint64_t length)
{
    int err = lost_set(node, holder->slot, holder->offset, length, false);

    /* If this fails, the member only goes on warning about a block that is right. */
    if (!err)
        viola_vouch_for(viola_member(node, holder->slot), holder->offset, length);
    return err;
}

static int restore(const struct restorer *restorer, struct holder holder, char *contents,
                   uint64_t length);

static int restore_blocks(const struct restorer *restorer, struct holder holder, char *contents,
                          uint64_t length)
{
    int err = 0;

    for (uint64_t skip = 0; !err && skip < length; skip += BLOCK_BYTES) {
        err = restore(restorer, holder, contents + skip, viola_min(length - skip, BLOCK_BYTES));
        holder.offset += BLOCK_BYTES;
    }
    return err;
}

static int restore(const struct restorer *restorer, struct holder holder, char *contents,
                   uint64_t length)
{
    struct viola_node *node = restorer->band->node;
    struct raid *raid = restorer->band->raid;
    int found = holder_read(restorer->band->span, &holder, restorer->scratch, length);

    if (found == VIOLA_GONE)
        return 0;
    if (!found && memcmp(restorer->scratch, contents, length) == 0)
        return declare_right(node, &holder, length);
    if (!found && (restorer->kept & viola_bit(holder.slot)) &&
        holder_state(node, &holder, length) >= HOLDER_DISPUTED)
        return 0;
    if (found == VIOLA_CORRUPT && length > BLOCK_BYTES)
        return restore_blocks(restorer, holder, contents, length);

    /* If a crash tore this rewrite, a member with checksums would accept the half-rotten block. So
     * the block is listed as lost until the rewrite has ended. */
    int err = found == VIOLA_CORRUPT ? lost_set(node, holder.slot, holder.offset, length, true) : 0;
    if (!err)
        err = rewrite(restorer, &holder, contents, length);
    if (is_write_failure(err) && length > BLOCK_BYTES)
        return restore_blocks(restorer, holder, contents, length);
    if (!err && !restorer->is_stale) {
        raid->rewrites++;
        raid->repaired += found != 0;
        raid->mismatches += !found && !restorer->has_intent;
    }
    return err == VIOLA_GONE ? 0 : lost_set(node, holder.slot, holder.offset, length, err != 0);
}

static int restore_cell(struct restorer restorer, uint64_t cell)
{
    struct band *band = restorer.band;
    struct holder holders[VIOLA_MAX_MEMBERS];
    size_t count = band_holders(band, viola_bit(cell), holders);
    int err = 0;

    for (const struct holder *holder = holders; !err && holder < holders + count; holder++) {
        if (holder->slot + 1 == band->sources[cell] || (restorer.skipped & viola_bit(holder->slot)))
            continue;
        restorer.is_stale =
            viola_is_stale(band->node, holder->slot, holder->offset, band->width) == 1;
        err = restore(&restorer, *holder, band->contents[cell], band->width);
    }
    return err;
}

int band_restore(struct band *band, uint64_t cell, char *scratch, bool has_intent)
{
    return restore_cell((struct restorer){band, scratch, has_intent}, cell);
}

struct restoring {
    const struct vote *vote;
    struct restorer restorer;
    uint64_t cells;
};

static int restore_next_cell(void *context, size_t unused)
{
    struct restoring *restoring = context;
    struct restorer restorer = restoring->restorer;
    uint64_t cell = viola_lowest_bit(restoring->cells);

    restoring->cells &= ~viola_bit(cell);
    restorer.scratch = restoring->vote->scratch[cell];
    return restore_cell(restorer, cell);
}

static const struct repair *repair_of(const struct band *band)
{
    return band->span->context;
}

static int restore_known_cells(const struct vote *vote, uint64_t kept)
{
    struct band *band = vote->band;
    const struct repair *repair = repair_of(band);
    uint64_t skipped =
        repair->purpose == REPAIR_SOURCES ? ~(vote->differing | vote->unreadable) : 0;
    struct restoring restoring = {
        vote, {band, NULL, repair->has_intent, skipped | vote->agreeing, kept}, band->known};

    return viola_parallel(viola_count_bits(restoring.cells), restore_next_cell, &restoring);
}

/* Calls `work` for the holders in `slots`. */
static int for_holders(const struct band *band, uint64_t slots,
                       int (*work)(struct viola_node *, const struct holder *, uint64_t length))
{
    struct holder holders[MOST_HOLDERS];
    size_t count = slots ? band_holders(band, band_related_cells(band), holders) : 0;
    int err = 0;

    for (size_t i = 0; !err && i < count; i++)
        if (slots & viola_bit(holders[i].slot))
            err = work(band->node, &holders[i], band->width);
    return err;
}

static int declare_lost(struct viola_node *node, const struct holder *holder, uint64_t length)
{
    return lost_set(node, holder->slot, holder->offset, length, true);
}

/* Writes the contents of the vote's last trial to every member that differs. */
static int enforce(const struct vote *vote, uint64_t kept)
{
    const struct raid *raid = vote->band->raid;

    /* Nothing needs writing, so an unverified block can wait until the absent member can confirm
     * it. */
    if (!vote_is_confirmed(vote) && !(vote->differing | vote->unreadable | vote->disputed) &&
        raid->in == raid->whole && raid->in != raid->present)
        return 0;

    int err = vote_is_confirmed(vote) ? 0 : band_inherit_unverified(vote->band);

    if (!err)
        err = restore_known_cells(vote, kept);
    return err ? err
               : for_holders(vote->band, vote->agreeing & (vote->disputed | vote->unverified),
                             declare_right);
}

static void report_damage(const struct band *band, uint64_t cells)
{
    viola_for_each_bit (cell, cells) {
        band->raid->damaged++;
        viola_log(band->node, "the block at byte %" PRIu64 " cannot be read or recovered",
                  band_offset(band, cell, 0));
    }
}

int band_give_up_parity(const struct band *band, int failure)
{
    struct holder holders[VIOLA_MAX_MEMBERS];
    int err = band_absent_cells(band) & band->raid->data_mask ? failure : 0;
    size_t count = band_holders(band, band->raid->parity_mask, holders);

    for (size_t i = 0; !err && i < count; i++)
        err = lost_set(band->node, holders[i].slot, holders[i].offset, band->width, true);
    return err;
}

static int repair_unloadable(const struct vote *vote)
{
    const struct band *band = vote->band;
    const struct raid *raid = band->raid;
    struct holder holders[MOST_HOLDERS];
    size_t count = band_holders(band, band_related_cells(band), holders);

    if (repair_of(band)->purpose == REPAIR_AND_REPORT)
        report_damage(band, band_related_cells(band) & raid->data_mask & ~band->known);
    /* Parity that may be torn and cannot be recomputed must not be trusted once the resync has
     * ended. */
    if (raid->parity && !raid->is_accepted && span_is_in_doubt(band->span))
        return band_give_up_parity(band, -EAGAIN);
    for (size_t i = 0; i < count; i++)
        if (holder_state(band->node, &holders[i], band->width) == HOLDER_DISPUTED)
            return 0;

    int err = band_inherit_unverified(band);
    return err ? err : restore_known_cells(vote, UINT64_MAX);
}

/* Whether a write may have been torn in every block of the band. */
static bool may_be_torn(const struct band *band)
{
    const struct raid *raid = band->raid;

    if (repair_of(band)->is_after_failure)
        return true;
    for (uint64_t skip = 0; raid->needs_resync && skip < band->width; skip += BLOCK_BYTES) {
        uint64_t offset = band->stripe * raid->depth + band->column + skip;

        if (!viola_is_in_doubt(band->node, offset, BLOCK_BYTES) &&
            !viola_is_in_doubt(band->node, offset + raid->depth - raid->chunk, BLOCK_BYTES))
            return false;
    }
    return raid->needs_resync;
}

/* Where members differ in a wide band, each block may have another verdict. */
static bool needs_single_blocks(const struct vote *vote)
{
    return !vote->band->is_last_resort &&
           (vote->unreadable || vote->disputed || (vote->differing && vote->unverified));
}

static bool choice_covers(const struct choice *choice, const struct band *band)
{
    const struct raid *raid = band->raid;
    uint64_t roles = 0;
    bool is_in_range = false;

    viola_for_each_bit (cell, band_related_cells(band)) {
        uint64_t offset = band_offset(band, cell, 0);

        is_in_range |= cell < raid->shape.data_cells && offset < choice->end &&
                       offset + band->width > choice->start;
        for (unsigned row = 0; row < raid->layout->rows; row++)
            roles |= raid->layout->place(&raid->shape, band->stripe, (unsigned)cell, row);
    }
    return is_in_range &&
           (!choice->distrusted ||
            (roles & viola_bit(raid->slots[viola_lowest_bit(choice->distrusted)].role)));
}

static int follow_choice(struct vote *vote, struct choice *choice)
{
    uint64_t distrusted = choice->distrusted;

    /* The distrusted member's block has been overwritten since, so the rest of the data is
     * right. */
    if (distrusted & vote->agreeing & ~vote->disputed)
        return vote->band->raid->parity ? enforce(vote, vote->unreadable) : 0;
    if (vote_try_without(vote, distrusted) != 0) {
        choice->unsolvable++;
        return 0;
    }
    if (!(vote->differing & ~distrusted) || vote_is_confirmed(vote))
        return enforce(vote, vote->unreadable);
    /* The others still differ among themselves. */
    return for_holders(vote->band, distrusted & vote->disputed, declare_lost);
}

static int dispute(const struct band *band, uint64_t voters)
{
    viola_log(band->node, "its members disagree about the block at byte %" PRIu64,
              band_offset(band, viola_lowest_bit(band_related_cells(band)), 0));
    band->raid->mismatches++;
    return disputed_list(band, voters);
}

static int repair_band(struct band *band)
{
    struct choice *choice = repair_of(band)->choice;
    struct vote vote;

    vote_begin(&vote, band);
    int result = vote_try_without(&vote, 0);
    if (result)
        return result == VIOLA_CORRUPT ? repair_unloadable(&vote) : result;
    if (needs_single_blocks(&vote))
        return BAND_UNREADABLE;
    if (choice && vote.disputed)
        return choice_covers(choice, band) ? follow_choice(&vote, choice) : 0;

    uint64_t voters = vote.agreeing | vote.differing, disputed = vote.disputed;
    bool is_torn = (vote.differing || vote.unreadable) && !disputed && may_be_torn(band);
    bool could_blocks_decide = vote_has_spare_voters(&vote) || !is_torn;
    if (vote_decide(&vote))
        return needs_single_blocks(&vote) ? BAND_UNREADABLE
                                          : enforce(&vote, is_torn ? 0 : vote.unreadable);
    if (!band->is_last_resort && could_blocks_decide)
        return BAND_UNREADABLE;
    if (!is_torn)
        return disputed ? 0 : dispute(band, voters);

    result = vote_try_without(&vote, 0);
    if (result)
        return result == VIOLA_CORRUPT ? repair_unloadable(&vote) : result;
    viola_log(band->node, "a write near byte %" PRIu64 " was cut short; one side is kept",
              band_offset(band, viola_lowest_bit(band_related_cells(band)), 0));
    return enforce(&vote, 0);
}

int repair_span(const struct span *span, const struct repair *repair)
{
    const struct raid *raid = viola_state(span->node);
    struct span own = {span->node, span->stripe,   span->start,
                       span->end,  (void *)repair, .is_partial = span->is_partial};

    return span_run_bands(&own, !raid->parity, repair_band);
}

int repair_sources(const struct band *band)
{
    struct span span = {band->node, band->stripe, .context = &(struct repair){REPAIR_SOURCES}};
    struct band own = band_of(&span, band->column, band->width, band->cells);
    struct viola_lock lock;

    viola_lock(band->node, &lock, band->stripe * band->raid->chunk + band->column, band->width,
               VIOLA_EXCLUSIVE);
    int result = forget_records_before(band->node, band->raid->abandoned_at);
    if (!result)
        result = span_is_used(&span);
    if (result > 0)
        result = band_run(&own, repair_band);
    viola_unlock(band->node, &lock);
    return result;
}

/* The intent marks the range as stale on members that are out, since they may differ too. */
static int resync_span(const struct span *span, struct choice *choice)
{
    struct viola_intent intent;
    int err = can_resync(viola_state(span->node)) ? span_begin_intent(span, &intent) : -EAGAIN;

    if (err)
        return err;
    err = repair_span(span, &(struct repair){.has_intent = true, .choice = choice});
    viola_intent_end(span->node, &intent);
    return err;
}

int visit_span_with(const struct span *span, const struct repair *repair)
{
    const struct raid *raid = viola_state(span->node);
    struct span own = *span;
    struct viola_lock lock;

    span_lock(span, &lock, VIOLA_EXCLUSIVE);
    int result = forget_records_before(span->node, raid->abandoned_at);
    if (!result)
        result = span_is_used(&own);
    if (result > 0)
        result =
            span_is_in_doubt(span) ? resync_span(&own, repair->choice) : repair_span(&own, repair);
    viola_unlock(span->node, &lock);
    return result;
}

int visit_span(const struct span *span, enum purpose purpose)
{
    return visit_span_with(span, &(struct repair){purpose});
}
