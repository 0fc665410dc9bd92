/*
 * evict.c: the replacement policy, a variant of CLOCK.
 *
 * The hand evicts every clean block that has had no hit and passes over hot blocks, so a scan of
 * any length displaces only itself. Hot blocks age, with a second chance, only when they fill over
 * three quarters of the slots or when evicted blocks keep being read again. A "ghost" remembers an
 * evicted block for that purpose.
 */
#include "cache.h"

static uint64_t ghost_spacing(const struct cache *cache)
{
    return viola_max(cache->slot_count / GHOST_COUNT, 1);
}

/* Returns NULL for a block outside the sample. Each ghost stands for ghost_spacing() blocks. */
static uint64_t *ghost_of(struct cache *cache, uint64_t block)
{
    uint64_t place = hash_block(block) * cache->slot_count >> 32, spacing = ghost_spacing(cache);

    return place % spacing ? NULL : &cache->pool.ghosts[place / spacing % GHOST_COUNT];
}

void evict_count_miss(struct cache *cache, uint64_t block)
{
    uint64_t *ghost = ghost_of(cache, block);

    if (!ghost || *ghost != block + 1)
        return;
    *ghost = 0;
    cache->pool.ghost_hits += ghost_spacing(cache);
}

void evict_end_lap(struct cache *cache)
{
    struct pool *pool = &cache->pool;
    uint64_t excess = pool->hot_count - viola_min(pool->hot_count, cache->slot_count / 4 * 3);

    pool->to_age = pool->ghost_hits > pool->freed_count / 4
                       ? viola_max(excess, viola_min(pool->hot_count, cache->slot_count / 16))
                       : excess;
    pool->hot_count = pool->freed_count = pool->ghost_hits = 0;
}

/* Ages or evicts one block. Returns whether its entry has changed. */
static bool age(struct cache *cache, struct window *window, unsigned i)
{
    struct pool *pool = &cache->pool;
    struct entry *entry = &window->entries[i];
    bool is_hot = (window->valid >> i & 1) && (entry->state & IS_HOT);

    if ((entry->state & IS_DIRTY) || (is_hot && !pool->to_age)) {
        pool->hot_count += is_hot;
        return false;
    }
    if (is_hot && (entry->state & IS_RECENT)) {
        entry->state &= ~(uint32_t)IS_RECENT;
        pool->hot_count++;
        return true;
    }

    uint64_t *ghost = ghost_of(cache, window->first + i);
    if (ghost && (window->valid >> i & 1))
        *ghost = window->first + i + 1;
    pool->to_age -= is_hot;
    *entry = (struct entry){0};
    return true;
}

/* These blocks were last put in the slots from `slot` on. A slot is free unless its block is still
 * there. */
static int evict_run(struct cache *cache, struct blocks blocks, uint64_t slot, uint32_t *free)
{
    struct window window;
    struct viola_lock lock;
    uint32_t changed = 0;

    lock_blocks(cache, &lock, blocks, VIOLA_EXCLUSIVE);
    int err = window_load(cache, &window, blocks, 0);
    viola_for_each_bit (i, err ? 0 : window.wanted) {
        const struct entry *entry = &window.entries[i];

        if (entry->state && entry->slot == slot && age(cache, &window, i))
            changed |= 1U << i;
        if (!entry->state || entry->slot != slot)
            *free |= 1U << slot % WINDOW_BLOCKS;
        slot++;
    }
    if (!err)
        err = window_store(cache, &window, changed, false);
    viola_unlock(cache->node, &lock);
    return err;
}

int evict_group(struct cache *cache, uint32_t *free)
{
    uint64_t owners[WINDOW_BLOCKS];
    int err = owners_load(cache, cache->pool.hand, owners);

    *free = 0;
    for (unsigned first = 0, end; !err && first < WINDOW_BLOCKS; first = end) {
        for (end = first + 1; end < WINDOW_BLOCKS && owners[end - 1] % WINDOW_BLOCKS &&
                              owners[end] == owners[end - 1] + 1;)
            end++;
        if (owners[first])
            err = evict_run(cache, (struct blocks){owners[first] - 1, owners[end - 1]},
                            cache->pool.hand * WINDOW_BLOCKS + first, free);
        else
            *free |= 1U << first;
    }
    cache->pool.freed_count += viola_count_bits(*free);
    return err;
}
