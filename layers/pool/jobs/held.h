/* held.h: listing the blocks that any version holds in a row, for jobs that visit every block. */
#pragma once

#include "../map/map.h"

struct held_block {
    uint64_t address, index;
};

/* Start zeroed. The arrays grow with the number of versions in a family, not with their data. */
struct held_blocks {
    struct held_block *blocks; /* sorted by address, without duplicates */
    size_t count, capacity;
    uint64_t unlisted; /* records that the index lacks */

    struct versions deleted; /* a cache of the family's deleted versions, as of `catalog_changes` */
    uint64_t family, catalog_changes;
};

/* Advances `key` to the next row with a record, in any family, or returns -ENOENT. It does not wait
 * after finding the row. */
int held_next_row(struct pool *pool, uint64_t *key);

static inline void held_lock_row(struct pool *pool, struct viola_lock *lock, uint64_t key,
                                 enum viola_lock_mode mode)
{
    viola_lock(pool->node, lock, key * ROW_BLOCKS, ROW_BLOCKS, mode);
}

/* Lists the blocks of a row, which the caller has locked. */
int held_load(struct pool *pool, struct held_blocks *held, uint64_t key);
void held_free(struct held_blocks *held);
