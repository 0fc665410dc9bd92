/* map.h: reading and changing records. The caller holds a lock on some blocks of the family. */
#pragma once

#include "../pool.h"

#define NO_CHUNK UINT64_MAX

struct record {
    uint64_t id; /* of the version that has it, or zero if there is none and all are holes */
    uint64_t entries[ROW_BLOCKS];
};

/* The blocks of a row that lie between `first` and `end`, as bits. */
static inline uint32_t row_mask(uint64_t row, uint64_t first, uint64_t end)
{
    uint64_t base = row * ROW_BLOCKS;
    uint64_t low = viola_max(first, base) - base, high = viola_min(end - base, ROW_BLOCKS);

    return (UINT32_C(1) << high) - (UINT32_C(1) << low);
}

/* map.c */

/* What the version shows in a row. It may be NULL. */
int map_load(struct pool *pool, const struct version *version, uint64_t row, struct record *record);

/* Moves `row` up to the first in which any of the family has a record, or to FAMILY_ROWS if there
 * is none before the block `end`. */
int map_next_row(struct pool *pool, const struct version *version, uint64_t *row, uint64_t end);

/* Moves a key of the map up to the next record of its row, or returns -ENOENT. */
int map_seek_in_row(struct pool *pool, uint64_t *key, uint64_t *entries);

/* Replaces the addresses of blocks that are being moved. Tells whether there were any. */
bool map_follow_move(const struct pool *pool, uint64_t key, uint64_t *entries);

/* The other versions that hold each block of a row. */
struct sharers {
    uint32_t any, several; /* bits */
    struct version *first[ROW_BLOCKS];
};

/* For the blocks in `mask`, which are locked. `record` is what `version` shows. */
int map_sharers(struct pool *pool, struct version *version, uint64_t row,
                const struct record *record, uint32_t mask, struct sharers *sharers);

/* The one other version that holds a block, or NULL if there are none or several. */
static inline struct version *sole_sharer(const struct sharers *sharers, uint64_t index)
{
    return (sharers->any & ~sharers->several) >> index & 1 ? sharers->first[index] : NULL;
}

/* Rows of one chunk. */
struct chunk {
    uint64_t number;
    uint64_t rows[CHUNK_ROWS / 64];
};

static inline bool chunk_has(const struct chunk *chunk, uint64_t row)
{
    return row / CHUNK_ROWS == chunk->number &&
           (chunk->rows[row % CHUNK_ROWS / 64] >> row % 64 & 1);
}

/* Lowers `chunk` to the first from `from` on in which the version has records, and adds their rows.
 * Start with NO_CHUNK. */
int index_gather(struct pool *pool, struct version *version, uint64_t from, struct chunk *chunk);

/* The same for all the records that one of two relatives may show and the other not. Without `b`,
 * for all that `a` may show. */
int index_gather_between(struct pool *pool, struct version *a, struct version *b, uint64_t from,
                         struct chunk *chunk);

/* edit.c: changes to rows, with their effects, in as few transactions as they fit. */

enum effect_kind {
    KEEP, /* `amount` blocks at the address `start` */
    FREE,
    ADD_USED, /* to the version's figures */
    ADD_EXCLUSIVE,
    LIST_ROWS, /* `amount` rows from `start` on, in the version's index */
    UNLIST_ROWS,
};

struct effects {
    struct effect {
        enum effect_kind kind;
        struct version *version;
        uint64_t start;
        int64_t amount;
    } items[VIOLA_MAX_CHANGES];
    size_t count;
};

/* Does not wait. One row may have at most 28 effects that cannot be joined. */
void effects_add(struct effects *effects, struct effect effect);

/* `version` gives up the block at `index`, which may free it or leave it to one other. */
void effects_give_up(struct effects *effects, struct version *version, const struct record *record,
                     const struct sharers *sharers, uint64_t index);

#define ROWS_PER_EDIT 16

struct edit {
    struct pool *pool;
    struct version *editor;
    struct viola_transaction transaction;
    struct effects effects;
    size_t record_changes, row_count;
    struct {
        uint64_t key;
        int64_t blocks; /* kept, less those freed */
    } rows[ROWS_PER_EDIT];
    uint64_t cursor; /* for a dying editor, or zero */
};

void edit_begin(struct edit *edit, struct pool *pool, struct version *editor);

/* Starts on a row, after a commit if it would not fit. Up to two records may then be changed. */
int edit_row(struct edit *edit, uint64_t row, const struct effects *effects);

/* These do not wait. The first writes the entries from `first` to `end` of a record that exists. */
void edit_patch(struct edit *edit, const struct version *owner, uint64_t row,
                const uint64_t *entries, uint64_t first, uint64_t end);
void edit_put(struct edit *edit, const struct version *owner, uint64_t row,
              const uint64_t *entries);
void edit_delete(struct edit *edit, const struct version *owner, uint64_t row);

/* The edit is then as after edit_begin(). */
int edit_commit(struct edit *edit);

/* 1 if a record of `owner` with these entries would say nothing: it has only holes, over holes. */
int map_is_needless(struct pool *pool, const struct version *owner, uint64_t row,
                    const uint64_t *entries);

/* The version whose record a volume's change goes to. `record` becomes what that would start as. */
struct version *map_claim(struct version *volume, struct record *record);
