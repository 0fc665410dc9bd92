/* sync.c: flushing the child and the fast node, and recording that either has failed. */

#include "cache.h"

/* Keeps the next open from using the clean blocks. */
static void distrust_clean(struct cache *cache)
{
    cache->distrusts_clean = true;
    if (!cache->ram && !cache->is_bypassed && !viola_is_read_only(cache->node))
        *(bool *)viola_hardened(cache->node, NULL) = false;
}

int record_fast_result(struct cache *cache, int err)
{
    if (!err || err == -ENOSPC || cache->is_failing)
        return err;
    cache->is_failing = true;
    distrust_clean(cache);
    viola_set_degraded(cache->node, "'%s' has failed (%s)%s", viola_child_name(cache->fast),
                       strerror(-err), has_dirty(cache) ? ", and holds dirty data" : "");
    viola_set_advice(cache->node, "dirty data that only the fast node has cannot be read",
                     "bring the fast node back, then run: violactl apply");
    viola_jobs_wake(cache->node);
    return err;
}

int flush_child(struct cache *cache)
{
    uint64_t covered = cache->child_writes;
    int err = viola_flush(cache->child);

    if (err)
        distrust_clean(cache);
    else
        cache->child_writes_flushed = viola_max(cache->child_writes_flushed, covered);
    return err;
}

int sync_fast(struct cache *cache)
{
    uint64_t writes = cache->fast_writes, freeings = cache->freeings;
    int err = cache->is_bypassed ? 0 : record_fast_result(cache, viola_sync(cache->node));

    if (err)
        return err;
    cache->fast_writes_synced = viola_max(cache->fast_writes_synced, writes);
    cache->freeings_synced = viola_max(cache->freeings_synced, freeings);
    return 0;
}
