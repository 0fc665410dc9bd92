/* move.h: giving blocks of one row new places, in every version that shows them. */
#pragma once

#include "../pool.h"

struct move_locks {
    struct viola_lock turn, row;
};

/* Waits for any other move, finishes one that a crash or an error has left, and locks the row.
 * Call move_unlock() even if this fails. */
int move_lock(struct pool *pool, struct move_locks *locks, uint64_t key);
void move_unlock(struct pool *pool, struct move_locks *locks);

struct move_places {
    struct viola_allocation pieces[ROW_BLOCKS];
    size_t count;
};

/* Sets `to` for each block in `from`, without taking reserved space. Call move_release() even if
 * this fails. */
int move_allocate(struct pool *pool, uint64_t key, struct move *move, uint64_t stream,
                  struct move_places *places);
void move_release(struct pool *pool, struct move_places *places);

/* Writes the row's `data` to the new places, points all records there, and frees the old blocks.
 * It releases the places. */
int move_carry_out(struct pool *pool, uint64_t key, const struct move *move,
                   struct move_places *places, void *data);
