/*
 * cache.h: caches blocks of the child in slots, on a fast node or in RAM.
 *
 * Invariants:
 *  - A clean block equals the child's. It is dropped before the child is written, and is valid only
 *    in the epoch that cached it. A power cut ends the epoch, so clean blocks need not be durable.
 *  - A slot is never overwritten while it is in use. A write takes a new slot, and the block's
 *    entry becomes durable only after the data.
 *  - Data from the fast node is used only if it matches the slot's checksum.
 *  - A block stays dirty until the child has flushed its data, or later data. Its slot is reused
 *    only once the change to clean is durable too.
 *  - The child has a VIOLA_BOUND lien while any block is dirty, or could be after a power cut.
 *  - A block's entry is read under a shared lock. Under that lock it changes only when a read
 *    caches the block or marks it as hot.
 */
#pragma once

#include <viola/layer.h>

#define BLOCK_BYTES UINT64_C(4096)
#define WINDOW_BLOCKS 32 /* blocks in one transaction, and slots in a group */
#define ROW_BLOCKS 4

enum table {
    ENTRIES,   /* block / ROW_BLOCKS */
    DIRTY,     /* block / WINDOW_BLOCKS: a bit for each dirty block */
    OWNERS,    /* slot / WINDOW_BLOCKS: the block last put in the slot, plus one */
    CHECKSUMS, /* slot / WINDOW_BLOCKS: of that block's number and data */
};

/* The first version of the format with CHECKSUMS. */
#define CHECKED_VERSION 1

/* Range locks are on block numbers. These other locks lie above any block number. */
#define CHILD_WRITE_LOCKS (UINT64_C(1) << 60)
#define LIEN_LOCK (UINT64_C(1) << 61)
#define DESTAGE_LOCK (LIEN_LOCK + 1)

enum entry_flag {
    IS_USED = 1 << 0,
    IS_DIRTY = 1 << 1,
    IS_HOT = 1 << 2,     /* it has had a hit */
    IS_RECENT = 1 << 3,  /* it has had a hit since it last aged */
    IS_UNREAD = 1 << 4,  /* it was read ahead, so its first hit does not count */
    IS_CHECKED = 1 << 5, /* its slot has a checksum, which format version 0 did not keep */
};
#define EPOCH_SHIFT 8
#define EPOCH_COUNT (UINT32_C(1) << (32 - EPOCH_SHIFT))

struct entry {
    uint32_t slot, state; /* flags, and above them the epoch unless it is dirty */
};

/* Blocks from `first` up to, but not including, `end`. */
struct blocks {
    uint64_t first, end;
};

/* The entries of up to WINDOW_BLOCKS aligned blocks. The masks have a bit for each block. */
struct window {
    uint64_t first;
    uint32_t wanted, valid, dirty;
    struct entry entries[WINDOW_BLOCKS];
};

#define POOL_GROUPS 256
#define GHOST_COUNT 4096

/* A ring of groups with free slots, in the order in which the clock hand found them. Positions only
 * grow, and are used modulo POOL_GROUPS. */
struct pool {
    struct {
        uint32_t group, free, users;
    } ring[POOL_GROUPS];
    uint64_t oldest, next, published, end;
    uint64_t free_count, hand;
    bool is_starved, is_asleep, has_lapped, has_begun_next;
    struct viola_event refilled;

    /* Counters for the hand's current lap. */
    uint64_t hot_count, freed_count, ghost_hits, to_age;
    uint64_t ghosts[GHOST_COUNT]; /* a sample of the blocks that were evicted last */
};

#define LONGEST_STRIPE 1024 /* blocks */
#define BATCH_RUNS 256
#define BATCH_BLOCKS 16384

/* The dirty blocks that are being written to the child now. */
struct batch {
    struct batch_run {
        struct blocks blocks;
        size_t position; /* in `is_copied` */
    } runs[BATCH_RUNS + LONGEST_STRIPE / 2];
    size_t count, block_count, next;
    bool is_copied[BATCH_BLOCKS + LONGEST_STRIPE]; /* and not written since */
};

struct stream {
    uint64_t end, length, used_at; /* in bytes, and in requests */
    struct blocks ahead;           /* still to be read ahead */
};

/* Saved in the store as the object "state". */
struct record {
    uint32_t epoch, is_closed;
    uint64_t identity, former_identity, size; /* of the child */
    uint64_t samples[VIOLA_SAMPLES];          /* of the child, if `is_closed` */
};

#define MODES "write-through|write-back"
enum mode {
    WRITE_THROUGH,
    WRITE_BACK,
};

struct cache {
    uint64_t size, read_ahead;
    struct viola_nodes with;
    unsigned mode;
    uint64_t bypass, destage_after;

