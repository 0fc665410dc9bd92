/* survey.h: the blocks that all the versions together hold in a row, for jobs that visit each. */
#pragma once

#include "../map/map.h"

struct held_block {
    uint64_t address, index;
};

/* Start with a zeroed one. Its arrays grow with the versions of a family, not with their data. */
struct held_blocks {
    struct held_block *blocks; /* in order of address, and each only once for each index */
    size_t count, capacity;
    uint64_t unlisted; /* records that the index lacks */

    struct versions deleted; /* of the family, as of `reshapes` */
    uint64_t family, catalog_changes;
};

/* Moves `key` up to the next row with a record, of any family, or returns -ENOENT. It does not wait
 * once it has found it. */
int held_next_row(struct pool *pool, uint64_t *key);

static inline void held_lock_row(struct pool *pool, struct viola_lock *lock, uint64_t key,
                                 enum viola_lock_mode mode)
{
    viola_lock(pool->node, lock, key * ROW_BLOCKS, ROW_BLOCKS, mode);
}

/* The row is locked. */
int held_load(struct pool *pool, struct held_blocks *held, uint64_t key);
void held_free(struct held_blocks *held);
