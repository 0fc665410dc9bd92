/*
 * allocator.c: next fit over a bitmap of the members' blocks. An absent row is all free.
 *
 * Blocks are handed out from a supply: a copy of one row, taken when all frees in that row were
 * durable. Blocks that are freed there later wait until the search comes round again. Each member
 * has a supply, and so has each stream, with only the long runs. No two supplies share a row.
 */
#include <string.h>

#include "store/journal/transaction.h"

#define ROWS_TRIED_FOR_STREAM 32
#define STREAM_BACK_OFF 256

struct __attribute__((may_alias)) claim {
    struct link link;
    const struct viola_allocation *allocation;
};
static_assert(sizeof(struct claim) <= sizeof(((struct viola_allocation *)0)->engine), "too small");

static uint64_t first_block_of(uint64_t key)
{
    return (key & (bitmap_key(1, 0) - 1)) * BITMAP_ROW_BITS;
}

static uint64_t *freed_until(struct store *store, uint64_t key)
{
    return &store->allocator.freed_until[(key + (key >> 56) * 97) % FREE_BUCKETS];
}

void allocator_note_free(struct store *store, uint64_t key, uint64_t first, uint64_t count)
{
    *freed_until(store, key) = store->journal.head;
    allocator_plan_trim(store, span_of(bitmap_key(key >> 56, first_block_of(key) + first), count));
}

int allocator_await_frees(struct store *store, uint64_t key)
{
    struct allocator *allocator = &store->allocator;
    uint64_t returns = allocator->returns_made;

    if (allocator->returns_saved < returns) {
        int err = checkpoint(store);

        if (err)
            return err;
        allocator->returns_saved = max_u64(allocator->returns_saved, returns);
    }
    return journal_sync(store, *freed_until(store, key));
}

void supply_strike(struct supply *supply, struct span blocks)
{
    uint64_t base = first_block_of(supply->key);
    uint64_t end = min_u64(subtract_or_zero(blocks.end, base), BITMAP_ROW_BITS);

    for (uint64_t bit = subtract_or_zero(blocks.start, base), count; bit < end; bit += count) {
        count = min_u64(end - bit, 64 - bit % 64);
        supply->usable[bit / 64] &= ~(UINT64_MAX >> (64 - count) << bit % 64);
    }
}

struct span supply_take(struct supply *supply, uint64_t most)
{
    size_t word = 0;

    while (word < ROW_WORDS && !supply->usable[word])
        word++;
    if (word == ROW_WORDS)
        return (struct span){0};

    uint64_t first = 64 * word + (uint64_t)__builtin_ctzll(supply->usable[word]), end = first;
    while (end < BITMAP_ROW_BITS && end - first < most &&
           (supply->usable[end / 64] >> end % 64 & 1))
        end++;

    struct span run = span_of(first_block_of(supply->key) + first, end - first);
    supply_strike(supply, run);
    return run;
}

static bool is_spent(const struct supply *supply)
{
    return is_all_zero(supply->usable, sizeof(supply->usable));
}

void allocator_withhold(struct store *store, uint64_t key, struct span blocks)
{
    struct allocator *allocator = &store->allocator;

    if (allocator->supplies[key >> 56].key == key)
        supply_strike(&allocator->supplies[key >> 56], blocks);
    for (size_t i = 0; i < MOST_STREAMS; i++)
        if (allocator->streams[i].supply.key == key)
            supply_strike(&allocator->streams[i].supply, blocks);
}

int allocator_read_row(struct store *store, uint64_t key, struct supply *supply)
{
    const struct allocator *allocator = &store->allocator;
    uint32_t slot = (uint32_t)(key >> 56);
    int err = table_get(store, TABLE_SPACE, &key, supply->usable);

    supply->key = key;
    if (err && err != -ENOENT)
        return err == VIOLA_CORRUPT ? 0 : err;
    for (size_t i = 0; i < ROW_WORDS; i++)
        supply->usable[i] = ~supply->usable[i];
    supply_strike(supply, (struct span){allocator_end(store, slot), UINT64_MAX});
    list_for_each (struct claim, claim, &allocator->claims)
        if (claim->allocation->slot == slot)
            supply_strike(supply,
                          blocks_touched(claim->allocation->offset, claim->allocation->length));
    if (allocator->being_trimmed.start >> 56 == slot)
        supply_strike(supply,
                      span_of(allocator->being_trimmed.start - bitmap_key(slot, 0),
                              allocator->being_trimmed.end - allocator->being_trimmed.start));
    return 0;
}

