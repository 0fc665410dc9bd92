/* map.c: which blocks are in which slots, in the store's tables or in RAM. */

#include "cache.h"

#define ROWS_COUNTED_AT_ONCE 4096

uint32_t mask_of(uint64_t first, struct blocks blocks)
{
    uint64_t low = viola_max(blocks.first, first),
             high = viola_min(blocks.end, first + WINDOW_BLOCKS);

    return low < high ? (uint32_t)(((UINT64_C(1) << (high - low)) - 1) << (low - first)) : 0;
}

size_t window_count(struct blocks blocks)
{
    return viola_divide_up(blocks.end, WINDOW_BLOCKS) - blocks.first / WINDOW_BLOCKS;
}

static int get_row(struct cache *cache, enum table table, uint64_t key, void *value)
{
    int err = viola_get(cache->node, table, &key, value);

    return err == -ENOENT ? 0 : record_fast_result(cache, err);
}

static int load_entries(struct cache *cache, struct window *window)
{
    int err = 0;

    if (cache->ram) {
        viola_for_each_bit (i, window->wanted)
            window->entries[i] = ram_get(cache->ram, window->first + i);
        return 0;
    }
    for (unsigned i = 0; !err && i < WINDOW_BLOCKS; i += ROW_BLOCKS)
        if (window->wanted >> i & ((1U << ROW_BLOCKS) - 1))
            err = get_row(cache, ENTRIES, (window->first + i) / ROW_BLOCKS, &window->entries[i]);
    return err;
}

int window_load(struct cache *cache, struct window *window, struct blocks blocks, size_t index)
{
    window->first = (blocks.first / WINDOW_BLOCKS + index) * WINDOW_BLOCKS;
    window->wanted = mask_of(window->first, blocks);
    window->valid = window->dirty = 0;

    int err = load_entries(cache, window);
    viola_for_each_bit (i, err ? 0 : window->wanted) {
        uint32_t state = window->entries[i].state;

        if (state & IS_DIRTY)
            window->dirty |= 1U << i;
        if ((state & IS_DIRTY) || (state && state >> EPOCH_SHIFT == cache->record.epoch))
            window->valid |= 1U << i;
    }
    return err;
}

void window_set(const struct cache *cache, struct window *window, uint32_t mask, uint32_t flags)
{
    viola_for_each_bit (i, mask)
        window->entries[i] = flags ? (struct entry){window->entries[i].slot,
                                                    cache->record.epoch << EPOCH_SHIFT | flags}
                                   : (struct entry){0};
}

/* Takes the lowest run of bits out of the mask, as far as the next multiple of `limit`. */
static unsigned take_run(uint32_t *mask, unsigned limit, unsigned *first)
{
    unsigned end = *first = viola_lowest_bit(*mask);

    do
        *mask &= ~(1U << end++);
    while (end % limit && (*mask >> end & 1));
    return end - *first;
}

static void count_change(struct cache *cache, const struct window *window, uint32_t added,
                         uint32_t removed)
{
    bool was_clean = !cache->dirty_bytes, was_over_limit = is_over_dirty_limit(cache);

    if (window->first < cache->counted_to) {
        cache->dirty_bytes += viola_count_bits(added) * BLOCK_BYTES;
        cache->dirty_bytes -= viola_count_bits(removed) * BLOCK_BYTES;
    }
    cache->cleanings += removed != 0;
    cache->dirtyings += added != 0;
    if (added && (was_clean || is_over_dirty_limit(cache) != was_over_limit))
        viola_jobs_wake(cache->node);
}

int window_store(struct cache *cache, struct window *window, uint32_t mask, bool has_dirty_data)
{
    struct viola_transaction transaction;
    uint64_t dirty_key = window->first / WINDOW_BLOCKS;
    uint32_t dirty = window->dirty & ~mask;
    unsigned first, count;

    viola_for_each_bit (i, mask) {
        dirty |= window->entries[i].state & IS_DIRTY ? 1U << i : 0;
        if (cache->ram)
            ram_set(cache->ram, window->first + i, window->entries[i]);
    }
    if (cache->ram || !mask)
        return 0;

    uint32_t added = dirty & ~window->dirty, removed = window->dirty & ~dirty;
    bool frees_slots = removed || (has_dirty_data && (window->dirty & mask));
    viola_begin(cache->node, &transaction);
    while (mask) {
        count = take_run(&mask, ROW_BLOCKS, &first);
        viola_patch(&transaction, ENTRIES, &(uint64_t){(window->first + first) / ROW_BLOCKS},
                    first % ROW_BLOCKS * sizeof(struct entry), &window->entries[first],
                    count * sizeof(struct entry));
    }
    for (uint32_t changed = added | removed; changed;) {
        count = take_run(&changed, WINDOW_BLOCKS, &first);
        viola_set_bits(&transaction, DIRTY, &dirty_key, first, count, added);
    }

    int err =
        record_fast_result(cache, viola_commit(&transaction, has_dirty_data ? 0 : VIOLA_UNORDERED));
    if (err)
        return err;
    window->dirty = dirty;
    cache->freeings += frees_slots;
    count_change(cache, window, added, removed);
    return 0;
}

