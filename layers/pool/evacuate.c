/*
 * evacuate.c: the job that empties retired members.
 *
 * A block may be in more records than one transaction can change. So the move is committed first,
 * and every reader follows it, then the records are changed, and last the old blocks are freed.
 */
#include "survey.h"

#define ROWS_PER_STEP 64
#define RECORDS_PER_COMMIT 8 /* leaves room for the frees of the last */
#define EVACUATION_STREAM (UINT64_MAX - 1)

static uint64_t leaving_members(const struct pool *pool)
{
    uint64_t leaving = pool->roles;

    for (uint32_t i = 0; i < pool->slot_count; i++)
        leaving &= ~(UINT64_C(1) << pool->slots[i]);
    return leaving;
}

/* The row is locked. */
static int finish_move(struct pool *pool)
{
    uint64_t row = pool->moving_key, key[] = {row, 0}, entries[ROW_BLOCKS];
    struct viola_transaction transaction;
    int err;

    viola_begin(pool->node, &transaction);
    for (size_t changed = 0; !(err = viola_seek(pool->node, MAP, key, entries)) && key[0] == row;
         key[1]++) {
        if (!map_follow_move(pool, row, entries))
            continue;
        viola_put(&transaction, MAP, key, entries);
        if (++changed % RECORDS_PER_COMMIT)
            continue;
        if ((err = viola_commit(&transaction, 0)))
            return err;
        viola_begin(pool->node, &transaction);
    }
    if (err && err != -ENOENT)
        return err;
    for (size_t i = 0, count; i < ROW_BLOCKS; i += count) {
        uint64_t from = pool->move.from[i];

        for (count = 1;
             from && i + count < ROW_BLOCKS && pool->move.from[i + count] == from + count;)
            count++;
        if (from)
            viola_free(&transaction, address_slot(from), address_offset(from), count * BLOCK_BYTES);
    }
    viola_delete(&transaction, MOVES, &row);
    err = viola_commit(&transaction, 0);
    if (!err)
        pool->moving_key = 0;
    return err;
}

static int copy_blocks(struct pool *pool, const struct move *move)
{
    struct viola_request request = {VIOLA_READ, .length = ROW_BLOCKS * BLOCK_BYTES};

    request.data = viola_buffer_get(pool->node, request.length);
    int err = transfer_blocks(pool, &request, move->from);
    request.op = VIOLA_WRITE;
    if (!err)
        err = transfer_blocks(pool, &request, move->to);
    viola_buffer_put(request.data);
    return err;
}

static int find_places(struct pool *pool, uint64_t key, struct move *move,
                       struct viola_allocation *pieces, size_t *count)
{
    for (uint64_t i = 0, length, unused; i < ROW_BLOCKS; i += length) {
        struct viola_allocation *piece = &pieces[*count];
        uint32_t slot =
            space_stripe(pool, key / FAMILY_ROWS, key % FAMILY_ROWS * ROW_BLOCKS, &unused);

        for (length = 1; move->from[i] && i + length < ROW_BLOCKS && move->from[i + length];)
            length++;
        if (!move->from[i])
            continue;

        int err = viola_allocate_in_stream(pool->node, piece, slot, length * BLOCK_BYTES,
                                           EVACUATION_STREAM);
        if (err)
            return err;
        ++*count;
        length = piece->length / BLOCK_BYTES;
        for (uint64_t done = 0; done < length; done++)
            move->to[i + done] = address_of(piece->slot, piece->offset) + done;
    }
    return space_spare(pool) < 0 ? -ENOSPC : 0;
}

static __attribute__((noinline)) int begin_move(struct pool *pool, uint64_t key, struct move *move)
{
    struct viola_allocation pieces[ROW_BLOCKS];
    struct viola_transaction transaction;
    size_t count = 0;
    int err = find_places(pool, key, move, pieces, &count);

    if (!err)
        err = copy_blocks(pool, move);
    viola_begin(pool->node, &transaction);
    for (size_t i = 0; i < count; i++)
        viola_keep(&transaction, &pieces[i]);
    viola_put(&transaction, MOVES, &key, move);
    if (!err)
        err = viola_commit(&transaction, 0);
    if (!err) {
        pool->moving_key = key;
        pool->move = *move;
    }
    while (count)
        viola_allocation_end(pool->node, &pieces[--count]);
    return err;
}