    struct viola_node *node;
    struct viola_child *child, *fast;
    struct ram *ram;
    uint64_t slot_count, stripe_blocks, run_blocks;
    struct record record;
    struct pool pool;
    struct batch batch;
    struct stream streams[8];
    uint64_t requests, last_block_read;

    bool is_bound, is_released; /* both are false while the lien is unknown */
    bool is_leaving;
    bool has_new_format;  /* the store has CHECKED_VERSION */
    bool is_failing;      /* the fast node has failed, so it is given nothing new */
    bool is_bypassed;     /* the fast node has failed, and holds nothing that is needed */
    bool distrusts_clean; /* the next open must discard the clean blocks */
    unsigned drains, dirtiers;
    struct viola_event dirtiers_gone;

    /* Only blocks below `counted_to` are in `dirty_bytes`, until all have been counted. */
    uint64_t dirty_bytes, counted_to, dirtyings;
    bool has_destage_failed;
    unsigned passes_without_progress; /* in a row */

    /* In each pair, the first counts events and the second how many of them are durable. */
    uint64_t child_writes, child_writes_flushed;
    uint64_t fast_writes, fast_writes_synced;
    uint64_t freeings, freeings_synced; /* of slots that held dirty blocks */
    uint64_t cleanings;

    uint64_t capacity, hits, misses, bypassed_bytes, destaged_bytes;
};

static inline struct blocks blocks_of(const struct viola_request *request)
{
    return (struct blocks){request->offset / BLOCK_BYTES,
                           viola_divide_up(request->offset + request->length, BLOCK_BYTES)};
}

/* A short last block is never cached, since it would change when the child grows. */
static inline uint64_t cacheable_end(const struct cache *cache)
{
    return viola_size(cache->child) / BLOCK_BYTES;
}

/* The child may have grown since the request began. */
static inline uint64_t whole_blocks_end(const struct viola_request *request)
{
    return (request->offset + request->length) / BLOCK_BYTES;
}

static inline void lock_blocks(const struct cache *cache, struct viola_lock *lock,
                               struct blocks blocks, enum viola_lock_mode mode)
{
    viola_lock(cache->node, lock, blocks.first, blocks.end - blocks.first, mode);
}

static inline bool has_dirty(const struct cache *cache)
{
    return cache->dirty_bytes || cache->counted_to != UINT64_MAX;
}

static inline bool is_over_dirty_limit(const struct cache *cache)
{
    return cache->dirty_bytes > cache->capacity / 4;
}

static inline bool takes_new_blocks(const struct cache *cache)
{
    return cache->ram || !(cache->is_failing || viola_is_read_only(cache->node));
}

/* Returns a hash of 32 bits. */
static inline uint64_t hash_block(uint64_t block)
{
    return block * UINT64_C(0x9e3779b97f4a7c15) >> 32;
}

/* Unless a comment says otherwise, a function that returns an int may wait. */

/* map.c */

/* The blocks of the range in the window that starts at `first`. */
uint32_t mask_of(uint64_t first, struct blocks blocks);
size_t window_count(struct blocks blocks);

/* Loads window number `index` of the range. */
int window_load(struct cache *cache, struct window *window, struct blocks blocks, size_t index);

/* Sets the flags of the entries in `mask`. Zero flags drop the entries. */
void window_set(const struct cache *cache, struct window *window, uint32_t mask, uint32_t flags);

/* Commits the entries in `mask`, which must not both add and remove dirty blocks. `has_dirty_data`
 * says that their slots have just been written and hold the only copy. */
int window_store(struct cache *cache, struct window *window, uint32_t mask, bool has_dirty_data);
int owners_load(struct cache *cache, uint64_t group, uint64_t *owners);

/* Commits the owners and checksums of slots that have just been written with the request's data. */
int slots_describe(struct cache *cache, const struct window *window, uint32_t mask,
                   const struct viola_request *request);

/* These move `block` up to the next block that may have an entry, or is dirty, or they return
 * -ENOENT. After VIOLA_CORRUPT, `block` is past the damaged rows. */
int next_entry(struct cache *cache, uint64_t *block);
int next_dirty(struct cache *cache, uint64_t *block);

/* Counts some more of the dirty blocks, and advances `counted_to`. */
int count_dirty(struct cache *cache);

/* ram.c: the same map and slots, in RAM. Nothing here waits. */
struct ram *ram_create(uint64_t slot_count);
void ram_destroy(struct ram *ram);
struct entry ram_get(const struct ram *ram, uint64_t block);
void ram_set(struct ram *ram, uint64_t block, struct entry entry);

/* Drops a long range by looking at every slot. Returns the combined flags of the dropped
 * entries. */
