/* evacuate.c: the job that empties retired members. */
#include <inttypes.h>

#include "../io/io.h"
#include "held.h"
#include "jobs.h"
#include "move.h"

#define ROWS_PER_STEP 64
#define EVACUATION_STREAM (UINT64_MAX - 1)
#define MOST_REPORTS 4 /* in one pass */

/* One pass over the map. It goes on past damage, since a dying disk is the usual reason for it. */
struct evacuation {
    struct pool *pool;
    struct held_blocks held;
    uint64_t failures;
};

static uint64_t leaving_members(const struct pool *pool)
{
    uint64_t leaving = pool->members;

    for (uint32_t i = 0; i < pool->slot_count; i++)
        leaving &= ~(UINT64_C(1) << pool->slots[i]);
    return leaving;
}

static bool is_damage(int err)
{
    return err == -EIO || err == VIOLA_CORRUPT;
}

static void report_unreadable(struct pool *pool, uint64_t key, uint64_t index, uint64_t address)
{
    uint64_t row = key % FAMILY_ROWS;
    struct viola_member_info member;
    struct record record;

    for (size_t i = 0; i < pool->named.count; i++) {
        const struct version *version = pool->named.items[i];

        if (row_key(version, row) != key || map_load(pool, version, row, &record) < 0 ||
            entry_address(record.entries[index]) != address ||
            !viola_member_info(pool->node, address_slot(address), &member))
            continue;
        viola_log(pool->node,
                  "the 4K at %" PRIu64 " of '%s' cannot be read from '%s'; trim it, or delete "
                  "each version that has it",
                  (row * ROW_BLOCKS + index) * BLOCK_BYTES, version->saved.name, member.name);
        return;
    }
}

/* Blocks that cannot be read are taken out of the move. */
static int read_blocks(struct evacuation *evacuation, uint64_t key, struct move *move, char *data)
{
    struct viola_request request = {VIOLA_READ, .length = ROW_BLOCKS * BLOCK_BYTES, .data = data};
    int err = transfer_blocks(evacuation->pool, &request, move->from);

    if (!is_damage(err))
        return err;
    request.length = BLOCK_BYTES;
    for (uint64_t i = 0; i < ROW_BLOCKS; i++) {
        request.data = data + i * BLOCK_BYTES;
        err = transfer_blocks(evacuation->pool, &request, &move->from[i]);
        if (!err)
            continue;
        if (!is_damage(err))
            return err;
        if (evacuation->failures++ < MOST_REPORTS)
            report_unreadable(evacuation->pool, key, i, move->from[i]);
        move->from[i] = 0;
    }
    return 0;
}

static int move_blocks(struct evacuation *evacuation, uint64_t key, struct move *move)
{
    struct pool *pool = evacuation->pool;
    char *data = viola_buffer_get(pool->node, ROW_BLOCKS * BLOCK_BYTES);
    struct move_places places = {0};
    int err = read_blocks(evacuation, key, move, data);

    if (!err)
        err = move_allocate(pool, key, move, EVACUATION_STREAM, &places);
    if (!err && places.count)
        err = move_carry_out(pool, key, move, &places, data);
    move_release(pool, &places);
    viola_buffer_put(data);
    return err;
}

/* A move has one block for each index of the row, so several versions may need several moves. */
static int move_row(struct evacuation *evacuation, uint64_t key)
{
    struct pool *pool = evacuation->pool;
    struct held_blocks *held = &evacuation->held;
    uint64_t leaving = leaving_members(pool);
    struct move_locks locks;
    int err = move_lock(pool, &locks, key);

    if (!err)
        err = held_load(pool, held, key);
    for (bool has_any = true; !err && has_any;) {
        struct move move = {0};

        has_any = false;
        for (struct held_block *block = held->blocks; block < held->blocks + held->count; block++) {
            uint32_t slot = address_slot(block->address);

            if (!block->address || slot >= VIOLA_MAX_MEMBERS || !(leaving >> slot & 1) ||
                move.from[block->index])
                continue;
            move.from[block->index] = block->address;
            block->address = 0;
            has_any = true;
        }
        if (has_any)
            err = move_blocks(evacuation, key, &move);
    }
    move_unlock(pool, &locks);
    return err;
}

static uint64_t bytes_to_move(const struct pool *pool)
{
    uint64_t bytes = 0;

    viola_for_each_bit (slot, leaving_members(pool))
        bytes += space_data_on(pool, (uint32_t)slot);
    return bytes;
}

/* Moves the first row from `key` on, and advances `key`. Returns -ENOENT if there is none. */
static int move_next_row(struct evacuation *evacuation, uint64_t *key)
{
    int err = held_next_row(evacuation->pool, key);

    evacuation->failures += err == VIOLA_CORRUPT;
    if (err == VIOLA_CORRUPT)
        err = *key == UINT64_MAX ? -ENOENT : 0;
    if (!err)
        err = move_row(evacuation, (*key)++);
    /* An unfinished move must end the pass, since there can be only one move at a time. */
    if (err != VIOLA_CORRUPT || evacuation->pool->moving_key)
        return err;
    evacuation->failures++;
    return 0;
}

static int move_data(struct pool *pool, struct viola_job *job)
{
    uint64_t total = bytes_to_move(pool), key = 0;
    struct evacuation evacuation = {pool};
    int err = 0;

    for (uint64_t rows = 1; !err && bytes_to_move(pool); rows++) {
        err = move_next_row(&evacuation, &key);
        if (!err && rows % ROWS_PER_STEP == 0 &&
            !viola_job_progress(job, total - viola_min(bytes_to_move(pool), total), total))
            err = -ECANCELED;
    }
    held_free(&evacuation.held);
    return err != -ENOENT ? err : evacuation.failures ? -EIO : 0;
}

/* Waits for writes that were given blocks on a member before the member was retired. */
static void await_writes(struct pool *pool)
{
    struct viola_lock lock;

    viola_lock_volumes(pool->node);
    viola_lock(pool->node, &lock, FAMILY_BLOCKS, MOST_VERSIONS * FAMILY_BLOCKS, VIOLA_SHARED);
    viola_unlock(pool->node, &lock);
    viola_unlock_volumes(pool->node);
}

static int empty_members(struct pool *pool, struct viola_job *job)
{
    uint64_t leaving = leaving_members(pool);
    struct move_locks locks;
    int err = 0;

    await_writes(pool);
    if (pool->moving_key) {
        err = move_lock(pool, &locks, pool->moving_key);
        move_unlock(pool, &locks);
    }
    if (!err)
        err = move_data(pool, job);
    for (; !err && (leaving &= leaving_members(pool)); leaving &= leaving - 1) {
        uint32_t slot = viola_lowest_bit(leaving);

        /* Allocated blocks that no record holds cannot be moved, and must not be lost silently. */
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
        retry_jobs_later(pool);
    return err;
}

void evacuate_start(struct pool *pool)
{
    if (!viola_is_read_only(pool->node) && (leaving_members(pool) || pool->moving_key))
        viola_job_start(pool->node, "evacuate", evacuate_run);
}