/* One move takes one block for each place in the row, and versions may have many there. */
static int move_row(struct pool *pool, struct survey *survey, uint64_t key)
{
    uint64_t leaving = leaving_members(pool);
    struct viola_lock lock;

    survey_lock(pool, &lock, key, VIOLA_EXCLUSIVE);
    int err = survey_row(pool, survey, key);
    for (bool has_any = true; !err && has_any;) {
        struct move move = {0};

        has_any = false;
        for (struct held_block *block = survey->blocks; block < survey->blocks + survey->count;
             block++) {
            if (!block->address || !(leaving >> address_slot(block->address) & 1) ||
                move.from[block->index])
                continue;
            move.from[block->index] = block->address;
            block->address = 0;
            has_any = true;
        }
        if (has_any && !(err = begin_move(pool, key, &move)))
            err = finish_move(pool);
    }
    viola_unlock(pool->node, &lock);
    space_show(pool);
    return err;
}

static uint64_t bytes_to_move(const struct pool *pool)
{
    uint64_t bytes = 0;

    for (uint64_t rest = leaving_members(pool); rest; rest &= rest - 1)
        bytes += space_data_on(pool, (uint32_t)__builtin_ctzll(rest));
    return bytes;
}

static int move_data(struct pool *pool, struct viola_job *job)
{
    uint64_t total = bytes_to_move(pool), key = 0;
    struct survey survey = {0};
    int err = 0;

    for (uint64_t rows = 1; !err && bytes_to_move(pool) && !(err = survey_next(pool, &key));
         rows++) {
        err = move_row(pool, &survey, key++);
        if (!err && rows % ROWS_PER_STEP == 0 &&
            !viola_job_progress(job, total - viola_min(bytes_to_move(pool), total), total))
            err = -ECANCELED;
    }
    survey_end(&survey);
    return err == -ENOENT ? 0 : err;
}

/* Writes that had a place on a member before it was retired end before this returns. */
static void await_writes(struct pool *pool)
{
    struct viola_lock lock;

    lock_catalog(pool);
    viola_lock(pool->node, &lock, FAMILY_BLOCKS, MOST_VERSIONS * FAMILY_BLOCKS, VIOLA_SHARED);
    viola_unlock(pool->node, &lock);
    unlock_catalog(pool);
}

static int empty_members(struct pool *pool, struct viola_job *job)
{
    uint64_t leaving = leaving_members(pool);
    struct viola_lock lock;
    int err = 0;

    await_writes(pool);
    if (pool->moving_key) {
        survey_lock(pool, &lock, pool->moving_key, VIOLA_EXCLUSIVE);
        err = finish_move(pool);
        viola_unlock(pool->node, &lock);
    }
    if (!err)
        err = move_data(pool, job);
    for (; !err && (leaving &= leaving_members(pool)); leaving &= leaving - 1) {
        uint32_t slot = (uint32_t)__builtin_ctzll(leaving);

        /* What no map holds cannot be moved, and must not be given up unseen. */
        err = space_data_on(pool, slot) ? -EBUSY : viola_vacate_member(pool->node, job, slot);
        space_find_members(pool);
    }
    return err;
}

static int evacuate_run(struct viola_node *node, struct viola_job *job)
{
    struct pool *pool = viola_state(node);
    int err = 0;

    while (!err && (leaving_members(pool) || pool->moving_key))
        err = empty_members(pool, job);
    if (err && err != -ECANCELED)
        upkeep_retry_jobs(pool);
    return err;
}

void evacuate_start(struct pool *pool)
{
    if (!viola_is_read_only(pool->node) && (leaving_members(pool) || pool->moving_key))
        viola_job_start(pool->node, "evacuate", evacuate_run);
}
