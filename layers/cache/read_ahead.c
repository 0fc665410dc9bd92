/* read_ahead.c: filling the cache before a client reads, for a stream or for a prefetch request. */
#include "cache.h"

#define FETCHED_BLOCKS 128

/* Caches the first blocks of `rest`, and removes them from it. The lock is exclusive, so that a
 * reader that catches up waits instead of reading the child again. */
static int fetch_some(struct cache *cache, struct blocks *rest)
{
    struct blocks blocks = {rest->first, viola_min(rest->first + FETCHED_BLOCKS, rest->end)};
    uint64_t length = (blocks.end - blocks.first) * BLOCK_BYTES;
    struct viola_lock lock;

    rest->first = blocks.end;
    struct viola_request request = {VIOLA_READ, 0, blocks.first * BLOCK_BYTES, length,
                                    viola_buffer_get(cache->node, length)};
    lock_blocks(cache, &lock, blocks, VIOLA_EXCLUSIVE);
    int err = read_locked(cache, &request, FOR_READ_AHEAD);
    viola_unlock(cache->node, &lock);
    viola_buffer_put(request.data);
    return err;
}

static int read_ahead_run(struct viola_node *node, struct viola_job *job)
{
    struct cache *cache = viola_state(node);

    for (bool was_busy = false; viola_job_sleep(job, was_busy ? 0 : VIOLA_FOREVER);) {
        was_busy = false;
        for (size_t i = 0; i < VIOLA_COUNT_OF(cache->streams); i++) {
            struct blocks *ahead = &cache->streams[i].ahead;

            was_busy |= ahead->first < ahead->end;
            if (ahead->first < ahead->end)
                fetch_some(cache, ahead); /* after an error, the client's own read reports it */
        }
    }
    return 0;
}

/* Several jobs run, so that several reads of the child are in flight. */
int read_ahead_start(struct viola_node *node)
{
    static const char *const names[] = {"read-ahead 1", "read-ahead 2", "read-ahead 3",
                                        "read-ahead 4"};
    int err = 0;

    for (size_t i = 0; !err && i < VIOLA_COUNT_OF(names); i++)
        err = viola_chore_start(node, names[i], read_ahead_run);
    return err;
}

/* Prefetching more than a quarter of the cache might only evict the start of the range. */
int cache_prefetch(struct viola_node *node, const struct viola_request *request)
{
    struct cache *cache = viola_state(node);
    struct blocks rest = blocks_of(request);
    int err = 0;

    rest.end =
        viola_min(viola_min(rest.end, rest.first + cache->slot_count / 4), cacheable_end(cache));
    while (!err && rest.first < rest.end && takes_new_blocks(cache))
        err = fetch_some(cache, &rest);
    return err;
}
