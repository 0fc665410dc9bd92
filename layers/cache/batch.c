/*
 * batch.c: writes a batch of dirty blocks to the child in ascending runs, with one flush for all.
 *
 * Clients are locked out of a run only while it is read. A block that they write later stays dirty.
 */

#include "cache.h"

#define RUNS_AT_ONCE 16
#define MOST_FAILURES 8 /* in a row */

static void add_block(struct cache *cache, uint64_t block)
{
    struct batch *batch = &cache->batch;

    if (!batch->count || batch->runs[batch->count - 1].blocks.end != block ||
        block % cache->run_blocks == 0)
        batch->runs[batch->count++] = (struct batch_run){{block, block}, batch->block_count};
    batch->runs[batch->count - 1].blocks.end++;
    batch->is_copied[batch->block_count++] = false;
}

/* A stripe that is at least half dirty is written whole, to spare the child a read-modify-write.
 * That is skipped after a failure, which may have come from reading the clean part. */
static int plan_unit(struct cache *cache, struct blocks unit)
{
    bool is_dirty[LONGEST_STRIPE];
    uint64_t count = 0, length = unit.end - unit.first;

    memset(is_dirty, 0, length);
    for (uint64_t key = unit.first / WINDOW_BLOCKS; key * WINDOW_BLOCKS < unit.end; key++) {
        uint32_t mask;
        int err = viola_get(cache->node, DIRTY, &key, &mask);

        if (err && err != -ENOENT)
            return record_fast_result(cache, err);
        mask &= mask_of(key * WINDOW_BLOCKS, unit);
        count += viola_count_bits(mask);
        viola_for_each_bit (i, mask)
            is_dirty[key * WINDOW_BLOCKS + i - unit.first] = true;
    }

    bool is_whole = cache->stripe_blocks && 2 * count >= length &&
                    unit.end <= cacheable_end(cache) && !cache->has_destage_failed;
    for (uint64_t i = 0; i < length; i++)
        if (is_whole || is_dirty[i])
            add_block(cache, unit.first + i);
    return 0;
}

static int plan(struct cache *cache, uint64_t *cursor)
{
    const struct batch *batch = &cache->batch;
    uint64_t unit = cache->stripe_blocks ? cache->stripe_blocks : WINDOW_BLOCKS;
    uint64_t most = viola_min(cache->slot_count / 8, BATCH_BLOCKS), block = *cursor;
    int err = 0;

    while (!err && batch->count < BATCH_RUNS && batch->block_count < most &&
           !(err = next_dirty(cache, &block))) {
        block = viola_round_down(block, unit) + unit;
        err = plan_unit(cache, (struct blocks){block - unit, block});
    }
    /* Damage in the table must not keep the dirty blocks after it from being written. */
    *cursor = !err || (err == VIOLA_CORRUPT && block > *cursor && block < cacheable_end(cache))
                  ? block
                  : 0;
    return err == -ENOENT ? 0 : err;
}

void batch_record_write(struct cache *cache, struct blocks blocks)
{
    struct batch *batch = &cache->batch;
    size_t low = 0, high = batch->count;

    while (low < high) {
        size_t middle = (low + high) / 2;

        if (batch->runs[middle].blocks.end <= blocks.first)
            low = middle + 1;
        else
            high = middle;
    }
    for (; low < batch->count && batch->runs[low].blocks.first < blocks.end; low++) {
        const struct batch_run *run = &batch->runs[low];
        uint64_t first = viola_max(run->blocks.first, blocks.first);

        memset(batch->is_copied + run->position + (first - run->blocks.first), 0,
               viola_min(run->blocks.end, blocks.end) - first);
    }
}

static int copy_run(struct cache *cache, const struct batch_run *run)
{
    uint64_t count = run->blocks.end - run->blocks.first, length = count * BLOCK_BYTES;
    struct viola_request request = {VIOLA_READ, 0, run->blocks.first * BLOCK_BYTES, length,
                                    viola_buffer_get(cache->node, length)};
    bool *is_copied = cache->batch.is_copied + run->position;
    struct viola_lock lock, child_lock;

    lock_blocks(cache, &lock, run->blocks, VIOLA_SHARED);
    viola_lock(cache->node, &child_lock, CHILD_WRITE_LOCKS + run->blocks.first, count,
               VIOLA_EXCLUSIVE);
    int err = read_locked(cache, &request, FOR_DESTAGE);
    memset(is_copied, true, count);
    viola_unlock(cache->node, &lock);
    if (!err)
        err = viola_write(cache->child, request.data, length, request.offset, 0);
    if (err)
        memset(is_copied, false, count);
    viola_unlock(cache->node, &child_lock);
    viola_buffer_put(request.data);
    cache->destaged_bytes += err ? 0 : length;
    return err;
}

/* One bad block must not keep its neighbours dirty. Many failures in a row suggest a dead node. */
static int copy_singly(struct cache *cache, const struct batch_run *run)
{
    unsigned failures = 0;
    int first_err = 0;

    for (uint64_t block = run->blocks.first; block < run->blocks.end && failures < MOST_FAILURES;
         block++) {
        int err = copy_run(cache, &(struct batch_run){{block, block + 1},
                                                      run->position + block - run->blocks.first});

        failures = err && err != VIOLA_CORRUPT ? failures + 1 : 0;
        first_err = first_err ? first_err : err;
    }
    return first_err;
}

static int copy_runs(void *context, size_t unused)
{
    struct cache *cache = context;
    int first_err = 0;

    while (cache->batch.next < cache->batch.count) {
        const struct batch_run *run = &cache->batch.runs[cache->batch.next++];
        int err = copy_run(cache, run);

        if (err && run->blocks.end > run->blocks.first + 1)
            err = copy_singly(cache, run);
        first_err = first_err ? first_err : err;
    }
    return first_err;
}

static int clean_run(struct cache *cache, const struct batch_run *run)
{
    const bool *is_copied = cache->batch.is_copied + run->position;
    struct viola_lock lock;
    int err = 0;

    lock_blocks(cache, &lock, run->blocks, VIOLA_EXCLUSIVE);
    for (size_t index = 0; !err && index < window_count(run->blocks); index++) {
        struct window window;
        uint32_t cleaned = 0;

        err = window_load(cache, &window, run->blocks, index);
        viola_for_each_bit (i, window.dirty) {
            if (!is_copied[window.first + i - run->blocks.first])
                continue;

            uint32_t kept = window.entries[i].state & (IS_USED | IS_CHECKED | IS_HOT | IS_RECENT);
            window_set(cache, &window, 1U << i, kept & IS_CHECKED ? kept : 0);
            cleaned |= 1U << i;
        }
        if (!err)
            err = window_store(cache, &window, cleaned, false);
    }
    viola_unlock(cache->node, &lock);
    return err;
}

int batch_destage(struct cache *cache, uint64_t *cursor)
{
    struct batch *batch = &cache->batch;
    int plan_err = plan(cache, cursor);
    int copy_err = viola_parallel(viola_min(batch->count, RUNS_AT_ONCE), copy_runs, cache);
    int flush_err = batch->count ? flush_child(cache) : 0, err = flush_err;

    for (size_t i = 0; !flush_err && i < batch->count; i++) {
        int clean_err = clean_run(cache, &batch->runs[i]);

        err = err ? err : clean_err;
    }
    batch->count = batch->block_count = batch->next = 0;
    if (cache->pool.is_starved)
        viola_jobs_wake(cache->node);
    return copy_err ? copy_err : plan_err ? plan_err : err;
}
