/*
 * pool.c: a clock hand moves over the slots in the background, and keeps some free for requests.
 *
 * Invariants:
 *  - A group stays in the ring until its free slots are taken and their entries committed. The hand
 *    does not overtake the ring, so it never finds those slots free a second time.
 *  - A slot is handed out only once a power cut cannot bring back a dirty block that it held.
 */
#include "cache.h"

#define MOST_FREE 4096
#define GROUPS_AT_ONCE 64
#define LONGEST_WAIT (20 * VIOLA_MILLISECOND)
#define REST VIOLA_SECOND

static uint64_t wanted_free(const struct cache *cache)
{
    return viola_min(viola_max(cache->slot_count / 16, 2 * WINDOW_BLOCKS), MOST_FREE);
}

static void wake_hand(struct cache *cache)
{
    if (!cache->pool.is_asleep || cache->pool.free_count >= wanted_free(cache) / 2)
        return;
    cache->pool.is_asleep = false;
    viola_jobs_wake(cache->node);
}

/* The wait is short: the caller may hold a lock that the hand needs, and can use the child
 * instead. */
bool pool_await(struct cache *cache, uint64_t count)
{
    struct pool *pool = &cache->pool;

    if (pool->free_count >= count)
        return true;
    for (uint64_t deadline = viola_now() + LONGEST_WAIT;
         pool->free_count < count && !pool->is_starved;) {
        wake_hand(cache);
        pool->is_starved = !viola_wait(&pool->refilled, deadline);
    }
    return pool->free_count >= count;
}

uint64_t pool_take(struct cache *cache, struct window *window, uint32_t mask)
{
    struct pool *pool = &cache->pool;
    uint64_t ticket = pool->next;

    pool->ring[ticket % POOL_GROUPS].users++;
    viola_for_each_bit (i, mask) {
        uint32_t group = pool->ring[pool->next % POOL_GROUPS].group;
        uint32_t *free = &pool->ring[pool->next % POOL_GROUPS].free;

        window->entries[i].slot = group * WINDOW_BLOCKS + viola_lowest_bit(*free);
        *free &= *free - 1;
        pool->next += !*free;
        pool->has_begun_next = *free;
        pool->free_count--;
    }
    return ticket;
}

static void drop_spent_groups(struct pool *pool)
{
    while (pool->oldest < pool->next && !pool->ring[pool->oldest % POOL_GROUPS].users)
        pool->oldest++;
}

void pool_give_back(struct cache *cache, uint64_t ticket)
{
    cache->pool.ring[ticket % POOL_GROUPS].users--;
    drop_spent_groups(&cache->pool);
    wake_hand(cache);
}

static int save_hand(struct cache *cache, uint64_t hand)
{
    return record_fast_result(
        cache, viola_save_object(cache->node, "hand", &hand, sizeof(hand), VIOLA_UNORDERED));
}

/* The next open starts at the first untouched free group, and so evicts nothing at first. */
int pool_close(struct cache *cache)
{
    const struct pool *pool = &cache->pool;
    uint64_t untouched = pool->next + pool->has_begun_next;

    return save_hand(cache, untouched < pool->end ? pool->ring[untouched % POOL_GROUPS].group
                                                  : pool->hand);
}

static bool hand_can_move(const struct pool *pool)
{
    return pool->oldest == pool->end ||
           (pool->end - pool->oldest < POOL_GROUPS &&
            pool->ring[pool->oldest % POOL_GROUPS].group != pool->hand);
}

/* Drops free slots that are too few for a large request and block the hand. It will find them
 * again. */
static void forget_leftovers(struct pool *pool)
{
    if (hand_can_move(pool) || pool->free_count >= WINDOW_BLOCKS)
        return;
    pool->next = pool->published;
    pool->free_count = 0;
    drop_spent_groups(pool);
}

/* Sets `is_exhausted` if a whole lap has freed almost nothing. */
static int refill(struct cache *cache, bool *is_exhausted)
{
    struct pool *pool = &cache->pool;
    uint64_t found = 0;
    int err = 0;

    for (size_t i = 0; i < GROUPS_AT_ONCE && !*is_exhausted && hand_can_move(pool) &&
                       pool->free_count + found < wanted_free(cache);
         i++) {
        uint32_t free;

        if ((err = evict_group(cache, &free)))
            break;
        if (free) {
            pool->ring[pool->end % POOL_GROUPS].group = (uint32_t)pool->hand;
            pool->ring[pool->end++ % POOL_GROUPS].free = free;
        }
        found += viola_count_bits(free);
        if (++pool->hand < cache->slot_count / WINDOW_BLOCKS)
            continue;
        pool->hand = 0;
        *is_exhausted = pool->has_lapped && pool->freed_count < wanted_free(cache) / 2;
        evict_end_lap(cache);
        *is_exhausted &= !pool->to_age;
        pool->has_lapped = true;
    }
    if (!err && found && cache->freeings != cache->freeings_synced)
        err = sync_fast(cache);
    if (err) {
        pool->end = pool->published;
        return err;
    }
    pool->published = pool->end;
    pool->free_count += found;
    pool->is_starved = *is_exhausted || (pool->is_starved && !found);
    viola_wake(&pool->refilled);
    return found && !cache->ram ? save_hand(cache, pool->hand) : 0;
}

int pool_run(struct viola_node *node, struct viola_job *job)
{
    struct cache *cache = viola_state(node);
    struct pool *pool = &cache->pool;
    bool goes_on = true;

    while (goes_on && !cache->is_failing) {
        uint64_t freeings = cache->freeings, until = viola_now() + REST;
        bool is_exhausted = false;

        forget_leftovers(pool);
        pool->is_asleep = pool->free_count >= wanted_free(cache) || !hand_can_move(pool);
        if (!pool->is_asleep && refill(cache, &is_exhausted) < 0)
            is_exhausted = true;
        viola_sleep(0);
        goes_on = viola_job_sleep(job, pool->is_asleep ? VIOLA_FOREVER : 0);
        for (uint64_t now;
             goes_on && is_exhausted && freeings == cache->freeings && (now = viola_now()) < until;)
            goes_on = viola_job_sleep(job, until - now);
    }
    pool->is_starved = true;
    return 0;
}
