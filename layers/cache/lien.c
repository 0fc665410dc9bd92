/* lien.c: keeps the child from being served without its dirty blocks, and bypasses a failed fast
 * node. */
#include <stdio.h>

#include "cache.h"

static int set_lien(struct cache *cache, enum viola_lien lien)
{
    char reason[200];

    snprintf(reason, sizeof(reason), "lacks data that the cache '%.64s' holds on '%.64s'",
             viola_name(cache->node), viola_child_name(cache->fast));
    cache->is_bound = cache->is_released = false;
    int err = viola_set_lien(cache->node, cache->child, lien, reason);
    cache->is_bound = !err && lien == VIOLA_BOUND;
    cache->is_released = !err && lien != VIOLA_BOUND;
    return err;
}

/* Version 0 of the format overwrites a dirty slot without updating its checksum. So the version is
 * raised before the first block becomes dirty, which keeps such a daemon out. */
static int prepare_to_dirty(struct cache *cache)
{
    int err = cache->is_failing ? -EIO : 0;

    if (!err && !cache->has_new_format)
        err = record_fast_result(cache, viola_raise_version(cache->node));
    cache->has_new_format |= !err;
    return err || cache->is_bound ? err : set_lien(cache, VIOLA_BOUND);
}

int lien_begin_dirtying(struct cache *cache)
{
    struct viola_lock lock;

    cache->dirtiers++;
    if (cache->is_bound && cache->has_new_format)
        return 0;
    viola_lock(cache->node, &lock, LIEN_LOCK, 1, VIOLA_EXCLUSIVE);
    int err = prepare_to_dirty(cache);
    viola_unlock(cache->node, &lock);
    viola_jobs_wake(cache->node);
    return err;
}

void lien_end_dirtying(struct cache *cache)
{
    if (--cache->dirtiers == 0)
        viola_wake(&cache->dirtiers_gone);
}

void lien_await_dirtying(struct cache *cache)
{
    while (cache->dirtiers)
        viola_wait(&cache->dirtiers_gone, VIOLA_FOREVER);
}

/* Binds the child if there are dirty blocks, and otherwise only watches it. */
static int settle_lien(struct cache *cache, bool renews)
{
    struct viola_lock lock;
    int err = 0;

    viola_lock(cache->node, &lock, LIEN_LOCK, 1, VIOLA_EXCLUSIVE);
    if (has_dirty(cache) || cache->dirtiers) {
        err = renews ? set_lien(cache, VIOLA_BOUND) : 0;
    } else if (!cache->is_bypassed && (renews || !cache->is_released)) {
        cache->is_bound = false;
        err = sync_fast(cache);
        if (!err)
            err = set_lien(cache, VIOLA_WATCHED);
    }
    viola_unlock(cache->node, &lock);
    return err;
}

int lien_release(struct cache *cache)
{
    return cache->ram || viola_is_read_only(cache->node) ? 0 : settle_lien(cache, false);
}

int lien_renew(struct cache *cache)
{
    return settle_lien(cache, true);
}

/* The store may still list destaged blocks as dirty. The note tells the next open to drop them. */
static int give_up(struct cache *cache)
{
    int err = viola_save_note(cache->node, &(uint8_t){IS_GIVEN_UP}, 1);

    if (!err)
        err = set_lien(cache, VIOLA_WATCHED);
    if (err)
        return err;
    viola_abandon_store(cache->node);
    cache->is_bypassed = true;
    viola_set_degraded(cache->node,
                       "'%s' has failed, and is bypassed; 'violactl apply' tries it again",
                       viola_child_name(cache->fast));
    viola_set_advice(cache->node, "no data, but requests are as slow as its child",
                     "repair or replace the fast node, then run: violactl init");
    return 0;
}

int bypass_fast_node(struct cache *cache)
{
    struct viola_lock lock;

    if (!cache->is_failing)
        return -EIO;
    lien_await_dirtying(cache);
    viola_lock(cache->node, &lock, LIEN_LOCK, 1, VIOLA_EXCLUSIVE);
    int err = cache->is_bypassed ? 0 : has_dirty(cache) ? -EIO : give_up(cache);
    viola_unlock(cache->node, &lock);
    return err;
}
