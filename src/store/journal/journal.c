/*
 * journal.c: group commit, from the tail to a ring of blocks on disk.
 *
 * Invariants:
 *  - One batch is written at a time, and starts a new block. So only the last batch can be torn,
 *    and no block with durable entries is ever written twice.
 *  - An entry is admitted only if the ring has room for it, so a sync never needs a checkpoint.
 */

#include "store/journal/transaction.h"

/* For the commits that come while a checkpoint is written. */
#define HEADROOM_BLOCKS 256

static uint64_t blocks_needed(const struct store *store, size_t more)
{
    const struct journal *journal = &store->journal;

    return journal->sealed_block - journal->first_block +
           divide_up(journal->head + more - journal->sealed, JOURNAL_ROOM);
}

bool journal_has_room(const struct store *store, size_t size)
{
    return blocks_needed(store, size) <= store->label.geometry.journal_blocks &&
           store->journal.head + size - store->journal.durable <= store->tail.header->ring_bytes;
}

bool journal_needs_checkpoint(const struct store *store)
{
    uint64_t blocks = store->label.geometry.journal_blocks;

    return blocks_needed(store, 0) > blocks - min_u64(blocks / 2, HEADROOM_BLOCKS);
}

bool journal_needs_sync(const struct store *store)
{
    return store->journal.head - store->journal.durable > store->tail.header->ring_bytes / 2;
}

uint64_t journal_head_block(const struct store *store)
{
    const struct journal *journal = &store->journal;

    return journal->sealed_block + (journal->head - journal->sealed) / JOURNAL_ROOM;
}

static void fill_block(const struct store *store, struct journal_block *block, uint64_t number)
{
    const struct journal *journal = &store->journal;
    uint64_t lsn = journal->durable + (number - journal->durable_block) * JOURNAL_ROOM;

    memset(block, 0, sizeof(*block));
    block->lsn = lsn;
    block->batch_lsn = journal->durable;
    block->index = (uint32_t)(number % store->label.geometry.journal_blocks);
    block->length = (uint32_t)min_u64(journal->sealed - lsn, JOURNAL_ROOM);
    tail_copy(store, lsn, block->bytes, block->length);
    seal_block(block, sizeof(*block), JOURNAL_MAGIC, store->label.seal.owner);
}

static int write_blocks(struct store *store)
{
    const struct journal *journal = &store->journal;
    uint64_t ring = store->label.geometry.journal_blocks;
    int err = 0;

    for (uint64_t number = journal->durable_block, count; !err && number < journal->sealed_block;
         number += count) {
        count = min_u64(min_u64(journal->sealed_block - number, ring - number % ring),
                        STAGING_BYTES / BLOCK_BYTES);

        struct journal_block *blocks = buffer_get(&store->staging, count * BLOCK_BYTES);
        struct place place = layout_journal_place(store, number % ring);
        for (uint64_t i = 0; i < count; i++)
            fill_block(store, &blocks[i], number + i);
        err = copies_write(store, &place, blocks, count * BLOCK_BYTES);
        viola_buffer_put(blocks);
    }
    return err;
}

static int flush_everything(struct store *store)
{
    uint64_t number = ++store->journal.flushes_begun;
    int err = members_flush(store, FLUSH_ALL);

    if (!err)
        store->journal.flushes_ended = max_u64(store->journal.flushes_ended, number);
    return err;
}

/* A batch that fails stays sealed, and is written again as it was. */
static int write_batch(struct store *store)
{
    struct journal *journal = &store->journal;

    if (journal->sealed == journal->durable) {
        journal->sealed_block += divide_up(journal->head - journal->sealed, JOURNAL_ROOM);
        journal->sealed = journal->head;
        journal->sealed_needs_barrier = journal->needs_barrier;
        journal->needs_barrier = false;
    }

    bool needs_flush = journal->sealed_needs_barrier && !members_order_writes(store);
    int err = needs_flush ? members_flush(store, FLUSH_DATA) : 0;
    if (!err)
        err = write_blocks(store);
    /* With a `metadata` node, an unordered entry costs only that node's flush. */
    if (!err)
        err = store_is_external(store) ? members_flush(store, FLUSH_METADATA)
                                       : flush_everything(store);
    if (err)
        return err;
    journal->durable = journal->sealed;
    journal->durable_block = journal->sealed_block;
    __atomic_store_n(&store->tail.header->durable, journal->durable, __ATOMIC_RELEASE);
    return 0;
}

int journal_sync(struct store *store, uint64_t lsn)
{
    struct journal *journal = &store->journal;
    int err = 0;

    while (!err && journal->durable < lsn) {
        if (journal->is_syncing) {
            wait_on(&journal->synced);
            continue;
        }
        journal->is_syncing = true;
        err = write_batch(store);
        store->tail.header->has_failed_flush |= err != 0;
        journal->is_syncing = false;
        wake_all(&journal->synced);
    }
    return err;
}

int viola_sync(struct viola_node *node)
{
    struct store *store = store_of(node);
    uint64_t begun = store->journal.flushes_begun;

    flush_count_later(store);

    int err = journal_sync(store, store->journal.head);
    return err || store->journal.flushes_ended > begun ? err : flush_everything(store);
}
