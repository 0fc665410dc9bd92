/*
 * pool.h: the state of a pool, and what its files share. README.md describes the format.
 *
 * Volumes and snapshots are versions, and versions that descend from each other form a family: a
 * tree whose volumes are leaves. A version has a record for each row of 16 blocks that it changed,
 * and for any other row shows the record of its nearest ancestor that has one. A block belongs to
 * the versions that show its address, which are always connected in the tree, so there are no
 * reference counts.
 *
 * Locks, in this order:
 *  - The catalog, for whatever adds, renames or removes a volume or a snapshot.
 *  - Blocks of a family, for all of its versions at once. The tree changes only under all of them.
 *  - Rows, by one who changes a record and holds only some of its blocks.
 *
 * Unless a comment says otherwise, a function that returns an int may wait.
 */
#pragma once

#include <string.h>
#include <viola/layer.h>
#include <viola/lineage.h>

#define BLOCK_BYTES UINT64_C(4096)
#define ROW_BLOCKS UINT64_C(16)
#define CHUNK_ROWS UINT64_C(256)
#define CHUNK_BLOCKS (CHUNK_ROWS * ROW_BLOCKS)
#define FAMILY_ROWS (UINT64_C(1) << 44)
#define FAMILY_BLOCKS (FAMILY_ROWS * ROW_BLOCKS)
#define TRANSFER_BLOCKS UINT64_C(256)

#define GATHERED_BYTES (128 * VIOLA_KIB) /* also the buffer that a row is moved through */

#define LONGEST_NAME VIOLA_MAX_GIVEN_NAME
#define MOST_VERSIONS 20000            /* with the deleted ones that are left */
#define MOST_AT_ONCE VIOLA_MAX_CHANGES /* snapshots */
#define TRACKED_STREAMS 8

enum table {
    CATALOG,
    MAP,
    INDEX,
    MOVES,
    ROUTES,
};

/* An entry is zero for a hole, or else an address. Only descendants can share a private block. */
#define PRIVATE (UINT64_C(1) << 63)

static inline uint64_t address_of(uint32_t slot, uint64_t offset)
{
    return (uint64_t)(slot + 1) << 56 | offset / BLOCK_BYTES;
}

static inline uint64_t entry_address(uint64_t entry)
{
    return entry & ~PRIVATE;
}

static inline uint32_t address_slot(uint64_t address)
{
    return (uint32_t)(address >> 56) - 1;
}

static inline uint64_t address_offset(uint64_t address)
{
    return (address & ((UINT64_C(1) << 56) - 1)) * BLOCK_BYTES;
}

enum version_state {
    LIVE = 1,
    DYING, /* deleted, but it still holds the blocks of the rows from `cursor` on */
    DEAD,  /* it holds none, and stays for the records that its descendants show */
};

enum version_flag {
    IS_SNAPSHOT = 1 << 0,
    IS_RESERVED = 1 << 1,
    IS_AUTOMATIC = 1 << 2,
    HAS_TAIL = 1 << 3, /* it has shrunk, and may still map blocks past its end */
    IS_REPLICATED = 1 << 4,
};

/* A row of the catalog. */
struct listing {
    int64_t used, exclusive; /* blocks that it shows, and that no other version does */
    uint64_t parent;         /* a serial, or zero */
    uint64_t id;             /* branch << 32 | generation; above that of any ancestor */
    uint64_t family, size, cursor, created, identity;
    uint32_t state, flags;
    char name[2 * LONGEST_NAME + 8];
    struct viola_lineage lineage; /* the names of its ancestors, also of those that are gone */
};
_Static_assert(sizeof(struct listing) == 256, "the format has changed");

struct version {
    struct listing saved;
    uint64_t serial;
    struct version *parent, *child, *sibling;
    struct version *fork; /* the nearest ancestor on another branch */
    struct viola_node *node;
    uint64_t gap_start, gap_end; /* chunks in which it is known to have no record */
    unsigned pins;               /* keep it whole though it is deleted */
    bool is_stuck;               /* this run of the reclaimer has failed on it */
};

struct versions {
    struct version **items;
    size_t count;
};

/* Blocks of one row that have been copied, while some records still have the old addresses. */
struct move {
    uint64_t from[ROW_BLOCKS], to[ROW_BLOCKS];
};

