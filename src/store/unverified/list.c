/*
 * list.c: a node's unverified blocks, as the bitmap of UNVERIFIED_SLOT in TABLE_STALE. A store that
 * is read-only or full lists one range in memory instead.
 */
#include "store/journal/transaction.h"

/* The node's last block may be short. */
static struct span blocks_covered(const struct viola_node *node, uint64_t offset, uint64_t length)
{
    uint64_t end = offset + length;

    return (struct span){divide_up(offset, BLOCK_BYTES),
                         end >= node->size ? divide_up(end, BLOCK_BYTES) : end / BLOCK_BYTES};
}

/* The run lies within one row, and all of its blocks change. */
static int change_run(struct store *store, struct span run, bool is_listed)
{
    struct unverified *summary = &store->node->unverified;
    uint64_t before = summary->blocks, count = run.end - run.start;
    struct transaction transaction;

    transaction_begin(&transaction, store);
    bitmap_change(&transaction, TABLE_STALE, UNVERIFIED_SLOT, run, is_listed);

    /* A block is unlisted only once the write that has replaced it is durable. */
    int err = transaction_commit(&transaction, is_listed ? VIOLA_UNORDERED : 0);
    if (err)
        return err;
    summary->blocks = is_listed ? before + count : subtract_or_zero(before, count);
    if (!before || !summary->blocks)
        graph_health_changed(store->node->graph);
    return 0;
}

static int list_blocks(struct store *store, struct span blocks)
{
    int err = 0;

    while (!err && blocks.start < blocks.end) {
        uint64_t row_end = align_up(blocks.start + 1, BITMAP_ROW_BITS);
        struct span gap = {blocks.start, min_u64(row_end, blocks.end)}, listed;

        err = bitmap_find_run(store, TABLE_STALE, UNVERIFIED_SLOT, gap, &listed);
        blocks.start = err ? gap.end : listed.end;
        gap.end = err ? gap.end : listed.start;
        if (!err || err == -ENOENT)
            err = gap.start < gap.end ? change_run(store, gap, true) : 0;
    }
    return err;
}

static int unlist_blocks(struct store *store, struct span blocks)
{
    struct span run;
    int err;

    while (!(err = bitmap_find_run(store, TABLE_STALE, UNVERIFIED_SLOT, blocks, &run)) &&
           !(err = change_run(store, run, false)))
        blocks.start = run.end;
    return err == -ENOENT ? 0 : err;
}

static void list_in_memory(struct viola_node *node, struct span blocks)
{
    struct span *around = &node->unverified.around;
    uint64_t before = around->end - around->start;

    around->start = before ? min_u64(around->start, blocks.start) : blocks.start;
    around->end = max_u64(around->end, blocks.end);
    node->unverified.blocks += around->end - around->start - before;
    graph_health_changed(node->graph);
}

static void unlist_in_memory(struct viola_node *node, struct span blocks)
{
    struct span *around = &node->unverified.around;

    if (!around->end || blocks.start > around->start || blocks.end < around->end)
        return;
    node->unverified.blocks -= around->end - around->start;
    *around = (struct span){0};
    graph_health_changed(node->graph);
}

int viola_set_unverified(struct viola_node *node, uint64_t offset, uint64_t length,
                         bool is_unverified)
{
    struct store *store = store_of(node);

    if (store->is_read_only && is_unverified)
        list_in_memory(node, blocks_touched(offset, length));
    if (store->is_read_only || (!is_unverified && !viola_is_unverified(node, offset, length)))
        return 0;
    mutex_lock(&node->unverified.changing);
    int err = is_unverified ? list_blocks(store, blocks_touched(offset, length))
                            : unlist_blocks(store, blocks_covered(node, offset, length));
    mutex_unlock(&node->unverified.changing);
    if (is_unverified && err == -ENOSPC)
        list_in_memory(node, blocks_touched(offset, length));
    if (!is_unverified)
        unlist_in_memory(node, blocks_covered(node, offset, length));
    return err;
}

static int find_listed(struct viola_node *node, struct span blocks, struct span *run)
{
    struct span around = node->unverified.around;
    int err = node->unverified.blocks
                  ? bitmap_find_run(store_of(node), TABLE_STALE, UNVERIFIED_SLOT, blocks, run)
                  : -ENOENT;

    if (!spans_overlap(around, blocks) || (err ? err != -ENOENT : run->start < around.start))
        return err;
    *run = (struct span){max_u64(around.start, blocks.start), min_u64(around.end, blocks.end)};
    return 0;
}

int viola_is_unverified(struct viola_node *node, uint64_t offset, uint64_t length)
{
    int err = find_listed(node, blocks_touched(offset, length), &(struct span){0});

    return err == -ENOENT ? 0 : err ? err : 1;
}

int viola_print_unverified(struct viola_node *node, struct viola_job *job, const void *arguments)
{
    struct span blocks = blocks_touched(0, node->size), run;
    int err;

    blocks.start = ((const struct viola_range_row *)arguments)->offset / BLOCK_BYTES;
    for (; !(err = find_listed(node, blocks, &run)); blocks.start = run.end) {
        struct viola_range_row row = {run.start * BLOCK_BYTES, (run.end - run.start) * BLOCK_BYTES};

        if (!viola_job_print(job, &row)) {
            viola_job_continue(job, "offset", row.offset);
            return 0;
        }
    }
    return err == -ENOENT ? 0 : err;
}

/* A damaged page of the list must not keep the node from opening. */
int store_count_unverified(struct store *store)
{
    struct unverified *summary = &store->node->unverified;
    uint8_t row[BITMAP_ROW_BYTES];

    *summary = (struct unverified){0};
    for (uint64_t key = bitmap_key(UNVERIFIED_SLOT, 0); key < UINT64_MAX;) {
        int err = table_seek(store, TABLE_STALE, &key, NULL, row);

        if (err && err != VIOLA_CORRUPT)
            return err == -ENOENT ? 0 : err;
        for (size_t i = 0; !err && i < sizeof(row); i++)
            summary->blocks += viola_count_bits(row[i]);
        key += !err && key < UINT64_MAX;
    }
    return 0;
}
