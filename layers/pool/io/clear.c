/* clear.c: making holes, and reporting where they are. Both skip rows that have no records. */
#include "io.h"

enum clearing {
    EVERY_BLOCK,
    WHERE_POSSIBLE, /* for a trim, which may leave data */
    OWN_RECORDS,    /* for a trim when the tables are full: adds no record */
};

static int clear_row(struct edit *edit, uint64_t row, uint32_t mask, enum clearing clearing)
{
    struct version *volume = edit->editor;
    struct effects effects;
    struct sharers sharers;
    struct record record;
    int err = map_load(edit->pool, volume, row, &record);

    if (!err)
        err = map_sharers(edit->pool, volume, row, &record, mask, &sharers);
    if (err)
        return err;

    struct version *owner = map_claim(volume, &record);
    bool exists = record.id == owner->saved.id;
    effects.count = 0;
    for (uint64_t i = 0; i < ROW_BLOCKS; i++) {
        if (!(mask >> i & 1) || !record.entries[i])
            continue;
        effects_give_up(&effects, volume, &record, &sharers, i);
        effects_add(&effects, (struct effect){ADD_USED, volume, .amount = -1});
        record.entries[i] = 0;
    }
    if (!effects.count || (clearing == OWN_RECORDS && !exists))
        return 0;
    if (!exists && space_allowance(edit->pool, volume) < 0)
        return -ENOSPC;

    int is_needless = exists ? map_is_needless(edit->pool, owner, row, record.entries) : 0;
    if (is_needless < 0)
        return is_needless;
    if (is_needless || !exists)
        effects_add(&effects, (struct effect){exists ? UNLIST_ROWS : LIST_ROWS, owner, row, 1});
    err = edit_row(edit, row, &effects);
    if (!err && is_needless)
        edit_delete(edit, owner, row);
    else if (!err)
        edit_put(edit, owner, row, record.entries);
    return err;
}

static int clear_locked(struct pool *pool, struct version *volume, uint64_t first, uint64_t end,
                        enum clearing clearing)
{
    struct edit edit;
    int err = 0;

    edit_begin(&edit, pool, volume);
    for (uint64_t row = first / ROW_BLOCKS;
         !err && !(err = map_next_row(pool, volume, &row, end)) && row * ROW_BLOCKS < end; row++)
        err = clear_row(&edit, row, row_mask(row, first, end), clearing);
    return err ? err : edit_commit(&edit);
}

/* Locks a chunk at a time, so that a snapshot does not wait for all of a long trim. */
static int clear_blocks(struct pool *pool, struct version *volume, uint64_t first, uint64_t end,
                        enum clearing clearing)
{
    while (first < end) {
        uint64_t row = first / ROW_BLOCKS;
        struct viola_lock blocks, rows;
        int err = map_next_row(pool, volume, &row, end);

        first = viola_max(first, row * ROW_BLOCKS);
        if (err || first >= end)
            return err;

        uint64_t stop = viola_min(end, viola_round_up(first + 1, CHUNK_BLOCKS));
        lock_blocks(pool, &blocks, volume, first, stop - first, VIOLA_EXCLUSIVE);
        lock_rows(pool, &rows, volume, row, viola_divide_up(stop, ROW_BLOCKS));
        err = clear_locked(pool, volume, first, stop, clearing);
        if (err == -ENOSPC && clearing == WHERE_POSSIBLE)
            err = clear_locked(pool, volume, first, stop, OWN_RECORDS);
        viola_unlock(pool->node, &rows);
        viola_unlock(pool->node, &blocks);
        if (err)
            return err;
        first = stop;
        if (first < end)
            viola_sleep(0);
    }
    return 0;
}

int clear_tail(struct pool *pool, struct version *volume)
{
    struct viola_lock lock;

    if (!(volume->saved.flags & HAS_TAIL))
        return 0;

    int err =
        clear_blocks(pool, volume, volume->saved.size / BLOCK_BYTES, FAMILY_BLOCKS, EVERY_BLOCK);
    if (err)
        return err;
    lock_family(pool, &lock, volume);
    struct listing listing = volume->saved;
    listing.flags &= ~(uint32_t)HAS_TAIL;
    err = version_save(pool, volume, &listing);
    viola_unlock(pool->node, &lock);
    return err;
}

int clear_range(const struct volume *volume, const struct viola_request *request)
{
    return clear_blocks(volume->pool, volume->version, request->offset / BLOCK_BYTES,
                        (request->offset + request->length) / BLOCK_BYTES,
                        request->op == VIOLA_TRIM ? WHERE_POSSIBLE : EVERY_BLOCK);
}

/* Reports the holes up to the next row with a record, and that row. Returns 1 to go on. */
static int describe_some(const struct volume *volume, const struct viola_request *request,
                         uint64_t *block, uint64_t end)
{
    const uint32_t hole = VIOLA_EXTENT_HOLE | VIOLA_EXTENT_ZERO;
    uint64_t row = *block / ROW_BLOCKS;
    struct record record;
    int err = map_next_row(volume->pool, volume->version, &row, end);

    if (err)
        return err;

    uint64_t start = viola_min(viola_max(*block, row * ROW_BLOCKS), end);
    if (!viola_extent_add(request, (start - *block) * BLOCK_BYTES, hole) || start == end)
        return 0;
    err = map_load(volume->pool, volume->version, row, &record);
    if (err)
        return err;
    for (*block = start; *block < viola_min((row + 1) * ROW_BLOCKS, end); ++*block)
        if (!viola_extent_add(request, BLOCK_BYTES, record.entries[*block % ROW_BLOCKS] ? 0 : hole))
            return 0;
    return *block < end;
}

int volume_extents(struct viola_node *node, const struct viola_request *request)
{
    const struct volume *volume = viola_state(node);
    uint64_t block = request->offset / BLOCK_BYTES, end = block + request->length / BLOCK_BYTES;
    struct viola_lock lock;
    int result = 1;

    lock_tree(volume->pool, &lock, volume->version);
    for (uint64_t rows = 0; result > 0 && rows < CHUNK_ROWS; rows++)
        result = describe_some(volume, request, &block, end);
    viola_unlock(volume->pool->node, &lock);
    if (result > 0)
        viola_sleep(0);
    return result > 0 ? 0 : result;
}
