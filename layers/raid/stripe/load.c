/* load.c: reading a band's cells from the least busy copy, or reconstructing them from parity. */

#include "stripe.h"

/* How often a single block is read before it counts as unreadable. */
#define TRIES 3

uint64_t band_absent_cells(const struct band *band)
{
    const struct raid *raid = band->raid;
    struct holder holders[MOST_HOLDERS];
    uint64_t absent = raid->data_mask | raid->parity_mask;

    if (!raid->lacks_a_role)
        return 0;

    size_t count = band_holders(band, absent, holders);
    for (const struct holder *holder = holders; holder < holders + count; holder++)
        if (viola_is_stale(band->node, holder->slot, holder->offset, band->width) == 0)
            absent &= ~viola_bit(holder->cell);
    viola_for_each_bit (cell, absent & raid->data_mask)
        absent &= band_is_unwritten(band, viola_bit(cell)) ? ~viola_bit(cell) : UINT64_MAX;
    return absent;
}

uint64_t band_useless_cells(const struct band *band)
{
    const struct raid *raid = band->raid;

    if (!raid->parity)
        return band->failed;

    bool may_be_torn =
        !raid->is_accepted && !band->admits_parity_in_doubt && span_is_in_doubt(band->span);
    return band->failed | band_absent_cells(band) | (may_be_torn ? raid->parity_mask : 0);
}

/* The copy with the lowest rank is read. A rotating disk keeps the sequential stream that it
 * has. */
static uint64_t rank(const struct band *band, const struct holder *holder)
{
    const struct raid *raid = band->raid;
    const struct slot *slot = &raid->slots[holder->slot];
    uint64_t penalty = raid->write_mostly_slots & viola_bit(holder->slot) ? viola_bit(63) : 0;

    if (band->reads_first_copy || (raid->is_rotational && slot->next_offset == holder->offset))
        return penalty;
    return penalty | (uint64_t)(slot->reads_in_flight + 1) << 48 | slot->last_turn % viola_bit(48);
}

static int read_holder(struct band *band, const struct holder *holder)
{
    struct slot *slot = &band->raid->slots[holder->slot];
    int tries = band->is_last_resort ? TRIES : 1, err;

    slot->last_turn = ++band->raid->turn;
    slot->next_offset = holder->offset + band->width;
    slot->reads_in_flight++;
    do
        err = holder_read(band->span, holder, band->contents[holder->cell], band->width);
    while (err && err != VIOLA_GONE && err != VIOLA_CORRUPT && --tries);
    slot->reads_in_flight--;
    if (!err && holder_is_unverified(band->node, holder, band->width)) {
        band->unverified_cells |= viola_bit(holder->cell);
        band->span->has_met_damage = true;
        return band->admits_unverified ? 0 : VIOLA_CORRUPT;
    }
    band->span->has_met_damage |= err && err != VIOLA_GONE;
    return err;
}

static bool may_read(const struct band *band, const struct holder *holder)
{
    return !(band->excluded & viola_bit(holder->slot)) &&
           holder_state(band->node, holder, band->width) >=
               (band->admits_disputed ? HOLDER_DISPUTED : HOLDER_SOUND);
}

static bool read_cell(struct band *band, uint64_t cell)
{
    struct holder holders[VIOLA_MAX_MEMBERS];

    if (band_is_unwritten(band, viola_bit(cell))) {
        memset(band->contents[cell], 0, band->width);
        band->unwritten |= viola_bit(cell);
        return true;
    }
    for (size_t count = band_holders(band, viola_bit(cell), holders); count;) {
        struct holder *best = holders;

        for (struct holder *other = holders + 1; other < holders + count; other++)
            best = rank(band, other) < rank(band, best) ? other : best;
        if (!may_read(band, best)) {
            band->span->has_met_damage |= (band->raid->whole & viola_bit(best->slot)) != 0;
        } else if (read_holder(band, best) == 0) {
            band->sources[cell] = (uint8_t)(best->slot + 1);
            return true;
        }
        *best = holders[--count];
    }
    return false;
}

struct reading {
    struct band *band;
    uint64_t cells;
};

static int read_next_cell(void *context, size_t unused)
{
    struct reading *reading = context;
    struct band *band = reading->band;
    uint64_t cell = viola_lowest_bit(reading->cells);

    reading->cells &= ~viola_bit(cell);
    if (read_cell(band, cell))
        band->known |= viola_bit(cell);
    else
        band->failed |= viola_bit(cell);
    return 0;
}

