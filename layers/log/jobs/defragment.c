/*
 * defragment.c: copying scattered parts of logical disks into cold stripes, in order.
 *
 * A step reads its blocks before it begins a migration, so the cleaner never waits for scattered
 * reads. The map takes a copy only if the block has not been overwritten meanwhile.
 */
#include "../core/cleaner.h"
#include "../disks/disks.h"
#include "jobs.h"

#define SPAN VIOLA_DEFRAGMENT_BLOCKS
#define MOST_SPANS 4   /* in a step. Each step ends with a short stripe, which wastes some space. */
#define READ_BLOCKS 32 /* at once, which is all that a client's read has to queue behind */
#define GATHERING_TIME (20 * VIOLA_MILLISECOND)
#define CLEANER_CHECK (5 * VIOLA_MILLISECOND)

static uint16_t disk_of_block(uint64_t block)
{
    return (uint16_t)(block >> TAG_BITS);
}

static uint64_t tag_of_block(uint64_t block)
{
    return block % viola_bit(TAG_BITS);
}

/* Spans that have been read, and the block_number() at which each starts. */
struct batch {
    struct {
        char stored[SPAN][BLOCK_BYTES];
    } data[MOST_SPANS];
    struct pointer blocks[MOST_SPANS][SPAN];
    uint64_t births[MOST_SPANS][SPAN]; /* of the blocks' segments */
    uint64_t firsts[MOST_SPANS];
    size_t count;
    bool is_charged; /* against `memory`; if not, only one span may be used */
};

static struct batch *batch_create(void)
{
    struct batch *batch = viola_map_extra(sizeof(*batch));

    if (batch)
        batch->is_charged = viola_charge_memory(sizeof(*batch));
    return batch;
}

static void batch_destroy(struct batch *batch)
{
    if (batch->is_charged)
        viola_refund_memory(sizeof(*batch));
    viola_unmap_extra(batch);
}

/* Holds the blocks of a span that are in the map. Pending ones are left out. */
static int hold_span(struct log *log, uint64_t first, struct pointer *blocks)
{
    int err = 0;

    memset(blocks, 0, SPAN * sizeof(*blocks));
    for (uint64_t at = 0; !err && at < SPAN; at += ROW_BLOCKS) {
        struct view view;

        err = map_view(log, disk_of_block(first), tag_of_block(first) + at, &view);
        for (size_t i = 0; !err && i < ROW_BLOCKS; i++) {
            if (view.pending[i] || !view.blocks[i].address)
                continue;
            blocks[at + i] = view.blocks[i];
            log_hold(log, view.blocks[i].address);
        }
    }
    return err;
}

static void unhold_span(struct log *log, const struct pointer *blocks)
{
    for (size_t i = 0; i < SPAN; i++)
        if (blocks[i].address)
            log_unhold(log, blocks[i].address);
}

static bool is_scattered(const struct log *log, const struct pointer *blocks)
{
    uint64_t count = 0;
    int64_t gaps = 0;

    for (size_t i = 0; i < SPAN; i++) {
        count += blocks[i].address != 0;
        gaps += i && blocks[i - 1].address && blocks[i].address &&
                !log_are_adjacent(log, blocks[i - 1].address, blocks[i].address);
    }
    return viola_defragmenting_pays(count, gaps);
}

static int read_span(struct log *log, struct batch *batch, uint64_t first,
                     const struct pointer *blocks)
{
    int err = 0;

    for (size_t at = 0; !err && at < SPAN; at += READ_BLOCKS)
        err = log_read_stored(log, blocks + at, READ_BLOCKS, batch->data[batch->count].stored[at]);
    if (err)
        return err;
    memcpy(batch->blocks[batch->count], blocks, SPAN * sizeof(*blocks));
    for (size_t i = 0; i < SPAN; i++)
        batch->births[batch->count][i] =
            segment_at(log, address_position(blocks[i].address))->birth;
    batch->firsts[batch->count++] = first;
    return 0;
}

