/*
 * update.c: computing a band's new parity, recording the change, and writing data and parity.
 *
 * Invariants:
 *  - With a journal, parity and the data that it covers are overwritten only under a record. A
 *    column's first write needs none, since the column counts as zeroes until it is marked.
 *  - Recovery never repeats a record over writes that did not build on it. The record of a failed
 *    write is forgotten before the next write, and so are the records of a trimmed stripe.
 *  - If some members have no space for a write, the write is undone, or the blocks that then
 *    disagree are listed as lost. Either way, the other cells stay as recoverable as they were.
 */

#include "io.h"

struct update {
    struct band *band;
    uint64_t cells;
    char *contents[MOST_CELLS];
    size_t count;
    struct holder holders[MOST_HOLDERS];
    bool disagrees[MOST_HOLDERS];
    bool keeps_dispute; /* other cells are disputed, so the new parity is too */
};

/* Returns the new data for an offset of the array, and lowers `length` to what is contiguous. */
static char *find_data(const struct band *band, uint64_t offset, uint64_t *length)
{
    for (const struct piece *piece = band->span->context; piece; piece = piece->next) {
        if (offset - piece->offset < piece->length) {
            *length = viola_min(*length, piece->offset + piece->length - offset);
            return piece->data + (offset - piece->offset);
        }
        if (piece->offset > offset)
            *length = viola_min(*length, piece->offset - offset);
    }
    return zeroes;
}

/* Uses the clients' buffers as they are where it can, and takes room for `extra` cells more. */
static void gather_data(struct update *update, size_t extra)
{
    struct band *band = update->band;
    uint64_t scattered = 0, length;

    viola_for_each_bit (cell, band->cells) {
        length = viola_min(band->width, band->raid->grain);
        update->contents[cell] = find_data(band, band_offset(band, cell, 0), &length);
        scattered |= length < band->width ? viola_bit(cell) : 0;
    }
    band_take_buffer(band, viola_count_bits(scattered) + extra);
    viola_for_each_bit (cell, scattered) {
        update->contents[cell] = band_room(band);
        for (uint64_t skip = 0; skip < band->width; skip += length) {
            length = viola_min(band->width - skip, band->raid->grain);

            const char *data = find_data(band, band_offset(band, cell, skip), &length);
            memcpy(update->contents[cell] + skip, data, length);
        }
    }
    update->cells = band->cells;
}

static int encode_anew(struct update *update)
{
    struct band *band = update->band;
    const struct raid *raid = band->raid;
    int result = band_load(band, raid->data_mask & ~band->cells);

    if (result)
        return result;
    viola_for_each_bit (cell, raid->data_mask & ~band->cells)
        update->contents[cell] = band->contents[cell];
    raid->layout->code->encode(update->contents, raid->shape.data_cells, raid->parity, band->width);
    return 0;
}

static int encode_change(struct update *update)
{
    struct band *band = update->band;
    const struct raid *raid = band->raid;
    const struct code *code = raid->layout->code;
    char **sums = update->contents + raid->shape.data_cells;
    int result = band_load(band, update->cells);

    if (result)
        return result;
    viola_for_each_bit (cell, update->cells & raid->parity_mask)
        memcpy(update->contents[cell], band->contents[cell], band->width);
    viola_for_each_bit (cell, band->cells) {
        code->toggle(sums, code->parity, (unsigned)cell, band->contents[cell], band->width);
        code->toggle(sums, code->parity, (unsigned)cell, update->contents[cell], band->width);
    }
    return 0;
}

/* The parity may hold the only right version of a disputed cell. Applying just the difference keeps
 * that version for the operator to choose. */
static int encode_beside_dispute(struct update *update)
{
    struct band *band = update->band;
    struct holder holders[MOST_HOLDERS];
    size_t count = band_holders(band, band->raid->parity_mask, holders);

    for (size_t i = 0; i < count; i++)
        if (holder_state(band->node, &holders[i], band->width) != HOLDER_DISPUTED)
            return VIOLA_CORRUPT;
    band_forget(band);
    band->admits_disputed = true;

    int result = encode_change(update);
    update->keeps_dispute = !result;
    return result;
}