uint32_t ram_drop(struct ram *ram, struct blocks blocks);
const uint64_t *ram_owners(const struct ram *ram, uint64_t group);
char *ram_slot(const struct ram *ram, uint32_t slot);

/* transfer.c. slots_read() copies the blocks in `mask` from their slots into the request. */
int slots_read(struct cache *cache, const struct window *window, uint32_t mask,
               const struct viola_request *request);

/* Writes the blocks to new slots, and gives them these flags. -ENOSPC if no slots are free. */
int slots_write(struct cache *cache, struct window *window, uint32_t mask, uint32_t flags,
                const struct viola_request *request);

/* checksum.c */
uint32_t checksum_of(uint64_t block, const char *data);

/* Returns VIOLA_CORRUPT if any of the blocks from `block` on does not match its slot's checksum. */
int checksums_verify(struct cache *cache, uint64_t block, const struct entry *entries, size_t count,
                     const char *data);

/* pool.c */

/* Waits a little for that many free slots, and tells whether they are there. */
bool pool_await(struct cache *cache, uint64_t count);

/* Assigns free slots to the entries. The hand leaves them alone until the ticket is given back. */
uint64_t pool_take(struct cache *cache, struct window *window, uint32_t mask);
void pool_give_back(struct cache *cache, uint64_t ticket);
int pool_run(struct viola_node *node, struct viola_job *job);
int pool_close(struct cache *cache);

/* evict.c */

/* Evicts what it can from the group at the hand, and sets `free` to the mask of its free slots. */
int evict_group(struct cache *cache, uint32_t *free);
void evict_end_lap(struct cache *cache);
void evict_count_miss(struct cache *cache, uint64_t block);

/* read.c */
enum purpose {
    FOR_CLIENT,
    FOR_BYPASS,
    FOR_READ_AHEAD,
    FOR_DESTAGE,
};

/* The caller holds a lock on the blocks. */
int read_locked(struct cache *cache, const struct viola_request *request, enum purpose purpose);
int cache_read(struct viola_node *node, const struct viola_request *request);
int cache_extents(struct viola_node *node, const struct viola_request *request);

/* write.c */
int cache_change(struct viola_node *node, const struct viola_request *request);
int cache_flush(struct viola_node *node, const struct viola_request *request);

/* Drops either the dirty or the clean blocks of the range. Adds the flags of the entries that it
 * meets to `flags`. */
int drop_blocks(struct cache *cache, struct blocks blocks, bool is_dirty, uint32_t *flags);

/* stream.c */

/* Adds a read or write to its stream, and returns whether it should bypass the cache. */
bool stream_record(struct cache *cache, const struct viola_request *request);

/* read_ahead.c */
int read_ahead_start(struct viola_node *node);
int cache_prefetch(struct viola_node *node, const struct viola_request *request);

/* batch.c */

/* Destages one batch from the block `cursor` on. Sets `cursor` to zero after the last batch. */
int batch_destage(struct cache *cache, uint64_t *cursor);
void batch_record_write(struct cache *cache, struct blocks blocks);

/* destage.c */
int destage_run(struct viola_node *node, struct viola_job *job);

/* Destages all dirty blocks, or fails with a reason. `job` may be NULL. */
int destage_drain(struct cache *cache, struct viola_job *job);

/* sync.c */
int flush_child(struct cache *cache);
int sync_fast(struct cache *cache);

/* Returns `err`, the result of a call to the fast node or its store. Any error but -ENOSPC marks
 * the fast node as failing. Does not wait. */
int record_fast_result(struct cache *cache, int err);

/* lien.c */

/* Binds the child before blocks become dirty. Call lien_end_dirtying() afterwards, even on
 * failure. */
int lien_begin_dirtying(struct cache *cache);
void lien_end_dirtying(struct cache *cache);

/* Waits until no write is making blocks dirty. */
void lien_await_dirtying(struct cache *cache);

/* Lowers the lien to VIOLA_WATCHED, unless there are dirty blocks. */
int lien_release(struct cache *cache);
int lien_renew(struct cache *cache);

/* Stops using a fast node that has failed. Returns -EIO while there are dirty blocks. */
int bypass_fast_node(struct cache *cache);

/* What this host knows of the fast node. The note in `state-dir` is one byte: IS_KNOWN, or
 * IS_GIVEN_UP once the node has been bypassed. The other two values come from errors in loading
 * it. */
enum standing {
    IS_KNOWN = 1,
    IS_GIVEN_UP,
    IS_OVERRULED,
    IS_UNREADABLE,
};

/* session.c */
int session_begin(struct cache *cache);
int session_follow_child(struct cache *cache);
int session_end(struct cache *cache);
