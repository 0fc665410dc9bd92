/* scan.c: the changes to send, a chunk at a time, with no lock held in between. */
#include "../map/map.h"
#include "route.h"

static bool has_bit(const uint64_t *bits, uint64_t block)
{
    return bits[block % CHUNK_BLOCKS / 64] >> block % 64 & 1;
}

static int load_row(struct scan *scan, const struct version *base, uint64_t row)
{
    struct record now, before;
    int err = map_load(scan->pool, scan->version, row, &now);

    if (!err)
        err = map_load(scan->pool, base, row, &before);
    for (uint64_t i = 0; !err && i < ROW_BLOCKS; i++) {
        uint64_t at = (row * ROW_BLOCKS + i) % CHUNK_BLOCKS;
        uint64_t differs = entry_address(now.entries[i]) != entry_address(before.entries[i]);

        scan->changed[at / 64] |= differs << at % 64;
        scan->holes[at / 64] |= (uint64_t)!now.entries[i] << at % 64;
    }
    return err;
}

/* Moves on to the next chunk with records. What the base still maps past its end does not count. */
static int load_chunk(struct scan *scan, uint64_t end)
{
    uint64_t base_end = scan->base ? scan->base->saved.size / BLOCK_BYTES : 0;
    struct version *base = scan->block < base_end ? scan->base : NULL;
    struct chunk chunk = {NO_CHUNK};
    struct pool *pool = scan->pool;
    struct viola_lock lock;

    end = base ? viola_min(end, base_end) : end;
    lock_tree(pool, &lock, scan->version);
    int err = index_gather_between(pool, scan->version, base, scan->block / CHUNK_BLOCKS, &chunk);
    viola_unlock(pool->node, &lock);

    uint64_t start = chunk.number == NO_CHUNK ? end : viola_min(chunk.number * CHUNK_BLOCKS, end);
    scan->block = viola_max(scan->block, start);
    scan->loaded_end = viola_min(viola_round_up(scan->block + 1, CHUNK_BLOCKS), end);
    if (err || scan->block == end)
        return err;
    memset(scan->changed, 0, sizeof(scan->changed));
    memset(scan->holes, 0, sizeof(scan->holes));
    lock_blocks(pool, &lock, scan->version, scan->block, scan->loaded_end - scan->block,
                VIOLA_SHARED);
    for (uint64_t row = scan->block / ROW_BLOCKS; !err && row * ROW_BLOCKS < scan->loaded_end;
         row++)
        err = chunk_has(&chunk, row) ? load_row(scan, base, row) : 0;
    viola_unlock(pool->node, &lock);
    return err;
}

int scan_next(struct scan *scan, uint64_t most, struct span *span)
{
    uint64_t end = scan->version->saved.size / BLOCK_BYTES;

    for (;;) {
        while (scan->block < scan->loaded_end && !has_bit(scan->changed, scan->block))
            scan->block++;
        if (scan->block < scan->loaded_end || scan->block >= end)
            break;
        if (!scan->job)
            viola_sleep(0);
        else if (!viola_job_progress(scan->job, scan->block * BLOCK_BYTES, end * BLOCK_BYTES))
            return -ECANCELED;

        int err = load_chunk(scan, end);
        if (err)
            return err;
    }
    *span = (struct span){scan->block, 0, has_bit(scan->holes, scan->block)};
    while (scan->block < scan->loaded_end && has_bit(scan->changed, scan->block) &&
           has_bit(scan->holes, scan->block) == span->is_hole &&
           (span->is_hole || span->count < most)) {
        scan->block++;
        span->count++;
    }
    return 0;
}