struct pool {
    struct viola_list volume, snapshot_every, snapshot_keep;
    uint64_t chunk;

    struct viola_node *node;
    struct versions all, named; /* by serial; the live ones, by name */
    bool is_withdrawing;
    uint64_t last_serial, last_stream;
    uint64_t reshapes; /* counts changes of any version's state or place */
    uint32_t slots[VIOLA_MAX_MEMBERS], slot_count; /* of the members that take new blocks */
    uint64_t roles;                                /* a bit for each slot that has one */
    uint64_t largest_capacity;
    struct gathering *gatherings; /* that writes can still join */

    /* Commits that have left a volume alone with a block, and how many are known to be durable. */
    uint64_t unshared, unshared_durably;
    int64_t exclusive, owed; /* blocks, over all versions */
    uint64_t moving_key;     /* of the row of `move`, or zero */
    struct move move;
    uint64_t scrubbed_key; /* rows below it hold `scrubbed_blocks` */
    int64_t scrubbed_blocks;
    uint64_t retry_at; /* for jobs that have failed, or zero */
    bool has_run_full, is_reclaiming;

    struct route *routes; /* see replica.h */
    size_t transfers;

    /* For `status`. */
    uint64_t capacity, used, shared, metadata_used, reserved, free;
    uint64_t volumes, snapshots, faults;
};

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
    unsigned hand;

    uint64_t used, shared, free, reserved, created;
    struct replication_status replication;
    struct route *route; /* only if the node is a replica's inbox */
};

static inline bool is_volume(const struct version *version)
{
    return version->saved.state == LIVE && !(version->saved.flags & IS_SNAPSHOT);
}

/* It holds what a replica has received so far, and is never published. */
static inline bool is_incoming(const struct version *version)
{
    return strchr(version->saved.name, '+');
}

/* Whether the blocks that it shows in a row must be kept for it. */
static inline bool holds_row(const struct version *version, uint64_t row)
{
    return version->saved.state != DEAD && row >= version->saved.cursor;
}

static inline uint64_t row_key(const struct version *version, uint64_t row)
{
    return version->saved.family * FAMILY_ROWS + row;
}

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

/* Only keeps the tree as it is. */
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

/* family.c. These do not wait, but for the walk's visitor. */
void family_attach(struct version *version, struct version *parent);
void family_detach(struct version *version);

/* After the id or the parent of `top` has changed. */
void family_find_forks(struct version *top);

/* The id for a new child of a snapshot. */
uint64_t family_new_branch(const struct pool *pool, const struct version *parent);

/* The version whose records a volume may add to: a dead parent with no other child, or itself. */
struct version *family_home(struct version *volume);

enum step {
    GO_ON,
    TURN_BACK, /* nothing beyond this version is of interest */
    STOP,
};

/* Visits the rest of the family outward from `start`. A visitor returns a step or an error. */
int family_walk(struct version *start, int (*visit)(void *context, struct version *version),
                void *context);

/* catalog.c */
int catalog_load(struct pool *pool);
void catalog_free(struct pool *pool);

/* These do not wait. The first gives the index in `named` of the first name not below `name`. */
size_t catalog_position(const struct pool *pool, const char *name);
struct version *catalog_find(const struct pool *pool, const char *name);

/* The snapshots that have the volume part of `name` are in `named` from `first` on. */
size_t catalog_snapshots(const struct pool *pool, const char *name, size_t *first);

/* With a new serial and identity, but in no list. NULL if memory is short. */
struct version *version_new(struct pool *pool, const struct listing *listing);
void version_put(struct viola_transaction *transaction, const struct version *version,
                 const struct listing *listing);

/* These follow a commit, and do not wait. */
void version_add(struct pool *pool, struct version *version, struct version *parent);
void version_change(struct pool *pool, struct version *version, const struct listing *listing);
void version_remove(struct pool *pool, struct version *version);

/* Commits a listing, and changes the version to it. The family is locked. */
int version_save(struct pool *pool, struct version *version, const struct listing *listing);
int version_publish(struct pool *pool, struct version *version);
int version_withdraw(struct pool *pool, struct version *version, enum viola_withdrawal when);

