/* load.c: getting a band's cells, from the least busy copy, or else through the code. */
#include "raid.h"

/* Before a block is given up. */
#define TRIES 3

uint64_t band_absent_cells(const struct band *band)
{
    const struct raid *raid = band->raid;
    struct holder holders[MOST_HOLDERS];
    uint64_t absent = raid->data_mask | raid->check_mask;

    if (!raid->lacks_a_role)
        return 0;

    size_t count = band_holders(band, absent, holders);
    for (const struct holder *holder = holders; holder < holders + count; holder++)
        if (viola_is_stale(band->node, holder->slot, holder->offset, band->width) == 0)
            absent &= ~viola_bit(holder->cell);
    return absent;
}

uint64_t band_useless_cells(const struct band *band)
{
    const struct raid *raid = band->raid;

    if (!raid->checks)
        return band->failed;
    return band->failed | band_absent_cells(band) |
           (!raid->is_accepted && span_is_in_doubt(band->span) ? raid->check_mask : 0);
}

/* Lower is better. A disk that seeks is best left on the stream that it has. */
static uint64_t rank(const struct band *band, const struct holder *holder)
{
    const struct raid *raid = band->raid;
    const struct slot *slot = &raid->slots[holder->slot];
    uint64_t avoidance = raid->avoided & viola_bit(holder->slot) ? viola_bit(63) : 0;

    if (band->is_steady || (raid->is_rotational && slot->next_offset == holder->offset))
        return avoidance;
    return avoidance | (uint64_t)(slot->reads_in_flight + 1) << 48 |
           slot->last_turn % viola_bit(48);
}

static int read_holder(struct band *band, const struct holder *holder)
{
    struct slot *slot = &band->raid->slots[holder->slot];
    int tries = band->is_last_resort ? TRIES : 1, err;

    slot->last_turn = ++band->raid->turn;
    slot->next_offset = holder->offset + band->width;
    slot->reads_in_flight++;
    do
        err = holder_submit(band->node, holder, VIOLA_READ, 0, band->contents[holder->cell],
                            band->width);
    while (err && err != VIOLA_GONE && err != VIOLA_CORRUPT && --tries);
    slot->reads_in_flight--;
    band->span->has_met_damage |= err && err != VIOLA_GONE;
    return err;
}

static bool read_cell(struct band *band, uint64_t cell)
{
    struct holder holders[VIOLA_MAX_MEMBERS];

    for (size_t count = band_holders(band, viola_bit(cell), holders); count;) {
        struct holder *best = holders;

        for (struct holder *other = holders + 1; other < holders + count; other++)
            best = rank(band, other) < rank(band, best) ? other : best;
        if (holder_is_sound(band->node, best, band->width) != 1) {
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
            band_take_buffer(band, raid->checks ? raid->shape.data_cells + raid->checks : 1);
        band->contents[cell] = band_room(band);
    }
}

static void derive(struct band *band, uint64_t wanted)
{
    const struct raid *raid = band->raid;
    bool encodes = wanted & raid->check_mask & ~band->known;

    find_room(band, raid->data_mask | (encodes ? raid->check_mask : 0));
    if (raid->data_mask & ~band->known)
        raid->layout->code->recover(&raid->shape, band->contents, band->known, band->width);
    if (encodes)
        raid->layout->code->encode(&raid->shape, band->contents, band->width);
    band->known |= raid->data_mask | wanted;
}

int band_load(struct band *band, uint64_t wanted)
{
    const struct raid *raid = band->raid;
    unsigned enough = raid->shape.data_cells;

    while (wanted & ~band->known) {
        if (raid->checks && viola_count_bits(band->known) >= enough) {
            derive(band, wanted);
            break;
        }

        uint64_t useless = band_useless_cells(band) & ~band->known;
        uint64_t others = (raid->data_mask | raid->check_mask) & ~useless;
        struct reading reading = {band, wanted & ~band->known & ~useless};

        viola_for_each_bit (cell, raid->checks && (wanted & useless) ? others & ~band->known : 0)
            if (viola_count_bits(band->known | reading.cells) < enough)
                reading.cells |= viola_bit(cell);
        if (!reading.cells)
            return band->is_last_resort ? VIOLA_CORRUPT : BAND_UNREADABLE;
        find_room(band, reading.cells);
        viola_parallel(viola_count_bits(reading.cells), read_next_cell, &reading);
    }
    return 0;
}