static bool is_in_use(const struct allocator *allocator, uint64_t key)
{
    const struct supply *own = &allocator->supplies[key >> 56];

    for (size_t i = 0; i < MOST_STREAMS; i++)
        if (allocator->streams[i].supply.key == key && !is_spent(&allocator->streams[i].supply))
            return true;
    return own->key == key && !is_spent(own);
}

/* A stream that finds no long run within the reach spills over into as many blocks again. */
static struct span search_range(const struct store *store, uint32_t slot, bool spills)
{
    uint64_t reach = allocator_reach(store, slot);

    return spills ? (struct span){reach, min_u64(2 * reach, allocator_end(store, slot))}
                  : (struct span){0, reach};
}

static uint64_t rows_in(struct span blocks)
{
    return divide_up(subtract_or_zero(blocks.end, blocks.start), BITMAP_ROW_BITS);
}

static int enter_next_row(struct store *store, uint32_t slot, struct supply *supply, bool spills)
{
    bool is_stream = supply != &store->allocator.supplies[slot];
    struct span range = search_range(store, slot, spills);
    uint64_t *next_block =
        spills ? &store->allocator.next_spilled[slot] : &store->root.members[slot].next_block;
    uint64_t row =
        (*next_block >= range.start && *next_block < range.end ? *next_block : range.start) /
        BITMAP_ROW_BITS;
    uint64_t key = bitmap_key(slot, row);
    struct supply found;
    int err = allocator_read_row(store, key, &found);

    if (err)
        return err;
    *next_block = (row + 1) * BITMAP_ROW_BITS;
    for (size_t i = 0; is_stream && i < ROW_WORDS; i++)
        found.usable[i] = found.usable[i] == UINT64_MAX ? UINT64_MAX : 0;
    if (is_spent(&found) || (is_stream && is_in_use(&store->allocator, key)))
        return 0;
    allocator_withhold(store, key, (struct span){0, UINT64_MAX});
    *supply = found;
    err = allocator_await_frees(store, key);
    if (err)
        memset(supply->usable, 0, sizeof(supply->usable));
    return err;
}

/* Leaves `run` empty if it finds no free block: in one lap, or for a stream in a few rows. */
static int search(struct store *store, uint32_t slot, struct supply *supply, bool spills,
                  uint64_t most, struct span *run)
{
    uint64_t rows = rows_in(search_range(store, slot, spills)) + !spills;
    int err = 0;

    if (supply != &store->allocator.supplies[slot])
        rows = min_u64(rows, ROWS_TRIED_FOR_STREAM);
    while (!err && allocator_free_blocks(store, slot) && !(*run = supply_take(supply, most)).end &&
           rows--)
        err = enter_next_row(store, slot, supply, spills);
    return err;
}

static struct sequence *find_stream(struct allocator *allocator, uint32_t slot, uint64_t name)
{
    struct sequence *stream = allocator->streams, *oldest = stream;

    for (; stream < allocator->streams + MOST_STREAMS; stream++) {
        if (stream->name == name && stream->slot == slot)
            return stream;
        oldest = stream->last_use < oldest->last_use ? stream : oldest;
    }
    /* The new stream inherits what is left of the oldest stream's row. */
    if (oldest->slot != slot)
        oldest->supply = (struct supply){0};
    oldest->name = name;
    oldest->slot = slot;
    return oldest;
}

static int find_run(struct store *store, uint32_t slot, uint64_t most, uint64_t name,
                    struct span *run)
{
    struct allocator *allocator = &store->allocator;
    struct sequence *stream = name ? find_stream(allocator, slot, name) : NULL;

    if (stream)
        stream->last_use = ++allocator->stream_uses;
    if (stream && stream->rest) {
        stream->rest--;
    } else if (stream) {
        int err = search(store, slot, &stream->supply, false, most, run);

        if (!err && !run->end)
            err = search(store, slot, &stream->supply, true, most, run);
        if (err || run->end)
            return err;
        stream->rest = STREAM_BACK_OFF;
    }