static int encode(struct update *update)
{
    struct band *band = update->band;
    const struct raid *raid = band->raid;
    uint64_t others = raid->data_mask & ~band->cells, useless = band_useless_cells(band);
    size_t count = band_holders(band, raid->parity_mask, update->holders);

    viola_for_each_bit (cell, raid->parity_mask)
        update->contents[cell] = band_room(band);
    for (size_t i = 0; i < count; i++)
        update->cells |= viola_bit(update->holders[i].cell);
    if (!count)
        return 0;

    /* Choose between read-modify-write and reconstruct-write. Prefer the way that needs no missing
     * cell, and then the way with fewer reads. */
    bool prefers_change =
        !(update->cells & useless) &&
        ((others & useless) || viola_count_bits(update->cells) < viola_count_bits(others));
    int result = (prefers_change ? encode_change : encode_anew)(update);
    if (result)
        result = (prefers_change ? encode_anew : encode_change)(update);
    if (result == VIOLA_CORRUPT)
        result = encode_beside_dispute(update);
    if (result != VIOLA_CORRUPT)
        return result ? result : band_inherit_unverified(band);

    /* More blocks are damaged than the parity covers. Overwriting them one by one must still
     * work. */
    update->cells = band->cells;
    return band_give_up_parity(band, VIOLA_CORRUPT);
}

static int write_holder(void *context, size_t index)
{
    struct update *update = context;
    const struct holder *holder = &update->holders[index];
    const struct band *band = update->band;
    int err = holder_submit(band->node, holder, VIOLA_WRITE, 0, update->contents[holder->cell],
                            band->width);

    update->disagrees[index] = is_write_failure(err);
    if (!err && (!update->keeps_dispute || (band->cells & viola_bit(holder->cell))))
        err = lost_set(band->node, holder->slot, holder->offset, band->width, false);
    return err == VIOLA_GONE ? 0 : err;
}

/* After a failed write, the index of the most trustworthy holder of a cell, or `count` for none. */
static size_t choose_survivor(const struct update *update, uint64_t cell)
{
    size_t best = update->count;

    for (size_t i = 0; i < update->count; i++)
        if (update->holders[i].cell == cell && (best == update->count || update->disagrees[best]) &&
            holder_state(update->band->node, &update->holders[i], update->band->width) ==
                HOLDER_SOUND)
            best = i;
    return best;
}

/* A member with no space may have taken any part of its write. */
static void list_disagreeing(struct update *update)
{
    const struct band *band = update->band;
    uint64_t wrong_parity = 0;

    viola_for_each_bit (cell, band->cells) {
        size_t survivor = choose_survivor(update, cell);

        if (survivor == update->count || !update->disagrees[survivor])
            continue;
        wrong_parity = band->raid->parity_mask;
        update->disagrees[survivor] = false;
        for (size_t i = 0; i < update->count; i++)
            update->disagrees[i] |= i != survivor && update->holders[i].cell == cell;
    }
    for (size_t i = 0; i < update->count; i++) {
        const struct holder *holder = &update->holders[i];

        if (update->disagrees[i] || (wrong_parity & viola_bit(holder->cell)))
            lost_set(band->node, holder->slot, holder->offset, band->width, true);
    }
    band->span->has_met_damage = true;
}

/* Undoes a failed write if the old contents are loaded, as they always are if a missing cell
 * depends on them. */
static void contain_failure(struct update *update)
{
    struct band *band = update->band;
    const struct raid *raid = band->raid;

    if (!raid->parity || update->keeps_dispute ||
        ((update->cells & ~band->known) &&
         viola_count_bits(band->known) < raid->shape.data_cells)) {
        list_disagreeing(update);
        return;
    }
    band_load(band, update->cells);
    memset(band->sources, 0, sizeof(band->sources));
    viola_for_each_bit (cell, update->cells)
        band_restore(band, cell, update->contents[raid->shape.data_cells], true);
}

static int write_holders(struct update *update, bool is_first_write)
{
    int err = viola_parallel(update->count, write_holder, update);

    if (!is_first_write && memchr(update->disagrees, true, update->count))
        contain_failure(update);
    return err;
}

/* This is not inlined, so that the transaction has left the stack before the members are
 * written. */
__attribute__((noinline)) static int record_update(const struct update *update,
                                                   struct viola_record *record)
{
    const struct band *band = update->band;
    struct viola_recorded_write writes[VIOLA_MAX_MEMBERS];
    struct viola_transaction transaction;

    for (size_t i = 0; i < update->count; i++) {
        const struct holder *holder = &update->holders[i];

        writes[i] = (struct viola_recorded_write){holder->slot, (uint32_t)band->width,
                                                  holder->offset, update->contents[holder->cell]};
    }
    viola_begin(band->node, &transaction);
    return viola_record(&transaction, record, writes, update->count);
}