/* Adds the span to the batch if it is scattered. Most are not, so the batch is made on demand. */
static int gather(struct log *log, struct batch **batch, uint64_t first)
{
    struct pointer blocks[SPAN];
    int err = hold_span(log, first, blocks);

    if (!err && is_scattered(log, blocks)) {
        *batch = *batch ? *batch : batch_create();
        err = *batch ? read_span(log, *batch, first, blocks) : -ENOMEM;
    }
    unhold_span(log, blocks);
    return err;
}

/* The old copies are spread over many segments, so only the cleaner can win their space back. */
static int await_room(struct log *log, struct viola_job *job)
{
    const struct cleaner *cleaner = &log->cleaner;
    uint64_t failures = cleaner->failures.count;

    cleaner_wake(log);
    while (!space_spares_a_segment(log, free_or_emptied(&log->space))) {
        if (cleaner->failures.count != failures || !(cleaner->is_running || cleaner->is_wanted))
            return -ENOSPC;
        if (!viola_job_sleep(job, CLEANER_CHECK))
            return -ECANCELED;
    }
    return 0;
}

/* Copies the batch's blocks from `next` on, and advances `next`. */
static int copy_some(struct log *log, const struct batch *batch, size_t *next)
{
    struct migration migration;
    uint64_t bytes = 0;
    int err = 0;

    migration_begin(log, &migration, false);
    for (; *next < batch->count * SPAN; ++*next) {
        size_t span = *next / SPAN, i = *next % SPAN;
        const struct pointer *block = &batch->blocks[span][i];
        uint64_t number = batch->firsts[span] + i;

        if (!block->address)
            continue;
        err = migration_add(&migration, disk_of_block(number), tag_of_block(number),
                            (struct origin){block->address, batch->births[span][i]}, block->crc,
                            batch->data[span].stored[i], i % ROW_BLOCKS && block[-1].address);
        if (err)
            break;
        bytes += BLOCK_BYTES;
    }
    err = migration_end(&migration, err);
    log->defragmented += !err || err == -EAGAIN ? bytes : 0;
    return err;
}

static int copy_batch(struct log *log, struct viola_job *job, const struct batch *batch)
{
    size_t next = 0;
    int err;

    while ((err = copy_some(log, batch, &next)) == -EAGAIN)
        if ((err = await_room(log, job)))
            break;
    return err;
}

static int step(struct viola_node *node, struct viola_job *job, uint64_t *block, uint64_t end)
{
    struct log *log = viola_state(node);
    uint64_t deadline = viola_now() + GATHERING_TIME;
    struct batch *batch = NULL;
    int err;

    do {
        err = gather(log, &batch, *block);
        *block += SPAN;
    } while (!err && batch && batch->is_charged && batch->count < MOST_SPANS && *block < end &&
             viola_now() < deadline);
    if (!batch)
        return err;

    int failure = batch->count ? copy_batch(log, job, batch) : 0;
    batch_destroy(batch);
    return failure ? failure : err ? err : 1;
}

static int seek(struct viola_node *node, uint64_t *block)
{
    uint64_t key = row_key(disk_of_block(*block), tag_of_block(*block));
    struct pointer row[ROW_BLOCKS];
    int err = viola_seek(node, TABLE_MAP, &key, NULL, row);

    if (!err)
        *block = block_number((uint16_t)(key >> ROW_BITS), key % viola_bit(ROW_BITS) * ROW_BLOCKS);
    return err;
}

/* Blocks are noted when they enter the map. */
static int replay_pending(struct viola_node *node)
{
    return log_replay_all(viola_state(node));
}

void defragment_configure(struct log *log)
{
    static const struct viola_defragmenter defragmenter = {seek, step, replay_pending};

    viola_set_defragmenter(log->node, &defragmenter, log->defragment);
}
