/* guard.c: the lien on the child, and life without a fast node that has failed. */
#include <stdio.h>
#include <string.h>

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

int guard_enter(struct cache *cache)
{
    struct viola_lock lock;

    cache->dirtiers++;
    if (cache->is_bound)
        return 0;
    viola_lock(cache->node, &lock, LIEN_LOCK, 1, VIOLA_EXCLUSIVE);
    int err = cache->is_failing ? -EIO : cache->is_bound ? 0 : set_lien(cache, VIOLA_BOUND);
    viola_unlock(cache->node, &lock);
    viola_jobs_wake(cache->node);
    return err;
}

void guard_leave(struct cache *cache)
{
    if (--cache->dirtiers == 0)
        viola_wake(&cache->dirtiers_gone);
}

void guard_await_dirtiers(struct cache *cache)
{
    while (cache->dirtiers)
        viola_wait(&cache->dirtiers_gone, VIOLA_FOREVER);
}

/* Gives the child the lien that the blocks call for. */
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

int guard_release(struct cache *cache)
{
    return cache->ram || viola_is_read_only(cache->node) ? 0 : settle_lien(cache, false);
}

int guard_renew(struct cache *cache)
{
    return settle_lien(cache, true);
}

void guard_doubt(struct cache *cache)
{
    cache->is_doubtful = true;
    if (!cache->ram && !cache->is_bypassed && !viola_is_read_only(cache->node))
        *(bool *)viola_hardened(cache->node, NULL) = false;
}

int guard_check(struct cache *cache, int err)
{
    if (!err || err == -ENOSPC || cache->is_failing)
        return err;
    cache->is_failing = true;
    guard_doubt(cache);
    viola_set_degraded(cache->node, "'%s' has failed (%s)%s", viola_child_name(cache->fast),
                       strerror(-err), has_dirty(cache) ? ", and holds dirty data" : "");
    viola_set_advice(cache->node, "dirty data that only the fast node has cannot be read",
                     "bring the fast node back, then run: violactl apply");
    viola_jobs_wake(cache->node);
    return err;
}

/* A new slot that has lost its write shows another block. One that was overwritten shows older data
 * of its own, which is worth rescuing, but flushes must go on telling of the loss. */
bool guard_distrusts(struct cache *cache, const struct entry *entries, size_t count)
{
    bool distrusts = false;

    if (!viola_has_lost_writes(cache->fast))
        return false;
    guard_check(cache, -EIO);
    for (const struct entry *entry = entries; entry < entries + count; entry++) {
        uint64_t age = (cache->round - (entry->state >> EPOCH_SHIFT)) % EPOCH_COUNT;

        if (!(entry->state & IS_DIRTY))
            return true;
        distrusts |= age <= cache->round - cache->unsynced_round;
    }
    cache->may_have_lost_writes |= cache->fast_writes != cache->fast_writes_synced;
    return distrusts;
}

/* The store may still list blocks as dirty that have been destaged since, hence the note. */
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
                     "mend or replace the fast node, then run: violactl init");
    return 0;
}

int guard_bypass(struct cache *cache)
{
    struct viola_lock lock;

    if (!cache->is_failing)
        return -EIO;
    guard_await_dirtiers(cache);
    viola_lock(cache->node, &lock, LIEN_LOCK, 1, VIOLA_EXCLUSIVE);
    int err = cache->is_bypassed ? 0 : has_dirty(cache) ? -EIO : give_up(cache);
    viola_unlock(cache->node, &lock);
    return err;
}