/* A band that has no buffer yet gets one for all the cells that it might need. */
static void find_room(struct band *band, uint64_t cells)
{
    const struct raid *raid = band->raid;

    viola_for_each_bit (cell, cells) {
        if (band->contents[cell])
            continue;
        if (!band->buffer)
            band_take_buffer(band, raid->parity ? raid->shape.data_cells + raid->parity : 1);
        band->contents[cell] = band_room(band);
    }
}

static void derive(struct band *band, uint64_t wanted)
{
    const struct raid *raid = band->raid;
    bool encodes = wanted & raid->parity_mask & ~band->known;

    find_room(band, raid->data_mask | (encodes ? raid->parity_mask : 0));
    if (raid->data_mask & ~band->known)
        raid->layout->code->recover(band->contents, raid->shape.data_cells, band->known,
                                    band->width);
    if (encodes)
        raid->layout->code->encode(band->contents, raid->shape.data_cells, raid->parity,
                                   band->width);
    band->known |= raid->data_mask | wanted;
}

/* Torn parity can put other bytes than zeroes into the unwritten blocks of reconstructed cells.
 * Block by block, such cells need no parity, so a vote can then repair the parity. */
static int check_reconstructed(struct band *band, uint64_t cells)
{
    int result = 0;

    viola_for_each_bit (cell, cells) {
        int has_changed = blocks_zero_unwritten(band->span, cell, band->column, band->width,
                                                band->contents[cell]);

        if (has_changed < 0) {
            band->known &= ~cells & band->raid->data_mask;
            return has_changed;
        }
        result = has_changed && !band->is_last_resort ? BAND_UNREADABLE : result;
    }
    return result;
}

int band_load(struct band *band, uint64_t wanted)
{
    const struct raid *raid = band->raid;
    unsigned enough = raid->shape.data_cells;

    while (wanted & ~band->known) {
        if (raid->parity && viola_count_bits(band->known) >= enough) {
            uint64_t missing = raid->data_mask & ~band->known;

            derive(band, wanted);
            return check_reconstructed(band, missing);
        }

        uint64_t useless = band_useless_cells(band) & ~band->known;
        uint64_t others = (raid->data_mask | raid->parity_mask) & ~useless;
        struct reading reading = {band, wanted & ~band->known & ~useless};

        viola_for_each_bit (cell, raid->parity && (wanted & useless) ? others & ~band->known : 0)
            if (viola_count_bits(band->known | reading.cells) < enough)
                reading.cells |= viola_bit(cell);
        if (!reading.cells && band->is_last_resort && band->unverified_cells &&
            !band->admits_unverified) {
            band->admits_unverified = band->span->has_used_unverified = true;
            band->failed &= ~band->unverified_cells;
            continue;
        }
        if (!reading.cells)
            return band->is_last_resort ? VIOLA_CORRUPT : BAND_UNREADABLE;
        find_room(band, reading.cells);
        viola_parallel(viola_count_bits(reading.cells), read_next_cell, &reading);
    }
    return 0;
}

void band_forget(struct band *band)
{
    band->known = band->failed = band->unwritten = band->unverified_cells = 0;
    memset(band->sources, 0, sizeof(band->sources));
}

/* The data cells whose block at `skip` was read from an unverified block, or reconstructed with
 * one. */
static uint64_t tainted_cells(const struct band *band, uint64_t skip)
{
    struct holder holders[MOST_HOLDERS];
    size_t count = band_holders(band, band->unverified_cells, holders);
    uint64_t cells = 0, data = band->known & band->raid->data_mask & ~band->unwritten;

    for (struct holder *holder = holders; holder < holders + count; holder++) {
        holder->offset += skip;
        if (holder->slot + 1 == band->sources[holder->cell] &&
            holder_is_unverified(band->node, holder, 1))
            cells |= viola_bit(holder->cell);
    }
    viola_for_each_bit (cell, cells ? data : 0)
        cells |= band->sources[cell] ? 0 : viola_bit(cell);
    return cells & data;
}

int band_inherit_unverified(const struct band *band)
{
    bool has_listed = false;
    int err = 0;

    if (!band->admits_unverified || !band->unverified_cells)
        return 0;
    for (uint64_t skip = 0; !err && skip < band->width; skip += BLOCK_BYTES) {
        viola_for_each_bit (cell, tainted_cells(band, skip)) {
            err = err ? err
                      : viola_set_unverified(band->node, band_offset(band, cell, skip), 1, true);
            has_listed = true;
        }
    }
    return err || !has_listed ? err : viola_sync(band->node);
}
