/* destage.c: decides when dirty blocks are written to the child, in the background or for
 * `drain`. */
#include <inttypes.h>

#include "cache.h"

#define RETRY_INTERVAL (2 * VIOLA_SECOND)
#define QUIET_BEFORE_RELEASE (2 * VIOLA_SECOND)
#define REST_PER_BATCH 2
#define MOST_PASSES_WITHOUT_PROGRESS 3

static bool is_urgent(const struct cache *cache)
{
    return is_over_dirty_limit(cache) || cache->is_failing || cache->mode == WRITE_THROUGH;
}

/* Sleeps until `*span` after `since`, or until destaging is urgent and has not just failed. Returns
 * false if the job must return. */
static bool rest(struct cache *cache, struct viola_job *job, uint64_t since, const uint64_t *span)
{
    bool goes_on = !job || viola_job_sleep(job, 0);

    for (uint64_t now; job && goes_on && (now = viola_now()) < since + *span &&
                       !cache->is_bypassed && (cache->has_destage_failed || !is_urgent(cache));)
        goes_on = viola_job_sleep(job, since + *span - now);
    return goes_on;
}

static void record_outcome(struct cache *cache, int err)
{
    if (err && !cache->is_failing) {
        viola_set_degraded(cache->node, "cannot write dirty data to '%s': %s",
                           viola_child_name(cache->child), strerror(-err));
        viola_set_advice(cache->node, "the fast node has the only copy of recent writes",
                         "fix its child, then run: violactl drain %s", viola_name(cache->node));
    } else if (cache->has_destage_failed && !cache->is_failing)
        viola_set_healthy(cache->node);
    cache->has_destage_failed = err;
}

/* Damaged tables can count dirty blocks that no pass finds. One pass may also clean nothing because
 * clients have rewritten its blocks, so only several such passes in a row mean damage. */
static int check_progress(struct cache *cache, bool may_be_sound)
{
    cache->passes_without_progress =
        may_be_sound || !has_dirty(cache) ? 0 : cache->passes_without_progress + 1;
    return cache->passes_without_progress < MOST_PASSES_WITHOUT_PROGRESS
               ? 0
               : record_fast_result(cache, VIOLA_CORRUPT);
}

/* Goes once over all dirty blocks. A run that fails does not hold up the others. For a drain,
 * `to_drain` is the dirty bytes at its start, and the pass does not pause for clients. */
static int pass(struct cache *cache, struct viola_job *job, uint64_t to_drain)
{
    uint64_t cursor = 0, cleanings = cache->cleanings, counted_to = cache->counted_to, pause;
    uint64_t writes = cache->fast_writes;
    int first_err = 0;

    do {
        uint64_t began_at = viola_now(), requests = cache->requests;
        struct viola_lock lock;

        if (to_drain && job)
            viola_job_report(job, to_drain - viola_min(to_drain, cache->dirty_bytes), to_drain);
        viola_lock(cache->node, &lock, DESTAGE_LOCK, 1, VIOLA_EXCLUSIVE);
        int count_err = count_dirty(cache);
        int err = batch_destage(cache, &cursor);
        viola_unlock(cache->node, &lock);
        first_err = first_err ? first_err : err ? err : count_err;
        pause = !to_drain && requests != cache->requests ? REST_PER_BATCH * (viola_now() - began_at)
                                                         : 0;
        viola_sleep(0);
    } while (rest(cache, job, viola_now(), &pause) && cursor);
    if (!first_err)
        first_err = check_progress(cache, cursor || cleanings != cache->cleanings ||
                                              counted_to != cache->counted_to ||
                                              writes != cache->fast_writes);
    record_outcome(cache, first_err);
    return first_err;
}

static int finish_counting(struct cache *cache, struct viola_job *job)
{
    int err = 0;

    while (!err && cache->counted_to != UINT64_MAX && !viola_job_must_stop(job)) {
        struct viola_lock lock;

        viola_lock(cache->node, &lock, DESTAGE_LOCK, 1, VIOLA_EXCLUSIVE);
        err = count_dirty(cache);
        viola_unlock(cache->node, &lock);
        viola_sleep(0);
    }
    return err;
}

/* Changing the lien costs a synchronous write, so the child stays bound until the cache has been
 * clean for a while. */
static bool settle_clean(struct cache *cache, struct viola_job *job)
{
    uint64_t dirtyings = cache->dirtyings, until = viola_now() + QUIET_BEFORE_RELEASE;

    if (cache->is_failing)
        return bypass_fast_node(cache) == 0 || viola_job_sleep(job, RETRY_INTERVAL);
    if (!cache->is_bound)
        return viola_job_sleep(job, VIOLA_FOREVER);
    for (uint64_t now;
         dirtyings == cache->dirtyings && !cache->is_failing && (now = viola_now()) < until;)
        if (!viola_job_sleep(job, until - now))
            return false;
    if (dirtyings == cache->dirtyings)
        lien_release(cache);
    return true;
}

int destage_run(struct viola_node *node, struct viola_job *job)
{
    static const uint64_t retry_interval = RETRY_INTERVAL;
    struct cache *cache = viola_state(node);
    int err = finish_counting(cache, job);

    if (viola_is_read_only(node))
        return err;
    for (bool goes_on = true; goes_on && !cache->is_bypassed;) {
        if (!has_dirty(cache))
            goes_on = settle_clean(cache, job);
        else if ((goes_on =
                      rest(cache, job, viola_now(),
                           cache->has_destage_failed ? &retry_interval : &cache->destage_after)))
            pass(cache, job, 0);
    }
    return 0;
}

static int fail_for_damage(struct cache *cache)
{
    const char *child = viola_child_name(cache->child);
    uint64_t block = 0;

    if (next_dirty(cache, &block) < 0 || cache->counted_to != UINT64_MAX)
        return viola_fail(cache->node, -VIOLA_CORRUPT,
                          "its tables on '%s' are damaged, so %" PRIu64
                          " bytes of dirty data%s are lost; '%s' has older data in their place",
                          viola_child_name(cache->fast), cache->dirty_bytes,
                          cache->counted_to == UINT64_MAX ? "" : ", and more that it cannot count,",
                          child);
    return viola_fail(cache->node, -VIOLA_CORRUPT,
                      "%" PRIu64 " bytes of dirty data are damaged on '%s' and lost, the first at "
                      "byte %" PRIu64 "; '%s' has older data in their place",
                      cache->dirty_bytes, viola_child_name(cache->fast), block * BLOCK_BYTES,
                      child);
}

int destage_drain(struct cache *cache, struct viola_job *job)
{
    int err = has_dirty(cache) && viola_is_read_only(cache->node) ? -EROFS : 0;
    uint64_t to_drain = viola_max(cache->dirty_bytes, 1);

    cache->drains++;
    lien_await_dirtying(cache);
    while (!err && has_dirty(cache))
        err = viola_job_must_stop(job) ? -ECANCELED : pass(cache, job, to_drain);
    if (!err && (err = lien_release(cache)) && cache->is_failing)
        err = bypass_fast_node(cache);
    cache->drains--;
    if (err == VIOLA_CORRUPT && cache->is_failing && has_dirty(cache))
        return fail_for_damage(cache);
    return err ? viola_fail(cache->node, -err, "cannot write all its dirty data to '%s': %s",
                            viola_child_name(cache->child), strerror(-err))
               : 0;
}
