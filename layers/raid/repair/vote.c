/*
 * vote.c: finding out which members have the right bytes for a band. Nothing is written here.
 *
 * If all members agree, one trial is enough. Otherwise a side can win in two ways:
 *  - Checksums have verified its members' blocks, and not those of the other side.
 *  - It is a majority of the copies, or both parity cells point to the one member that differs.
 */

#include "repair.h"

static void compare_holder(struct vote *vote, const struct holder *holder)
{
    struct band *band = vote->band;
    uint64_t slot = viola_bit(holder->slot);
    bool is_source = holder->slot + 1 == band->sources[holder->cell];
    enum holder_state state = holder_state(band->node, holder, band->width);
    char *found = vote->scratch[holder->cell];

    if (state == HOLDER_STALE && !is_source)
        return;
    if (state == HOLDER_LOST ||
        (!is_source && holder_read(band->span, holder, found, band->width) < 0)) {
        vote->unreadable |= slot;
        return;
    }
    if (is_source || memcmp(found, band->contents[holder->cell], band->width) == 0) {
        vote->agreeing |= slot;
        vote->agreeing_cells |= viola_bit(holder->cell);
    } else {
        vote->differing |= slot;
    }
    vote->disputed |= state == HOLDER_DISPUTED ? slot : 0;
    vote->unverified |= holder_is_unverified(band->node, holder, band->width) ? slot : 0;
}

static int compare_next_cell(void *context, size_t unused)
{
    struct vote *vote = context;
    struct holder holders[VIOLA_MAX_MEMBERS];
    uint64_t cell = viola_bit(viola_lowest_bit(vote->cells_left));
    size_t count = band_holders(vote->band, cell, holders);

    vote->cells_left &= ~cell;
    for (size_t i = 0; i < count; i++)
        compare_holder(vote, &holders[i]);
    return 0;
}

void vote_begin(struct vote *vote, struct band *band)
{
    uint64_t cells = band_related_cells(band);

    *vote = (struct vote){band};
    band->reads_first_copy = band->admits_disputed = band->admits_unverified = true;
    band_take_buffer(band, 2 * (size_t)viola_count_bits(cells));
    viola_for_each_bit (cell, cells)
        vote->scratch[cell] = band_room(band);
}

int vote_try_without(struct vote *vote, uint64_t slots)
{
    struct band *band = vote->band;
    uint64_t cells = band_related_cells(band);

    band_forget(band);
    band->excluded = slots;
    vote->agreeing = vote->differing = vote->unreadable = vote->agreeing_cells = 0;
    vote->disputed = vote->unverified = 0;

    int result = band_load(band, cells & band->raid->data_mask);
    if (result)
        return result;
    /* Parity that was used to reconstruct data always agrees with that data. */
    band_load(band, band->raid->parity_mask);
    vote->cells_left = cells;
    return viola_parallel(viola_count_bits(cells), compare_next_cell, vote);
}

bool vote_is_confirmed(const struct vote *vote)
{
    const struct raid *raid = vote->band->raid;
    unsigned agreeing = viola_count_bits(vote->agreeing);

    if (!raid->parity)
        return agreeing > 1 && agreeing > viola_count_bits(vote->differing);
    return viola_count_bits(vote->agreeing_cells) > raid->shape.data_cells &&
           viola_count_bits(vote->differing) <= 1;
}

/* Runs a trial, and returns whether all members outside `slots` agree with it. */
static bool vote_wins_without(struct vote *vote, uint64_t slots)
{
    return vote_try_without(vote, slots) == 0 && !(vote->differing & ~slots);
}

static bool wins_by_evidence(struct vote *vote)
{
    const struct band *band = vote->band;
    uint64_t voters = vote->agreeing | vote->differing;
    uint64_t disputed = vote->disputed, doubtful = disputed | vote->unverified, unchecked = 0;

    /* Parity that a crash may have torn is no evidence on its own. */
    if (band->raid->parity && span_is_in_doubt(band->span))
        return false;
    viola_for_each_bit (slot, voters)
        unchecked |= viola_child_verifies(viola_member(band->node, slot)) ? 0 : viola_bit(slot);
    if (doubtful && vote_wins_without(vote, doubtful))
        return true;
    return !disputed && unchecked && vote_wins_without(vote, doubtful | unchecked);
}

static bool wins_by_majority(struct vote *vote, uint64_t voters)
{
    for (uint64_t outvoted = 0; voters & ~outvoted; outvoted |= vote->agreeing) {
        if (vote_try_without(vote, outvoted) != 0)
            return false;
        if (vote_is_confirmed(vote))
            return true;
    }
    return false;
}

/* The member that was wrong last is tried first, since rot tends to come in runs. */
static bool wins_by_parity(struct vote *vote, uint64_t voters)
{
    struct band *band = vote->band;
    struct raid *raid = band->raid;
    bool has_won = false;

    band->admits_parity_in_doubt = true;
    while (voters && !has_won) {
        uint64_t suspect = voters & raid->last_wrong ? raid->last_wrong : voters & -voters;

        has_won = vote_try_without(vote, suspect) == 0 && vote_is_confirmed(vote);
        raid->last_wrong = has_won ? suspect : raid->last_wrong;
        voters &= ~suspect;
    }
    band->admits_parity_in_doubt = false;
    return has_won;
}

bool vote_has_spare_voters(const struct vote *vote)
{
    const struct raid *raid = vote->band->raid;

    return viola_count_bits(vote->agreeing | vote->differing) >
           (raid->parity ? raid->shape.data_cells : 1) + 1;
}

bool vote_decide(struct vote *vote)
{
    uint64_t voters = vote->agreeing | vote->differing;
    bool has_spare_voters = vote_has_spare_voters(vote);

    if (!vote->differing && (!vote->disputed || vote_is_confirmed(vote)))
        return true;
    if (wins_by_evidence(vote))
        return true;
    return has_spare_voters &&
           (vote->band->raid->parity ? wins_by_parity : wins_by_majority)(vote, voters);
}
