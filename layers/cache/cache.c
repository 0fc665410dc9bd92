/* cache.c: the config keys, and opening and closing the cache. */
#include <inttypes.h>

#include "cache.h"

#define LEAST_SLOTS (UINT64_C(4) * WINDOW_BLOCKS)
#define MOST_SLOTS (UINT32_MAX - WINDOW_BLOCKS + 1)
#define RUN_BLOCKS 256

static int cache_check(struct viola_node *node)
{
    const struct cache *cache = viola_state(node);
    bool is_persistent = viola_given(node, "with");

    if (is_persistent == viola_given(node, "size"))
        return viola_fail(node, EINVAL, "give it either 'with', a faster node, or 'size', for RAM");
    if (is_persistent && viola_given(node, "read-ahead"))
        return viola_fail(node, EINVAL, "'read-ahead' is for a RAM cache, which has 'size'");
    if (!is_persistent && (cache->mode == WRITE_BACK || viola_given(node, "destage-after")))
        return viola_fail(node, EINVAL,
                          "RAM would lose what is written back; that needs 'with', a faster node");
    if (cache->mode == WRITE_BACK)
        viola_set_write_back(node);
    return 0;
}

/* ENTRIES and DIRTY are sized for the worst case, in which each cached block has a row of its
 * own. */
static void cache_schema(struct viola_node *node, struct viola_schema *schema)
{
    schema->version = CHECKED_VERSION;
    schema->hardened_size = BLOCK_BYTES;
    schema->tables[ENTRIES] =
        (struct viola_table){1, ROW_BLOCKS * sizeof(struct entry), BLOCK_BYTES};
    schema->tables[DIRTY] = (struct viola_table){1, sizeof(uint32_t), BLOCK_BYTES};
    schema->tables[OWNERS] =
        (struct viola_table){1, WINDOW_BLOCKS * sizeof(uint64_t), WINDOW_BLOCKS * BLOCK_BYTES};
    schema->tables[CHECKSUMS] =
        (struct viola_table){1, WINDOW_BLOCKS * sizeof(uint32_t), WINDOW_BLOCKS * BLOCK_BYTES};
}

static void set_capacity(struct cache *cache, uint64_t bytes)
{
    cache->slot_count = viola_round_down(viola_min(bytes / BLOCK_BYTES, MOST_SLOTS), WINDOW_BLOCKS);
    cache->capacity = cache->slot_count * BLOCK_BYTES;
}

static int check_room(struct viola_node *node)
{
    struct viola_child *fast = viola_member(node, 0);

    if (viola_size(fast) >= LEAST_SLOTS * BLOCK_BYTES)
        return 0;
    return viola_fail(node, ENOSPC, "'%s' is too small; give it at least 4 MiB",
                      viola_child_name(fast));
}

static int open_ram(struct cache *cache)
{
    set_capacity(cache, cache->size);
    cache->counted_to = UINT64_MAX;

    int err = viola_reserve(cache->node, RUN_BLOCKS * BLOCK_BYTES / 2);
    if (!err)
        err = read_ahead_start(cache->node);
    if (!err)
        err = viola_chore_start(cache->node, "evict", pool_run);
    if (!err && !(cache->ram = ram_create(cache->slot_count)))
        return viola_fail(cache->node, ENOMEM, "this host cannot give it %" PRIu64 " bytes of RAM",
                          cache->size);
    return err;
}

/* A run is a whole number of stripes, unless they are too long for that. */
static int reserve_runs(struct cache *cache)
{
    uint64_t stripe = viola_stripe_size(cache->child), blocks = stripe / BLOCK_BYTES;

    if (blocks > 1 && blocks <= LONGEST_STRIPE && stripe % BLOCK_BYTES == 0) {
        cache->stripe_blocks = blocks;
        cache->run_blocks = viola_round_down(viola_max(RUN_BLOCKS, blocks), blocks);
    } else {
        cache->run_blocks = RUN_BLOCKS;
    }
    return viola_reserve(cache->node, cache->run_blocks * BLOCK_BYTES);
}

static int open_persistent(struct cache *cache)
{
    struct viola_node *node = cache->node;

    cache->fast = viola_member(node, 0);
    cache->has_new_format = viola_stored_version(node) >= CHECKED_VERSION;
    set_capacity(cache, viola_size(cache->fast));

    int err = check_room(node);
    if (!err)
        err = reserve_runs(cache);
    if (!err)
        err = session_begin(cache);
    if (!err)
        err = viola_chore_start(node, "destage", destage_run);
    return err || viola_is_read_only(node) ? err : viola_chore_start(node, "evict", pool_run);
}

