/*
 * allocator.c: next fit over a bitmap of the members' blocks, in which an absent row is all free.
 *
 * Each member hands out from a copy of one row, taken when all frees in that row were durable. What
 * is freed there later waits for the next lap.
 */
#include <string.h>

#include "store/transaction.h"

#define ROW_WORDS (SPACE_ROW_BYTES / 8)
#define PLACES_WANTED 256
#define PLACES_PER_GIFT 64

struct __attribute__((may_alias)) claim {
    struct link link;
    const struct viola_allocation *allocation;
};
static_assert(sizeof(struct claim) <= sizeof(((struct viola_allocation *)0)->engine), "too small");

static uint64_t row_key(uint32_t slot, uint64_t row)
{
    return (uint64_t)slot << 56 | row;
}

static uint64_t *freed_until(struct store *store, uint64_t key)
{
    return &store->allocator.freed_until[(key + (key >> 56) * 97) % FREE_BUCKETS];
}

void allocator_note_free(struct store *store, uint64_t key)
{
    *freed_until(store, key) = store->journal.head;
}

static uint64_t blocks_of(const struct store *store, uint32_t slot)
{
    return viola_size(store->members[slot].edge) / BLOCK_BYTES;
}

static uint64_t free_blocks(const struct store *store, uint32_t slot)
{
    return subtract_or_zero(blocks_of(store, slot),
                            store->root.members[slot].used_blocks +
                                store->allocator.supplies[slot].claimed_blocks);
}

static void strike(struct supply *supply, struct span blocks)
{
    uint64_t base = supply->row * SPACE_ROW_BLOCKS;
    uint64_t end = min_u64(subtract_or_zero(blocks.end, base), SPACE_ROW_BLOCKS);

    for (uint64_t bit = subtract_or_zero(blocks.start, base); bit < end; bit++)
        supply->usable[bit / 64] &= ~(UINT64_C(1) << bit % 64);
}

static int enter_next_row(struct store *store, uint32_t slot)
{
    struct supply *supply = &store->allocator.supplies[slot];
    uint64_t *next_block = &store->root.members[slot].next_block, kept[ROW_WORDS];
    uint64_t row = *next_block < blocks_of(store, slot) ? *next_block / SPACE_ROW_BLOCKS : 0;
    uint64_t key = row_key(slot, row);
    int err = table_get(store, TABLE_SPACE, &key, kept);

    if (err && err != -ENOENT && err != VIOLA_CORRUPT)
        return err;
    *next_block = (row + 1) * SPACE_ROW_BLOCKS;
    if (err == VIOLA_CORRUPT)
        return 0;

    supply->row = row;
    for (size_t i = 0; i < ROW_WORDS; i++)
        supply->usable[i] = ~kept[i];
    strike(supply, (struct span){blocks_of(store, slot), UINT64_MAX});
    list_for_each (struct claim, claim, &store->allocator.claims)
        if (claim->allocation->slot == slot)
            strike(supply, span_of(claim->allocation->offset / BLOCK_BYTES,
                                   claim->allocation->length / BLOCK_BYTES));
    err = is_all_zero(supply->usable, sizeof(supply->usable))
              ? 0
              : journal_sync(store, *freed_until(store, key));
    if (err)
        memset(supply->usable, 0, sizeof(supply->usable));
    return err;
}

static bool take_run(struct supply *supply, uint64_t most, struct viola_allocation *allocation)
{
    size_t word = 0;

    while (word < ROW_WORDS && !supply->usable[word])
        word++;
    if (word == ROW_WORDS)
        return false;

    uint64_t first = 64 * word + (uint64_t)__builtin_ctzll(supply->usable[word]), end = first;
    while (end < SPACE_ROW_BLOCKS && end - first < most &&
           (supply->usable[end / 64] >> end % 64 & 1))
        end++;
    first += supply->row * SPACE_ROW_BLOCKS;
    end += supply->row * SPACE_ROW_BLOCKS;
    strike(supply, (struct span){first, end});
    allocation->offset = first * BLOCK_BYTES;
    allocation->length = (end - first) * BLOCK_BYTES;
    return true;
}

static int allocate_on(struct store *store, uint32_t slot, uint64_t most,
                       struct viola_allocation *allocation)
{
    struct supply *supply = &store->allocator.supplies[slot];
    struct claim *claim = (struct claim *)allocation->engine;
    uint64_t rows_left = divide_up(blocks_of(store, slot), SPACE_ROW_BLOCKS) + 1;
    int err = 0;

    mutex_lock(&store->allocator.mutex);
    while (!err && !take_run(supply, most, allocation))
        err = rows_left-- && free_blocks(store, slot) ? enter_next_row(store, slot) : -ENOSPC;
    if (!err) {
        allocation->slot = slot;
        claim->allocation = allocation;
        list_append(&store->allocator.claims, &claim->link);
        supply->claimed_blocks += allocation->length / BLOCK_BYTES;
    }
    mutex_unlock(&store->allocator.mutex);
    return err;
}

/* What each member keeps back for the store's own pages. */
static uint64_t reserve_of(const struct store *store, uint32_t slot)
{
    return store_is_external(store) ? 0 : clamp_u64(blocks_of(store, slot) / 64, 64, 4096);
}