    uint64_t trims = allocator->trims;
    int err = search(store, slot, &allocator->supplies[slot], false, most, run);
    if (err || run->end || (trims == allocator->trims && !allocator->trimming.is_locked))
        return err;
    /* The last free blocks may have been withheld for a trim. */
    mutex_lock(&allocator->trimming);
    err = search(store, slot, &allocator->supplies[slot], false, most, run);
    mutex_unlock(&allocator->trimming);
    return err;
}

int allocator_take(struct store *store, uint32_t slot, uint64_t blocks, uint64_t stream,
                   struct viola_allocation *allocation)
{
    struct allocator *allocator = &store->allocator;
    struct claim *claim = (struct claim *)allocation->engine;
    struct span run = {0};

    mutex_lock(&allocator->mutex);
    int err = find_run(store, slot, blocks, stream, &run);
    if (run.end) {
        *allocation = (struct viola_allocation){run.start * BLOCK_BYTES,
                                                (run.end - run.start) * BLOCK_BYTES, slot};
        claim->allocation = allocation;
        list_append(&allocator->claims, &claim->link);
        allocator->claimed_blocks[slot] += run.end - run.start;
    }
    mutex_unlock(&allocator->mutex);
    return run.end ? 0 : err ? err : -ENOSPC;
}

int viola_allocate(struct viola_node *node, struct viola_allocation *allocation, uint32_t slot,
                   uint64_t length, uint64_t stream)
{
    struct store *store = store_of(node);
    int err = -ENOSPC;

    if (!(store->schema.flags & VIOLA_ALLOCATES) || !length || store->is_read_only)
        return store->is_read_only ? -EROFS : -EINVAL;

    size_t count = store->member_count, laps = store->allocator.held_back ? 2 : 1;
    for (size_t step = 0; err == -ENOSPC && count && step < laps * count; step++) {
        uint32_t other = (uint32_t)((slot + step) % count);
        uint64_t room =
            step < count ? allocator_room(store, other) : allocator_free_blocks(store, other);
        uint64_t blocks = min_u64(divide_up(length, BLOCK_BYTES), room);

        if (blocks)
            err = allocator_take(store, other, blocks, stream, allocation);
    }
    return err;
}

void viola_allocation_end(struct viola_node *node, struct viola_allocation *allocation)
{
    struct allocator *allocator = &store_of(node)->allocator;

    list_remove(&allocator->claims, &((struct claim *)allocation->engine)->link);
    allocator->claimed_blocks[allocation->slot] -= allocation->length / BLOCK_BYTES;
}

void viola_keep(struct viola_transaction *transaction, const struct viola_allocation *allocation)
{
    bitmap_change(transaction_of(transaction), TABLE_SPACE, allocation->slot,
                  blocks_touched(allocation->offset, allocation->length), true);
}

void viola_free(struct viola_transaction *transaction, uint32_t slot, uint64_t offset,
                uint64_t length)
{
    bitmap_change(transaction_of(transaction), TABLE_SPACE, slot, blocks_touched(offset, length),
                  false);
}

uint64_t viola_used(struct viola_node *node, uint32_t slot)
{
    const struct store *store = store_of(node);

    return slot < store->member_count ? store->root.members[slot].used_blocks * BLOCK_BYTES : 0;
}

uint64_t viola_used_by_store(struct viola_node *node, uint32_t slot)
{
    const struct store *store = store_of(node);

    return slot < store->member_count ? store->root.members[slot].page_blocks * BLOCK_BYTES : 0;
}

void viola_hold_back(struct viola_node *node, uint64_t bytes)
{
    store_of(node)->allocator.held_back = divide_up(bytes, BLOCK_BYTES);
}

int viola_is_kept(struct viola_node *node, uint32_t slot, uint64_t offset, uint64_t length)
{
    int any_free =
        bitmap_contains(store_of(node), TABLE_SPACE, slot, blocks_touched(offset, length), false);

    return any_free < 0 ? any_free : !any_free;
}
