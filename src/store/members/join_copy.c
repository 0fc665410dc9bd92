/*
 * join_copy.c: copying the journal and the pages to the joiner.
 *
 * Every place that has ever been used is copied, so the free list needs no walk of its own.
 */
#include <string.h>

#include "store/members/internal.h"

#define PIECE_BLOCKS (STAGING_BYTES / BLOCK_BYTES / 2)

struct piece {
    struct store *store;
    uint64_t magic; /* of its blocks */
    size_t count;
    char *blocks, *scratch;
    uint64_t missing; /* a bit for each block of which no valid copy has been found */
};

static void keep_if_valid(struct piece *piece, size_t index)
{
    const char *block = piece->scratch + index * BLOCK_BYTES;

    if (!is_sealed(block, BLOCK_BYTES, piece->magic, &piece->store->label.seal.owner))
        return;
    memcpy(piece->blocks + index * BLOCK_BYTES, block, BLOCK_BYTES);
    piece->missing &= ~viola_bit(index);
}

/* Takes the valid blocks among those that are missing. A bad sector must not keep the joiner out
 * for ever, so this fails only if nothing can be read. */
static int read_missing(struct piece *piece, struct copy source)
{
    int err = copy_read(source, piece->scratch, piece->count * BLOCK_BYTES);
    int result = err == VIOLA_CORRUPT ? 0 : err;

    if (err == VIOLA_GONE)
        return err;
    viola_for_each_bit (i, piece->missing) {
        struct copy block = {source.edge, source.offset + i * BLOCK_BYTES, source.is_everywhere};

        if (err && copy_read(block, piece->scratch + i * BLOCK_BYTES, BLOCK_BYTES) < 0)
            continue;
        keep_if_valid(piece, i);
        result = 0;
    }
    return result;
}

/* Fails if no member could be read. */
static int gather(struct piece *piece, const struct place *place)
{
    struct store *store = piece->store;
    struct copy source;
    int result = VIOLA_GONE;

    for (size_t i = 0; piece->missing && copy_at(store, place, i++, &source);) {
        uint64_t changes = store->membership.changes;
        int err = read_missing(piece, source);

        result = result ? err : 0;
        /* A change of members renumbers the copies, and may have cut this one short. */
        if (piece->missing && changes != store->membership.changes) {
            i = 0;
            result = VIOLA_GONE;
        }
    }
    return result;
}

/* A block that no member has valid becomes zeroes. But with loans a page has few copies. The joiner
 * may have the last good one, which is kept: if it is old, its stamp shows that. */
static int copy_piece(struct piece piece, const struct place *place, uint64_t address)
{
    struct store *store = piece.store;
    struct copy target = {store->membership.joiner->edge, address_offset(address)};
    size_t length = piece.count * BLOCK_BYTES;
    struct range_hold hold;

    piece.blocks = memset(buffer_get(&store->staging, 2 * length), 0, length);
    piece.scratch = piece.blocks + length;
    piece.missing = viola_bit(piece.count) - 1;
    range_lock(&store->membership.copy_locks, &hold, span_of(target.offset, length), true);

    int err = gather(&piece, place);
    if (!err && piece.missing && piece.magic == PAGE_MAGIC && store_takes_loans(store))
        read_missing(&piece, target);
    if (!err)
        err = copy_write(target, piece.blocks, length);
    range_unlock(&store->membership.copy_locks, &hold);
    viola_buffer_put(piece.blocks);
    if (err)
        return err;
    return store->membership.joiner->has_failed_write || node_is_closing(store->node) ? -EIO : 0;
}

static int copy_blocks(struct store *store, struct place place, uint64_t count, uint64_t magic)
{
    int err = 0;

    while (!err && count) {
        struct piece piece = {store, magic, min_u64(count, PIECE_BLOCKS)};

        for (size_t i = 0; !err && i < MOST_COPIES; i++)
            if (joiner_needs(store, place.addresses[i]))
                err = copy_piece(piece, &place, place.addresses[i]);
        for (size_t i = 0; i < MOST_COPIES && place.addresses[i]; i++)
            place.addresses[i] += piece.count;
        count -= piece.count;
    }
    return err;
}

/* Returns early if the loan ends meanwhile. */
static int copy_loan(struct store *store, uint64_t serial)
{
    int err = 0;

    for (uint64_t index = 0; !err; index += PLACES_PER_RUN) {
        const struct loan *loan = loan_from(store, serial);

        if (!loan || loan->serial != serial || index >= loan_places_used(store, loan) ||
            !(loan->row.roles & viola_bit(store->membership.joiner_role)))
            break;
        err = copy_blocks(store, loan_place(store, &loan->row, index), PLACES_PER_RUN, PAGE_MAGIC);
    }
    return err;
}

int joiner_copy_metadata(struct store *store)
{
    int err = copy_blocks(store, layout_journal_place(store, 0),
                          store->label.geometry.journal_blocks, JOURNAL_MAGIC);
    const struct loan *loan;

    for (uint64_t index = 0, run; !err && index < store->root.next_page; index += run) {
        struct place place = layout_page_place(store, index, &run);

        run = min_u64(run, store->root.next_page - index);
        err = copy_blocks(store, place, run, PAGE_MAGIC);
    }
    for (uint64_t serial = 0; !err && (loan = loan_from(store, serial)); serial++)
        err = copy_loan(store, serial = loan->serial);
    return err;
}
