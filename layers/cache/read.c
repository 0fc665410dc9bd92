/*
 * read.c: reads and block status.
 *
 * One read of the child covers everything from the first miss to the last. The slots supply the
 * rest, and any dirty blocks in between.
 */
#include "cache.h"

struct reading {
    struct cache *cache;
    const struct viola_request *request;
    enum purpose purpose;
    bool promotes;
    struct blocks blocks, missing;
    struct window *only; /* the loaded window, if the request has just one */
};

static int find_misses(struct reading *reading, struct window *window)
{
    reading->missing = (struct blocks){UINT64_MAX, 0};
    for (size_t i = 0; i < window_count(reading->blocks); i++) {
        int err = window_load(reading->cache, window, reading->blocks, i);
        uint32_t misses = window->wanted & ~window->valid;

        if (err)
            return err;
        if (!misses)
            continue;
        reading->missing.first =
            viola_min(reading->missing.first, window->first + viola_lowest_bit(misses));
        reading->missing.end = window->first + WINDOW_BLOCKS - (unsigned)__builtin_clz(misses);
    }
    return 0;
}

static void promote(struct cache *cache, struct window *window)
{
    uint32_t changed = 0;

    viola_for_each_bit (i, window->valid) {
        uint32_t *state = &window->entries[i].state, before = *state;

        *state = before & IS_UNREAD ? before & ~(uint32_t)IS_UNREAD : before | IS_HOT | IS_RECENT;
        changed |= *state != before ? 1U << i : 0;
    }
    window_store(cache, window, changed, false);
}

static void learn(const struct reading *reading, struct window *window)
{
    struct cache *cache = reading->cache;
    uint32_t misses = window->wanted & ~window->valid;

    if (reading->purpose == FOR_CLIENT || reading->purpose == FOR_BYPASS) {
        cache->hits += viola_count_bits(window->valid);
        cache->misses += viola_count_bits(misses);
    }
    if (!takes_new_blocks(cache) || reading->purpose == FOR_BYPASS ||
        reading->purpose == FOR_DESTAGE)
        return;
    if (reading->promotes)
        promote(cache, window);
    misses &= mask_of(window->first, (struct blocks){0, whole_blocks_end(reading->request)});
    viola_for_each_bit (i, misses)
        evict_count_miss(cache, window->first + i);
    if (misses)
        slots_write(cache, window, misses, reading->purpose == FOR_READ_AHEAD ? IS_UNREAD : 0,
                    reading->request);
}

static int finish_window(void *context, size_t index)
{
    const struct reading *reading = context;
    struct window own, *window = reading->only ? reading->only : &own;
    int err = reading->only ? 0 : window_load(reading->cache, window, reading->blocks, index);

    if (!err && reading->purpose != FOR_READ_AHEAD)
        err =
            slots_read(reading->cache, window,
                       window->dirty | (window->valid & ~mask_of(window->first, reading->missing)),
                       reading->request);
    if (!err)
        learn(reading, window);
    return err;
}

static int read_cached(struct reading *reading)
{
    const struct viola_request *request = reading->request;
    size_t count = window_count(reading->blocks);
    struct window window;
    int err = find_misses(reading, &window);

    if (!err && reading->missing.end) {
        uint64_t offset = reading->missing.first * BLOCK_BYTES, skip = offset - request->offset;
        uint64_t length =
            viola_min(reading->missing.end * BLOCK_BYTES - offset, request->length - skip);

        err = viola_forward_part(reading->cache->child, request, skip, length, offset);
    }
    /* In RAM, a slot is free as soon as another reader's fill has replaced it. */
    reading->only = count == 1 && !reading->cache->ram ? &window : NULL;
    if (!err)
        err = viola_parallel(count, finish_window, reading);
    reading->only = NULL;
    return err;
}

int read_locked(struct cache *cache, const struct viola_request *request, enum purpose purpose)
{
    struct reading reading = {cache, request, purpose, .blocks = blocks_of(request)};
    int err = -EIO;

    /* Reading one block in several small pieces counts as one hit. */
    if (purpose == FOR_CLIENT) {
        reading.promotes = reading.blocks.first != cache->last_block_read ||
                           reading.blocks.end > reading.blocks.first + 1;
        cache->last_block_read = reading.blocks.end - 1;
    }
    if (!cache->is_failing || has_dirty(cache))
        err = read_cached(&reading);
    return err && cache->is_failing && !has_dirty(cache) ? viola_submit(cache->child, request)
                                                         : err;
}

int cache_read(struct viola_node *node, const struct viola_request *request)
{
    struct cache *cache = viola_state(node);
    enum purpose purpose = stream_record(cache, request) ? FOR_BYPASS : FOR_CLIENT;
    struct viola_lock lock;

    lock_blocks(cache, &lock, blocks_of(request), VIOLA_SHARED);
    int err = read_locked(cache, request, purpose);
    viola_unlock(node, &lock);
    return err;
}

/* This needs no lock: if a block is not dirty when it is looked up, the child has it. */
int cache_extents(struct viola_node *node, const struct viola_request *request)
{
    struct cache *cache = viola_state(node);
    struct blocks blocks = blocks_of(request);
    uint64_t block = blocks.first;
    struct window window;
    int err = next_dirty(cache, &block);

    if (err == -ENOENT || (!err && block > blocks.first)) {
        uint64_t clean = err ? request->length : (block - blocks.first) * BLOCK_BYTES;

        return viola_forward_part(cache->child, request, 0, viola_min(clean, request->length),
                                  request->offset);
    }
    if (!err)
        err = window_load(cache, &window, blocks, 0);
    if (err)
        return err;
    do
        block++;
    while (block % WINDOW_BLOCKS && (window.dirty >> block % WINDOW_BLOCKS & 1));
    viola_extent_add(request, (block - blocks.first) * BLOCK_BYTES, 0);
    return 0;
}
