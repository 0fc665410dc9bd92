/*
 * pool.h: the state of an open pool, and its locks.
 *
 * Volumes and snapshots are both versions. Versions that descend from each other form a family: a
 * tree whose volumes are leaves. A version has a record for each row of 16 blocks that it changed,
 * and for any other row shows the record of the nearest ancestor that has one. A block belongs to
 * the versions that show its address. Those are always connected in the tree, so the pool needs no
 * reference counts.
 *
 * Locks are taken in this order:
 *  - The catalog (viola_lock_volumes), to add, rename or remove a volume or a snapshot.
 *  - Blocks of a family, in all of its versions at once. A change of the tree locks every block.
 *  - Rows, to change a record while holding only some of its blocks.
 *
 * A folder calls only those before it: catalog, map, io, jobs, volumes, replica. Unless a comment
 * says otherwise, a function that returns an int may wait, and any other does not.
 */
#pragma once

#include "format.h"

#define MOST_VERSIONS 20000           /* including deleted versions that are not reclaimed yet */
#define TRANSFER_BLOCKS UINT64_C(256) /* the longest read or write */
#define TRACKED_STREAMS 8
#define RETRY_INTERVAL (10 * VIOLA_SECOND)

struct version {
    struct listing saved;
    uint64_t serial;
    struct version *parent, *child, *sibling;
    struct version *fork;        /* the nearest ancestor on another branch */
    struct viola_node *node;     /* while the version is published */
    uint64_t gap_start, gap_end; /* chunks in which the version is known to have no record */
    unsigned pins;               /* while above zero, a deleted version is not reclaimed */
    bool is_stuck;               /* this run of the reclaim job has failed on the version */
};

struct versions {
    struct version **items;
    size_t count;
};

enum defragment_choice {
    DEFRAGMENT_NO,
    DEFRAGMENT_YES,
    DEFRAGMENT_AUTO,
};

struct pool {
    /* Keys. */
    struct viola_list volume, snapshot_every, snapshot_keep;
    uint64_t chunk;
    unsigned defragment; /* enum defragment_choice */

    struct viola_node *node;
    struct versions all, named; /* every version by serial, and the live ones by name */
    uint64_t last_serial, last_stream, defragment_stream;
    uint64_t defragmented_at_trim; /* `defragmented`, when all freed blocks were last trimmed */
    uint64_t catalog_changes;      /* counts changes to any listing or tree */
    uint32_t slots[VIOLA_MAX_MEMBERS], slot_count; /* of the members that take new blocks */
    uint64_t members;                              /* a bit for each slot, including leaving ones */
    uint64_t largest_capacity;
    struct gathering *gatherings; /* batches of small writes that more can still join */

    /* How many commits have made a volume the only holder of a block, and how many are durable. */
    uint64_t unshared, unshared_durably;
    int64_t exclusive, owed;    /* blocks, summed over all versions; see space_owed_to() */
    int64_t reserved_exclusive; /* the part of `exclusive` that is in reserved volumes */
    bool is_thin;               /* some member is thin */
    uint64_t moving_key;        /* of the row of `move`, or zero */
    struct move move;
    uint64_t scrubbed_key; /* the rows below this key hold `scrubbed_blocks` */
    int64_t scrubbed_blocks;
    uint64_t retry_at;             /* when to restart jobs that have failed, or zero */
    uint64_t history_paused_until; /* after an automatic snapshot or its deletion has failed */
    bool has_run_full, is_reclaiming, is_withdrawing;
    struct viola_event reclaimed; /* writes that wait for the reclaim job should try again */

    struct route *routes; /* see replica/route.h */
    size_t transfers;
    struct viola_event transfer_ended;

    /* Status. */
    uint64_t capacity, used, shared, metadata_used, reserved, free;
    uint64_t volumes, snapshots, faults, defragmented;
};

/* A run of sequential writes, which the allocator keeps together under `name`. */
struct stream {
    uint64_t next_block, name;
    bool was_hit;
};

struct replication_status {
    const char *summary, *warning;
    uint64_t lag;
    bool is_replica;
};

/* The state of a published node. */
struct volume {
    struct pool *pool;
    struct version *version;
    struct stream streams[TRACKED_STREAMS];
    unsigned hand; /* of the clock algorithm that replaces streams */

    uint64_t used, shared, free, reserved, created;
    struct replication_status replication;
    struct route *route; /* only if the node is a replica's inbox */
};

static inline bool is_volume(const struct version *version)
{
    return version->saved.state == LIVE && !(version->saved.flags & IS_SNAPSHOT);
}

/* An incoming volume holds what a replica has received so far, and is never published. */
static inline bool is_incoming(const struct version *version)
{
    return strchr(version->saved.name, '+');
}

/* Whether the blocks that the version shows in a row must stay allocated for it. */
static inline bool holds_row(const struct version *version, uint64_t row)
{
    return version->saved.state != DEAD && row >= version->saved.cursor;
}

static inline uint64_t row_key(const struct version *version, uint64_t row)
{
    return version->saved.family * FAMILY_ROWS + row;
}

/* The four lock functions may wait. */
static inline void lock_blocks(struct pool *pool, struct viola_lock *lock,
                               const struct version *version, uint64_t first, uint64_t count,
                               enum viola_lock_mode mode)
{
    viola_lock(pool->node, lock, version->saved.family * FAMILY_BLOCKS + first, count, mode);
}

static inline void lock_family(struct pool *pool, struct viola_lock *lock,
                               const struct version *version)
{
    lock_blocks(pool, lock, version, 0, FAMILY_BLOCKS, VIOLA_EXCLUSIVE);
}

/* Keeps the family's tree from changing, without holding up any request. */
static inline void lock_tree(struct pool *pool, struct viola_lock *lock,
                             const struct version *version)
{
    lock_blocks(pool, lock, version, FAMILY_BLOCKS - 1, 1, VIOLA_SHARED);
}

static inline void lock_rows(struct pool *pool, struct viola_lock *lock,
                             const struct version *version, uint64_t first, uint64_t end)
{
    viola_lock(pool->node, lock, UINT64_C(1) << 63 | row_key(version, first), end - first,
               VIOLA_EXCLUSIVE);
}

extern const struct viola_verb pool_verbs[];
extern const struct viola_catalog pool_catalog;