/* space.c. None of these waits. */
void space_find_members(struct pool *pool);

/* The slot for new data at a block, and how many blocks from there on go to it. */
uint32_t space_stripe(const struct pool *pool, uint64_t family, uint64_t block, uint64_t *count);

/* Free blocks that are not reserved. It can be negative. */
int64_t space_spare(const struct pool *pool);

/* The blocks that a volume may take without touching what is reserved for others. */
int64_t space_allowance(const struct pool *pool, const struct version *volume);
int64_t space_owed_to(const struct listing *listing);
uint64_t space_data_on(const struct pool *pool, uint32_t slot);

/* Takes a version out of the pool's figures with -1, and puts it in with 1. Zero only
 * refreshes its own. */
void space_count(struct pool *pool, const struct version *version, int sign);
void space_show(struct pool *pool);

/* io.c, clear.c and diff.c: the handlers of a volume. */
int version_read(struct pool *pool, struct version *version, const struct viola_request *request);
int volume_read(struct viola_node *node, const struct viola_request *request);
int volume_write(struct viola_node *node, const struct viola_request *request);
int volume_clear(struct viola_node *node, const struct viola_request *request);
int volume_extents(struct viola_node *node, const struct viola_request *request);
const char *volume_mark(struct viola_node *node, size_t index);
int volume_changes(struct viola_node *node, const struct viola_request *request, const char *mark);

/* Runs each block of a request at its address. Those at zero read as zeroes, and are not written.
 */
int transfer_blocks(struct pool *pool, const struct viola_request *request,
                    const uint64_t *addresses);

/* gather.c: writes a small request to new blocks that follow each other. */
int gather_write(struct pool *pool, const struct viola_request *request, uint64_t address);

/* Unmaps what a volume has past its end. The catalog is locked. */
int clear_tail(struct pool *pool, struct version *volume);

/* Tells `found` of each run of blocks in which two relatives differ, until it returns false. */
struct comparison {
    struct version *a, *b;
    uint64_t first, end;
    bool (*found)(void *context, uint64_t first, uint64_t count);
    void *context;
    struct viola_job *job; /* or NULL */
};
int compare_versions(struct pool *pool, const struct comparison *comparison);

/* volumes.c and snapshots.c: the catalog is locked, names are checked, and the caller syncs. */
int check_count(struct pool *pool, size_t more);
int check_spare(struct pool *pool, int64_t blocks);
int create_volume(struct pool *pool, const char *name, uint64_t size, bool is_reserved);

/* Deletes them all again if one cannot be published. */
int publish_new(struct pool *pool, struct version *const *versions, size_t count);
int delete_version(struct pool *pool, struct version *version, enum viola_withdrawal when);
int resize_volume(struct pool *pool, struct version *volume, uint64_t size);
int reserve_volume(struct pool *pool, struct version *volume, bool is_reserved);

struct snapshot_order {
    struct version *volume;
    const char *name;
};
int take_snapshots(struct pool *pool, const struct snapshot_order *orders, size_t count,
                   uint32_t flags);

/* Gives `name` to a new copy of the snapshot. `volume` is the relative with that name, or NULL. */
int clone_snapshot(struct pool *pool, struct version *snapshot, struct version *volume,
                   const char *name);

/* keys.c: the keys that repeat. Only the last waits. */
int keys_check(struct viola_node *node);
bool keys_name_volume(struct pool *pool, const char *name);

/* False if the volume has no rolling history. */
bool keys_history_of(struct pool *pool, const char *name, uint64_t *every, uint64_t *keep);
int keys_create_volumes(struct pool *pool);

/* Jobs. Each of the first two starts one if there is work for it, and does not wait. */
void reclaim_start(struct pool *pool);
void evacuate_start(struct pool *pool);
int scrub_run(struct viola_node *node, struct viola_job *job);
int upkeep_run(struct viola_node *node, struct viola_job *job);

/* One of the first two has failed, and is to be started again in a while. */
void upkeep_retry_jobs(struct pool *pool);

/* merge.c: takes a dead version with at most one child out of the tree. */
bool merge_is_possible(struct version *version);
int merge_version(struct pool *pool, struct viola_job *job, struct version *dead);

extern const struct viola_verb pool_verbs[];
