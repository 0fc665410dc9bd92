/* scan.c: finding the changes to send, a chunk at a time, with no lock held between chunks. */
#include "../map/map.h"
#include "transfer.h"

static bool has_bit(const uint64_t *bits, uint64_t block)
{
    return bits[block % CHUNK_BLOCKS / 64] >> block % 64 & 1;
}

static bool note_block(void *context, uint64_t block, uint64_t entry)
{
    struct scan *scan = context;

    scan->changed[block % CHUNK_BLOCKS / 64] |= viola_bit(block % 64);
    scan->holes[block % CHUNK_BLOCKS / 64] |= entry ? 0 : viola_bit(block % 64);
    return true;
}

/* Loads the next chunk with records. Past its end, the base counts as holes whatever it maps. */
static int load_chunk(struct scan *scan, uint64_t end)
{
    uint64_t base_end = scan->base ? scan->base->saved.size / BLOCK_BYTES : 0;
    struct version *base = scan->block < base_end ? scan->base : NULL;

    scan->loaded_end = base ? viola_min(end, base_end) : end;
    memset(scan->changed, 0, sizeof(scan->changed));
    memset(scan->holes, 0, sizeof(scan->holes));
    return index_compare_chunk(scan->pool, scan->version, base, &scan->block, &scan->loaded_end,
                               note_block, scan);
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
