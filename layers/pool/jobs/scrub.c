/*
 * scrub.c: checking that the blocks that versions hold are exactly the blocks that are allocated.
 *
 * Each commit adjusts the count of the rows already passed, so the check is exact under load.
 */
#include <inttypes.h>

#include "held.h"
#include "jobs.h"

#define ROWS_PER_STEP 256

static int check_blocks(struct pool *pool, const struct held_blocks *held)
{
    for (size_t i = 0, count; i < held->count; i += count) {
        uint64_t address = held->blocks[i].address;

        for (count = 1;
             i + count < held->count && held->blocks[i + count].address == address + count;)
            count++;

        int is_kept = viola_is_kept(pool->node, address_slot(address), address_offset(address),
                                    count * BLOCK_BYTES);
        if (is_kept < 0)
            return is_kept;
        pool->faults += !is_kept || (i && held->blocks[i - 1].address == address);
    }
    return 0;
}

static int check_row(struct pool *pool, struct held_blocks *held, uint64_t key)
{
    struct viola_lock lock;

    held_lock_row(pool, &lock, key, VIOLA_SHARED);
    int err = held_load(pool, held, key);
    if (!err)
        err = check_blocks(pool, held);
    pool->scrubbed_blocks += (int64_t)held->count;
    pool->scrubbed_key = key + 1;
    viola_unlock(pool->node, &lock);
    return err;
}

static void check_total(struct pool *pool)
{
    int64_t lost = -pool->scrubbed_blocks;

    for (uint32_t slot = 0; slot < VIOLA_MAX_MEMBERS; slot++)
        lost += (int64_t)(space_data_on(pool, slot) / BLOCK_BYTES);
    for (size_t i = 0; pool->moving_key && i < ROW_BLOCKS; i++)
        lost -= pool->move.from[i] != 0;
    if (lost)
        viola_log(pool->node, "%" PRId64 " more blocks are allocated than its maps hold", lost);
    pool->faults += lost != 0;
}

static int check_maps(struct pool *pool, struct viola_job *job, struct held_blocks *held)
{
    for (uint64_t rows = 1;; rows++) {
        uint64_t key = pool->scrubbed_key;
        int err = held_next_row(pool, &key);

        pool->scrubbed_key = key;
        if (err == -ENOENT) {
            check_total(pool);
            return 0;
        }
        if (err || (err = check_row(pool, held, key)))
            return err;
        if (rows % ROWS_PER_STEP == 0 &&
            !viola_job_progress(
                job, viola_min((uint64_t)pool->scrubbed_blocks * BLOCK_BYTES, pool->used),
                pool->used))
            return -ECANCELED;
    }
}

int scrub_run(struct viola_node *node, struct viola_job *job)
{
    struct pool *pool = viola_state(node);
    struct held_blocks held = {0};

    pool->faults = 0;
    int err = viola_scrub_metadata(node, job, &pool->faults);
    if (!err)
        err = check_maps(pool, job, &held);
    pool->faults += held.unlisted;
    pool->scrubbed_key = 0;
    pool->scrubbed_blocks = 0;
    held_free(&held);
    if (pool->faults) {
        viola_set_degraded(node, "the scrub has found %" PRIu64 " faults in its maps",
                           pool->faults);
        viola_set_advice(node, "space may be lost, or be shown by two volumes",
                         "copy its volumes to a new pool; 'violactl help replicate' shows how");
    }
    if (err || pool->faults)
        return err ? err : -EUCLEAN;
    viola_set_healthy(node);
    viola_log(node, "the scrub has ended; its maps and its allocator agree");
    return viola_is_read_only(node) ? 0 : viola_sync(node);
}
