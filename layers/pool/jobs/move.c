/*
 * move.c: moving blocks, for the jobs that evacuate and defragment.
 *
 * A block may be in more records than one transaction can change. So a move has three steps: commit
 * a `struct move` that every reader follows, change the records, and free the old blocks. A pool
 * has one move at a time.
 */
#include "move.h"

#include "../io/io.h"
#include "held.h"

#define RECORDS_PER_COMMIT 8 /* leaves the last commit room to free the old blocks */
#define TURN_LOCK 0          /* no family has the number zero, so this is no block's lock */

/* Points the records to the new blocks, and frees the old. The caller has locked the row. */
static __attribute__((noinline)) int finish_move(struct pool *pool)
{
    uint64_t row = pool->moving_key, key[] = {row, 0}, entries[ROW_BLOCKS];
    struct viola_transaction transaction;
    int err;

    viola_begin(pool->node, &transaction);
    for (size_t changed = 0; !(err = map_seek_in_row(pool, key, entries)); key[1]++) {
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

int move_lock(struct pool *pool, struct move_locks *locks, uint64_t key)
{
    int err = 0;

    viola_lock(pool->node, &locks->turn, TURN_LOCK, 1, VIOLA_EXCLUSIVE);
    if (pool->moving_key) {
        held_lock_row(pool, &locks->row, pool->moving_key, VIOLA_EXCLUSIVE);
        err = finish_move(pool);
        viola_unlock(pool->node, &locks->row);
    }
    held_lock_row(pool, &locks->row, key, VIOLA_EXCLUSIVE);
    return err;
}

void move_unlock(struct pool *pool, struct move_locks *locks)
{
    viola_unlock(pool->node, &locks->row);
    viola_unlock(pool->node, &locks->turn);
    space_show(pool);
}

int move_allocate(struct pool *pool, uint64_t key, struct move *move, uint64_t stream,
                  struct move_places *places)
{
    places->count = 0;
    for (uint64_t i = 0, length, unused; i < ROW_BLOCKS; i += length) {
        struct viola_allocation *piece = &places->pieces[places->count];
        uint32_t slot =
            space_stripe(pool, key / FAMILY_ROWS, key % FAMILY_ROWS * ROW_BLOCKS, &unused);

        for (length = 1; move->from[i] && i + length < ROW_BLOCKS && move->from[i + length];)
            length++;
        if (!move->from[i])
            continue;

        int err = viola_allocate(pool->node, piece, slot, length * BLOCK_BYTES, stream);
        if (err)
            return err;
        places->count++;
        length = piece->length / BLOCK_BYTES;
        for (uint64_t done = 0; done < length; done++)
            move->to[i + done] = address_of(piece->slot, piece->offset) + done;
    }
    return space_available(pool) < 0 ? -ENOSPC : 0;
}

void move_release(struct pool *pool, struct move_places *places)
{
    while (places->count)
        viola_allocation_end(pool->node, &places->pieces[--places->count]);
}

static __attribute__((noinline)) int begin_move(struct pool *pool, uint64_t key,
                                                const struct move *move,
                                                const struct move_places *places)
{
    struct viola_transaction transaction;

    viola_begin(pool->node, &transaction);
    for (size_t i = 0; i < places->count; i++)
        viola_keep(&transaction, &places->pieces[i]);
    viola_put(&transaction, MOVES, &key, move);

    int err = viola_commit(&transaction, 0);
    if (!err) {
        pool->moving_key = key;
        pool->move = *move;
    }
    return err;
}

int move_carry_out(struct pool *pool, uint64_t key, const struct move *move,
                   struct move_places *places, void *data)
{
    const struct viola_request copy = {VIOLA_WRITE, .length = ROW_BLOCKS * BLOCK_BYTES,
                                       .data = data};
    int err = transfer_blocks(pool, &copy, move->to);

    if (!err)
        err = begin_move(pool, key, move, places);
    while (err && places->count)
        viola_allocation_abandon(pool->node, &places->pieces[--places->count]);
    move_release(pool, places);
    return err ? err : finish_move(pool);
}