int owners_load(struct cache *cache, uint64_t group, uint64_t *owners)
{
    if (!cache->ram)
        return get_row(cache, OWNERS, group, owners);
    memcpy(owners, ram_owners(cache->ram, group), WINDOW_BLOCKS * sizeof(*owners));
    return 0;
}

/* Takes as many slots out of the mask as one transaction holds. */
static int describe_some(struct cache *cache, const struct window *window, uint32_t *mask,
                         const struct viola_request *request)
{
    struct viola_transaction transaction;

    viola_begin(cache->node, &transaction);
    for (size_t changes = 0; *mask && changes < VIOLA_MAX_CHANGES; changes += 2) {
        uint64_t owners[WINDOW_BLOCKS], slot = window->entries[viola_lowest_bit(*mask)].slot;
        uint32_t sums[WINDOW_BLOCKS];
        size_t count = 0;

        viola_for_each_bit (i, *mask) {
            if (window->entries[i].slot != slot + count ||
                (count && (slot + count) % WINDOW_BLOCKS == 0))
                break;

            uint64_t block = window->first + i;
            sums[count] =
                checksum_of(block, (char *)request->data + (block * BLOCK_BYTES - request->offset));
            owners[count++] = block + 1;
            *mask &= ~(1U << i);
        }
        viola_patch(&transaction, OWNERS, &(uint64_t){slot / WINDOW_BLOCKS},
                    slot % WINDOW_BLOCKS * sizeof(*owners), owners, count * sizeof(*owners));
        viola_patch(&transaction, CHECKSUMS, &(uint64_t){slot / WINDOW_BLOCKS},
                    slot % WINDOW_BLOCKS * sizeof(*sums), sums, count * sizeof(*sums));
    }
    return record_fast_result(cache, viola_commit(&transaction, VIOLA_UNORDERED));
}

int slots_describe(struct cache *cache, const struct window *window, uint32_t mask,
                   const struct viola_request *request)
{
    int err = 0;

    while (!err && !cache->ram && mask)
        err = describe_some(cache, window, &mask, request);
    return err;
}

static int seek_row(struct cache *cache, enum table table, uint64_t *key, void *value)
{
    uint64_t row_bytes = (table == DIRTY ? WINDOW_BLOCKS : ROW_BLOCKS) * BLOCK_BYTES;
    int err = viola_seek(cache->node, table, key, NULL, value);

    /* No child is that large, and the row's block numbers would wrap around. */
    if (*key > INT64_MAX / row_bytes) {
        err = err ? err : VIOLA_CORRUPT;
        *key = INT64_MAX / row_bytes + 1;
    }
    return err == -ENOENT ? err : record_fast_result(cache, err);
}

int next_entry(struct cache *cache, uint64_t *block)
{
    struct entry row[ROW_BLOCKS];
    uint64_t key = *block / ROW_BLOCKS;
    int err = cache->ram ? 0 : seek_row(cache, ENTRIES, &key, row);

    if (!err || err == VIOLA_CORRUPT)
        *block = viola_max(*block, key * ROW_BLOCKS);
    return err;
}

int next_dirty(struct cache *cache, uint64_t *block)
{
    for (uint64_t key = *block / WINDOW_BLOCKS;; key++) {
        uint32_t mask = 0;
        int err = has_dirty(cache) ? seek_row(cache, DIRTY, &key, &mask) : -ENOENT;

        if (err == VIOLA_CORRUPT)
            *block = key * WINDOW_BLOCKS;
        if (err)
            return err;
        mask &= mask_of(key * WINDOW_BLOCKS, (struct blocks){*block, UINT64_MAX});
        if (mask) {
            *block = key * WINDOW_BLOCKS + viola_lowest_bit(mask);
            return 0;
        }
    }
}

/* Counting in parts keeps the time to open independent of the cache's size. A seek is repeated if
 * blocks became dirty while it waited, since it may have missed their row. */
int count_dirty(struct cache *cache)
{
    for (size_t i = 0; cache->counted_to != UINT64_MAX && i < ROWS_COUNTED_AT_ONCE; i++) {
        uint64_t key = cache->counted_to / WINDOW_BLOCKS, dirtyings = cache->dirtyings;
        uint32_t mask = 0;
        int err = seek_row(cache, DIRTY, &key, &mask);

        if (err && err != -ENOENT)
            return err;
        if (dirtyings != cache->dirtyings)
            continue;
        cache->dirty_bytes += err ? 0 : viola_count_bits(mask) * BLOCK_BYTES;
        cache->counted_to = err ? UINT64_MAX : (key + 1) * WINDOW_BLOCKS;
    }
    return 0;
}
