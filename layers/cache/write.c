/*
 * write.c: a write goes either to slots alone (write-back) or to the child (write-around).
 *
 * Write-around always works, so it is the fallback when no slots are free or the fast node fails.
 */
#include "cache.h"

#define WINDOWS_BETWEEN_YIELDS 1024

/* Flushes the fast node for index 0, and the child for index 1. The fast node needs no flush for
 * clean blocks, and the child needs none for destaging, which flushes by itself. */
static int flush_side(void *context, size_t index)
{
    struct cache *cache = context;

    if (index)
        return cache->child_writes == cache->child_writes_flushed ? 0 : flush_child(cache);
    if (cache->fast_writes == cache->fast_writes_synced &&
        cache->freeings == cache->freeings_synced)
        return 0;

    int err = sync_fast(cache);
    return err && bypass_fast_node(cache) == 0 ? 0 : err;
}

int cache_flush(struct viola_node *node, const struct viola_request *request)
{
    struct cache *cache = viola_state(node);

    return viola_parallel(cache->child_writes == cache->child_writes_flushed ? 1 : 2, flush_side,
                          cache);
}

int drop_blocks(struct cache *cache, struct blocks blocks, bool is_dirty, uint32_t *flags)
{
    int err = 0;

    if (cache->ram && blocks.end - blocks.first > cache->slot_count / 16) {
        *flags |= ram_drop(cache->ram, blocks);
        return 0;
    }
    for (size_t count = 1; !err && blocks.first < blocks.end; count++) {
        struct window window;

        if (count % WINDOWS_BETWEEN_YIELDS == 0)
            viola_sleep(0);
        if (window_count(blocks) > 1)
            err = (is_dirty ? next_dirty : next_entry)(cache, &blocks.first);
        if (err || blocks.first >= blocks.end || (err = window_load(cache, &window, blocks, 0)))
            break;

        uint32_t mask = is_dirty ? window.dirty : window.valid & ~window.dirty;
        viola_for_each_bit (i, window.valid)
            *flags |= window.entries[i].state;
        window_set(cache, &window, mask, 0);
        err = window_store(cache, &window, mask, false);
        blocks.first = window.first + WINDOW_BLOCKS;
    }
    return err == -ENOENT ? 0 : err;
}

struct writing {
    struct cache *cache;
    const struct viola_request *request;
    struct blocks blocks;
    uint32_t flags;
};

static int write_window(void *context, size_t index)
{
    const struct writing *writing = context;
    struct window window;
    int err = window_load(writing->cache, &window, writing->blocks, index);

    return err ? err
               : slots_write(writing->cache, &window, window.wanted, writing->flags,
                             writing->request);
}

static int write_slots(struct cache *cache, const struct viola_request *request, uint32_t flags)
{
    struct writing writing = {cache, request, blocks_of(request), flags};

    writing.blocks.end = whole_blocks_end(request);
    return writing.blocks.first < writing.blocks.end
               ? viola_parallel(window_count(writing.blocks), write_window, &writing)
               : 0;
}

static int write_back(struct cache *cache, const struct viola_request *request)
{
    int err = lien_begin_dirtying(cache);

    if (!err)
        err = write_slots(cache, request, IS_DIRTY);
    cache->fast_writes++;
    lien_end_dirtying(cache);
    return err;
}

/* Older data that is being destaged must land first. */
static int write_child(struct cache *cache, const struct viola_request *request)
{
    struct blocks blocks = blocks_of(request);
    struct viola_lock lock;

    if (cache->batch.count) {
        viola_lock(cache->node, &lock, CHILD_WRITE_LOCKS + blocks.first, blocks.end - blocks.first,
                   VIOLA_SHARED);
        viola_unlock(cache->node, &lock);
    }

    int err = viola_submit(cache->child, request);
    cache->child_writes++;
    return err;
}

static int write_around(struct cache *cache, const struct viola_request *request, bool is_bypass)
{
    struct blocks blocks = blocks_of(request);
    uint32_t found = 0;
    int err = cache->is_bypassed ? 0 : drop_blocks(cache, blocks, false, &found);

    if (err && cache->is_failing && bypass_fast_node(cache) == 0)
        err = 0;
    if (!err)
        err = write_child(cache, request);
    if (!err && (found & IS_DIRTY) && !(err = flush_child(cache)))
        err = drop_blocks(cache, blocks, true, &found);
    /* RAM is a read cache, so it takes the new data only if it had the old. */
    if (!err && request->op == VIOLA_WRITE && takes_new_blocks(cache) && !is_bypass &&
        (cache->ram ? found : cache->mode == WRITE_THROUGH))
        write_slots(cache, request, found & (IS_HOT | IS_RECENT));
    return err;
}

static bool may_write_back(const struct cache *cache, const struct viola_request *request)
{
    return request->op == VIOLA_WRITE && cache->mode == WRITE_BACK && !cache->drains &&
           !cache->is_leaving && !cache->is_failing && request->length % BLOCK_BYTES == 0;
}

/* Write-around of a dirty block costs a flush of the child. */
static bool meets_dirty(struct cache *cache, struct blocks blocks)
{
    return next_dirty(cache, &blocks.first) == 0 && blocks.first < blocks.end;
}

int cache_change(struct viola_node *node, const struct viola_request *request)
{
    struct cache *cache = viola_state(node);
    struct blocks blocks = blocks_of(request);
    bool is_bypass = request->op == VIOLA_WRITE && stream_record(cache, request);
    struct viola_lock lock;
    int err = -EAGAIN;

    if (!is_bypass && may_write_back(cache, request))
        pool_await(cache, viola_min(blocks.end - blocks.first, WINDOW_BLOCKS));
    lock_blocks(cache, &lock, blocks, VIOLA_EXCLUSIVE);
    batch_record_write(cache, blocks);
    if ((!is_bypass || meets_dirty(cache, blocks)) && may_write_back(cache, request))
        err = write_back(cache, request);
    if (err)
        err = write_around(cache, request, is_bypass);
    viola_unlock(node, &lock);
    return err;
}