static int write_recorded(struct update *update)
{
    struct viola_node *node = update->band->node;
    struct raid *raid = update->band->raid;
    struct viola_record record;
    int err = record_update(update, &record);

    if (err)
        return err;
    err = viola_record_wait(node, &record);
    if (!err)
        err = write_holders(update, false);
    viola_record_end(node, &record);
    if (err)
        raid->abandoned_at = ++raid->clock;
    return err;
}

static int update_band(struct band *band, bool is_first_write)
{
    const struct raid *raid = band->raid;
    bool reads = raid->parity && band->cells != raid->data_mask;
    struct update update;

    update.band = band;
    update.keeps_dispute = false;
    gather_data(&update, raid->parity + (reads ? raid->shape.data_cells + raid->parity : 0));

    int result = raid->parity ? encode(&update) : 0;
    if (result)
        return result;
    update.count = band_holders(band, update.cells, update.holders);
    if (!update.count)
        return -EIO;
    return raid->is_journalled && !is_first_write ? write_recorded(&update)
                                                  : write_holders(&update, is_first_write);
}

static int fill_band(struct band *band)
{
    return update_band(band, true);
}

static int zero_run(struct band *band, uint64_t cell, uint64_t column, uint64_t end)
{
    struct band run = band_of(band->span, column, end - column, viola_bit(cell));
    struct update update = {&run};

    update.contents[cell] = zeroes;
    update.count = band_holders(&run, run.cells, update.holders);
    return write_holders(&update, true);
}

struct zeroing {
    struct band *band;
    uint64_t cells;
};

static int zero_next_cell(void *context, size_t unused)
{
    struct zeroing *zeroing = context;
    struct band *band = zeroing->band;
    uint64_t cell = viola_lowest_bit(zeroing->cells), end = band->column + band->width;
    int result = 0;

    zeroing->cells &= ~viola_bit(cell);
    for (uint64_t column = band->column, next; result >= 0 && column < end; column = next) {
        next = end;
        result = blocks_are_written(band->span, viola_bit(cell), column, &next);
        if (!result)
            result = zero_run(band, cell, column, next);
    }
    return result < 0 ? result : 0;
}

/* Unwritten blocks count as zeroes already, so this changes no parity, and is safe to tear. */
static int zero_band(struct band *band)
{
    struct zeroing zeroing = {band, band->cells | band->raid->parity_mask};

    return viola_parallel(viola_count_bits(zeroing.cells), zero_next_cell, &zeroing);
}

/* With parity, no cell is written yet in the band's columns. */
static int write_and_mark(struct band *band)
{
    int result = update_band(band, band->raid->parity || band_is_unwritten(band, band->cells));

    return result ? result : band_mark_written(band);
}

/* Parity that covers other data must not change before the new blocks are marked, and the mark must
 * not expose what the members held. So those blocks are written as zeroes first. */
static int zero_and_overwrite(struct band *band)
{
    int err = 0;

    if (!band_is_written(band) && !(err = zero_band(band)))
        err = band_mark_written(band);
    return err ? err : update_band(band, false);
}

static int run_columns(const struct band *band, uint64_t column, uint64_t end, band_work *work)
{
    struct band part = band_of(band->span, column, end - column, band->cells);

    return column < end ? band_run(&part, work) : 0;
}

static int write_band(struct band *band)
{
    const struct raid *raid = band->raid;
    uint64_t first = band->column, end = first + band->width, last = end;

    if (band_is_written(band))
        return update_band(band, false);
    if (!raid->parity)
        return write_and_mark(band);

    /* The columns at either end whose parity covers nothing yet need no zeroes and no record. */
    int err = blocks_narrow(band->span, raid->data_mask, &first, &last);
    err = err ? err : run_columns(band, band->column, first, write_and_mark);
    err = err ? err : run_columns(band, last, end, write_and_mark);
    return err ? err : run_columns(band, first, last, zero_and_overwrite);
}

static int run_bands(struct span *span, band_work *work)
{
    const struct raid *raid = viola_state(span->node);

    return span_run_bands(span, !raid->parity, work);
}

int update_span(struct span *span)
{
    return run_bands(span, write_band);
}

int fill_span(struct span *span)
{
    return run_bands(span, fill_band);
}

int zero_unwritten(struct span *span)
{
    return run_bands(span, zero_band);
}
