/* map.h: reading records and their index. The caller holds a lock on some blocks of the family. */
#pragma once

#include "../catalog/catalog.h"

#define NO_CHUNK UINT64_MAX

struct record {
    uint64_t
        id; /* of the version that has the record; zero if the row is all holes for lack of one */
    uint64_t entries[ROW_BLOCKS];
};

/* The blocks of a row that lie between `first` and `end`, as bits. */
static inline uint32_t row_mask(uint64_t row, uint64_t first, uint64_t end)
{
    uint64_t base = row * ROW_BLOCKS;
    uint64_t low = viola_max(first, base) - base, high = viola_min(end - base, ROW_BLOCKS);

    return (UINT32_C(1) << high) - (UINT32_C(1) << low);
}

/* Loads the record that the version shows in a row. A NULL version shows only holes. */
int map_load(struct pool *pool, const struct version *version, uint64_t row, struct record *record);

/* Advances `row` to the first in which any version of the family has a record, or to FAMILY_ROWS
 * if there is none before the block `end`. */
int map_next_row(struct pool *pool, const struct version *version, uint64_t *row, uint64_t end);

/* Advances a key of the map to the next record of the same row, or returns -ENOENT. */
int map_seek_in_row(struct pool *pool, uint64_t *key, uint64_t *entries);

/* Replaces the addresses of blocks that are being moved. Returns whether there were any. */
bool map_follow_move(const struct pool *pool, uint64_t key, uint64_t *entries);

/* Returns 1 if `owner` needs no record with these entries: they are holes, and hide only holes. */
int map_is_needless(struct pool *pool, const struct version *owner, uint64_t row,
                    const uint64_t *entries);

/* Returns the version whose record takes a volume's change. If that is not the loaded record's
 * version, `record` is turned into the start of a new record. */
struct version *map_claim(struct version *volume, struct record *record);

/* The other versions that hold each block of a row. */
struct sharers {
    uint32_t any, several; /* a bit for each block that at least one, or two, others hold */
    struct version *first[ROW_BLOCKS];
};

/* Finds the sharers of the blocks in `mask`, which are locked. `record` is what `version` shows. */
int map_sharers(struct pool *pool, struct version *version, uint64_t row,
                const struct record *record, uint32_t mask, struct sharers *sharers);

/* The one other version that holds a block, or NULL if there are none or several. */
static inline struct version *sole_sharer(const struct sharers *sharers, uint64_t index)
{
    return (sharers->any & ~sharers->several) >> index & 1 ? sharers->first[index] : NULL;
}

/* A set of rows within one chunk. */
struct chunk {
    uint64_t number;
    uint64_t rows[CHUNK_ROWS / 64];
};

static inline bool chunk_has(const struct chunk *chunk, uint64_t row)
{
    return row / CHUNK_ROWS == chunk->number &&
           (chunk->rows[row % CHUNK_ROWS / 64] >> row % 64 & 1);
}

/* Finds the first chunk from `from` on in which the version has records. An earlier chunk than
 * `chunk` replaces it, and the same chunk adds its rows. Start with NO_CHUNK. */
int index_gather(struct pool *pool, struct version *version, uint64_t from, struct chunk *chunk);

/* Calls index_gather() for each version between two relatives, which finds every row where they
 * may differ. If `b` is NULL, it finds every row that `a` may show. */
int index_gather_between(struct pool *pool, struct version *a, struct version *b, uint64_t from,
                         struct chunk *chunk);

/* Narrows the blocks from `first` to `end` to the first chunk in which two relatives may differ,
 * and calls `visit` for each block there that does, until it returns false. `entry` is that of `a`.
 * `b` may be NULL. This function takes its own locks. */
int index_compare_chunk(struct pool *pool, struct version *a, struct version *b, uint64_t *first,
                        uint64_t *end, bool (*visit)(void *context, uint64_t block, uint64_t entry),
                        void *context);