static int cache_open(struct viola_node *node)
{
    struct cache *cache = viola_state(node);

    cache->node = node;
    cache->child = viola_child(node, 0);
    cache->last_block_read = UINT64_MAX;
    /* An earlier daemon may have left writes unflushed. */
    cache->child_writes = 1;
    viola_set_size(node, viola_size(cache->child));
    viola_set_limits(node, BLOCK_BYTES, 0);
    if (!viola_given(node, "with"))
        return open_ram(cache);
    if (viola_has_store(node))
        return open_persistent(cache);
    cache->is_failing = cache->is_bypassed = true;
    cache->counted_to = UINT64_MAX;
    viola_set_degraded(node, "'%s' does not open, and is bypassed",
                       viola_child_name(viola_child(node, cache->with.first)));
    viola_set_advice(node, "no data, but requests are as slow as its child",
                     "bring the fast node back, then run: violactl apply");
    return 0;
}

static bool keeps_a_store(const struct cache *cache)
{
    return !cache->ram && !cache->is_bypassed && !viola_is_read_only(cache->node);
}

static int cache_update(struct viola_node *node)
{
    struct cache *cache = viola_state(node);

    cache->is_leaving = false;
    viola_set_size(node, viola_size(cache->child));
    viola_jobs_wake(node);
    if (!keeps_a_store(cache))
        return 0;
    cache->fast = viola_member(node, 0);
    set_capacity(cache, viola_max(viola_size(cache->fast), cache->capacity));
    return session_follow_child(cache);
}

static int cache_leave(struct viola_node *node)
{
    struct cache *cache = viola_state(node);

    cache->is_leaving = true;
    return destage_drain(cache, NULL);
}

static void cache_close(struct viola_node *node)
{
    struct cache *cache = viola_state(node);

    if (keeps_a_store(cache) && (session_end(cache) < 0 || cache->is_failing))
        bypass_fast_node(cache);
    if (cache->ram)
        ram_destroy(cache->ram);
}

static int drain(struct viola_node *node, struct viola_job *job, const void *unused)
{
    return destage_drain(viola_state(node), job);
}

VIOLA_LAYER(.name = "cache", .summary = "a fast tier, in RAM or on a faster node",
            .children = {1, 1}, .flags = VIOLA_TRANSPARENT, .state_size = sizeof(struct cache),
            .params = VIOLA_PARAMS(
                VIOLA_NODES(struct cache, with, "the faster node",
                            .flags = VIOLA_MEMBERS | VIOLA_KEEPS_DATA, .maximum = 1),
                VIOLA_SIZE(struct cache, size, "of a read cache in RAM", .flags = VIOLA_KEEPS_DATA,
                           .minimum = VIOLA_MIB, .maximum = MOST_SLOTS * BLOCK_BYTES),
                VIOLA_CHOICE(struct cache, mode, "whether a write waits for the child",
                             .choices = MODES, .fallback = "write-through", .flags = VIOLA_LIVE),
                VIOLA_SIZE(
                    struct cache, bypass,
                    "the length after which large sequential I/O passes it by, or 0 for never",
                    .fallback = "4M", .flags = VIOLA_LIVE),
                VIOLA_DURATION(struct cache, destage_after, "how long dirty data gathers",
                               .fallback = "5s", .flags = VIOLA_LIVE),
                VIOLA_SIZE(struct cache, read_ahead, "the most that a RAM cache reads ahead",
                           .fallback = "2M", .flags = VIOLA_LIVE)),
            .status = VIOLA_PARAMS(
                VIOLA_CHOICE(struct cache, mode, "whether a write waits for the child",
                             .choices = MODES),
                VIOLA_SIZE(struct cache, capacity, "the data that it can hold"),
                VIOLA_SIZE(struct cache, dirty_bytes, "what the child lacks", .key = "dirty"),
                VIOLA_NUMBER(struct cache, hits, "blocks that were read from it"),
                VIOLA_NUMBER(struct cache, misses, "blocks that it did not have"),
                VIOLA_SIZE(struct cache, bypassed_bytes, "of sequential I/O", .key = "sequential"),
                VIOLA_SIZE(struct cache, destaged_bytes, "written back to the child",
                           .key = "destaged"),
                VIOLA_BOOL(struct cache, is_bypassed, "whether the fast node is out of use",
                           .key = "bypassed")),
            .verbs = VIOLA_VERBS({"drain", "writes all dirty data to the child", drain,
                                  .flags = VIOLA_HARMLESS}),
            .check = cache_check, .schema = cache_schema, .format = check_room, .open = cache_open,
            .update = cache_update, .leave = cache_leave, .close = cache_close, .read = cache_read,
            .write = cache_change, .zero = cache_change, .trim = cache_change, .flush = cache_flush,
            .prefetch = cache_prefetch, .extents = cache_extents);