int viola_allocate(struct viola_node *node, struct viola_allocation *allocation, uint32_t slot,
                   uint64_t length)
{
    struct store *store = store_of(node);
    int err = -ENOSPC;

    if (!(store->schema.flags & VIOLA_ALLOCATES) || !length || store->is_read_only)
        return store->is_read_only ? -EROFS : -EINVAL;
    for (uint32_t step = 0; err == -ENOSPC && step < store->member_count; step++) {
        uint32_t other = (uint32_t)((slot + step) % store->member_count);
        uint64_t room = subtract_or_zero(free_blocks(store, other), reserve_of(store, other));

        if (room)
            err = allocate_on(store, other, min_u64(divide_up(length, BLOCK_BYTES), room),
                              allocation);
    }
    return err;
}

void viola_allocation_end(struct viola_node *node, struct viola_allocation *allocation)
{
    struct store *store = store_of(node);

    list_remove(&store->allocator.claims, &((struct claim *)allocation->engine)->link);
    store->allocator.supplies[allocation->slot].claimed_blocks -= allocation->length / BLOCK_BYTES;
}

static void mark(struct transaction *transaction, enum operation_code code, uint32_t slot,
                 uint64_t offset, uint64_t length)
{
    uint64_t end = divide_up(offset + length, BLOCK_BYTES);

    for (uint64_t block = offset / BLOCK_BYTES, count; block < end && !transaction->is_too_large;
         block += count) {
        uint64_t key = row_key(slot, block / SPACE_ROW_BLOCKS), first = block % SPACE_ROW_BLOCKS;

        count = min_u64(end - block, SPACE_ROW_BLOCKS - first);
        transaction_add(
            transaction,
            (struct operation){(uint8_t)code, TABLE_SPACE, 0, (uint16_t)first, (uint16_t)count},
            &key, NULL);
    }
}

void viola_keep(struct viola_transaction *transaction, const struct viola_allocation *allocation)
{
    mark(transaction_of(transaction), OPERATION_SET_BITS, allocation->slot, allocation->offset,
         allocation->length);
}

void viola_free(struct viola_transaction *transaction, uint32_t slot, uint64_t offset,
                uint64_t length)
{
    mark(transaction_of(transaction), OPERATION_CLEAR_BITS, slot, offset, length);
}

uint64_t viola_used(struct viola_node *node, uint32_t slot)
{
    const struct store *store = store_of(node);

    return slot < store->member_count ? store->root.members[slot].used_blocks * BLOCK_BYTES : 0;
}

/* The emptiest member that has no copy yet, if there are enough members for that. */
static uint32_t member_for_copy(const struct store *store, const struct viola_allocation *earlier,
                                size_t count)
{
    uint64_t best_room = 0;
    uint32_t best = 0;

    for (uint32_t slot = 0; slot < store->member_count; slot++) {
        uint64_t room = free_blocks(store, slot) + 1;

        for (size_t i = 0; i < count && count < store->member_count; i++)
            room = earlier[i].slot == slot ? 0 : room;
        if (room > best_room) {
            best = slot;
            best_room = room;
        }
    }
    return best;
}

static int give(struct store *store, const struct viola_allocation *runs, size_t copies,
                uint64_t count)
{
    struct place places[PLACES_PER_GIFT] = {0};
    struct transaction transaction;

    transaction_begin(&transaction, store);
    for (size_t copy = 0; copy < copies; copy++) {
        uint64_t start = store->label.geometry.data_start + runs[copy].offset;

        for (uint64_t i = 0; i < count; i++)
            places[i].addresses[copy] = address_of(runs[copy].slot, start + i * BLOCK_BYTES);
        mark(&transaction, OPERATION_SET_BITS, runs[copy].slot, runs[copy].offset,
             count * BLOCK_BYTES);
    }
    transaction_add(
        &transaction,
        (struct operation){OPERATION_GIVE, .length = (uint16_t)(count * sizeof(*places))}, NULL,
        places);

    int err = copies_provision(store, places, count * BLOCK_BYTES);
    return err ? err : transaction_commit(&transaction, VIOLA_UNORDERED);
}

static int add_places(struct store *store)
{
    struct viola_allocation runs[MOST_COPIES];
    size_t copies = clamp_u64(store->schema.redundancy + 1, 2, MOST_COPIES), taken = 0;
    uint64_t count = PLACES_PER_GIFT;
    int err = 0;

    while (!err && taken < copies) {
        err = allocate_on(store, member_for_copy(store, runs, taken), count, &runs[taken]);
        if (!err)
            count = runs[taken++].length / BLOCK_BYTES;
    }
    if (!err)
        err = give(store, runs, copies, count);
    while (taken)
        viola_allocation_end(store->node, &runs[--taken]);
    return err;
}

/* Commits that arrive meanwhile go on with the places that there are, as does its own. */
int allocator_replenish(struct store *store)
{
    int err = 0;

    if (!(store->schema.flags & VIOLA_ALLOCATES) || store_is_external(store) ||
        store->is_recovering || store->allocator.is_replenishing)
        return 0;
    store->allocator.is_replenishing = true;
    while (!err && places_available(store) < PLACES_WANTED)
        err = add_places(store);
    store->allocator.is_replenishing = false;
    return err == -ENOSPC ? 0 : err;
}
