/* format.h: the pool's tables, as they are on disk. README.md describes them. */
#pragma once

#include <viola/layer.h>
#include <viola/lineage.h>

#define BLOCK_BYTES UINT64_C(4096)
#define ROW_BLOCKS UINT64_C(16)  /* the blocks that one record of the map covers */
#define CHUNK_ROWS UINT64_C(256) /* the rows that one entry of the index covers */
#define CHUNK_BLOCKS (CHUNK_ROWS * ROW_BLOCKS)
#define FAMILY_ROWS (UINT64_C(1) << 44)
#define FAMILY_BLOCKS (FAMILY_ROWS * ROW_BLOCKS)
#define LONGEST_NAME VIOLA_MAX_GIVEN_NAME

enum table {
    CATALOG,
    MAP,
    INDEX,
    MOVES,
    ROUTES,
};

/* An entry of a record is zero for a hole, or else an address. This bit in an entry says that only
 * descendants of the record's version can share the block. */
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
    DYING, /* deleted, but still holds the blocks of the rows from `cursor` on */
    DEAD,  /* holds no blocks, and stays only because descendants show its records */
};

enum version_flag {
    IS_SNAPSHOT = 1 << 0,
    IS_RESERVED = 1 << 1,
    IS_AUTOMATIC = 1 << 2,
    HAS_TAIL = 1 << 3, /* the version has shrunk, and may still map blocks past its end */
    IS_REPLICATED = 1 << 4,
};

/* A version's row in the catalog. The row's key is the version's serial. */
struct listing {
    int64_t used, exclusive; /* the blocks that it shows, and those that no other version shows */
    uint64_t parent;         /* a serial, or zero */
    uint64_t id;             /* branch << 32 | generation; above the id of any ancestor */
    uint64_t family, size, cursor, created, identity;
    uint32_t state, flags;
    char name[2 * LONGEST_NAME + 8];
    struct viola_lineage lineage; /* the names of its ancestors, including deleted ones */
};
_Static_assert(sizeof(struct listing) == 256, "the format has changed");

/* Blocks of one row that have been copied, while some records still have the old addresses. */
struct move {
    uint64_t from[ROW_BLOCKS], to[ROW_BLOCKS];
};
