/*
 * recovery.c: replaying the journal and the tail onto the last durable root.
 *
 * Nothing that the old root or the journal needs is overwritten until the next root is durable, so
 * a crash during recovery changes nothing.
 */
#include <stdlib.h>

#include "graph/fault/loss.h"
#include "store/journal/scan.h"

#define PREFETCH_FIBERS 64
#define PREFETCH_OPERATIONS 256

struct recovery {
    struct store *store;
    struct stream stream;
    /* The recorded writes, in order. */
    struct redo {
        const struct recorded_write *write;
        uint64_t lsn;
        bool is_intact, is_dropped;
    } * redos;
    size_t redo_count;
    uint64_t *torn; /* the LSNs of entries that do not count */
    size_t torn_count;
    char *payload;
};

#define for_each_entry(lsn, stream)                                                                \
    for (uint64_t(lsn) = (stream)->start; (lsn) < (stream)->end;                                   \
         (lsn) += stream_entry((stream), (lsn))->size)

static bool is_for_member(const struct store *store, const struct operation *operation)
{
    const struct recorded_write *write = (const struct recorded_write *)operation->words;

    return operation->code == OPERATION_WRITE && write->slot < METADATA_SLOT &&
           member_is_in(store, write->slot);
}

/* Returns VIOLA_CORRUPT if the payload is not there as it was written. */
static int read_payload(const struct recovery *recovery, const struct recorded_write *write)
{
    const struct store *store = recovery->store;

    if (write->length > VIOLA_MAX_RECORDED || !store->label.geometry.payload_bytes ||
        write->position < store->saved.payload_start)
        return VIOLA_CORRUPT;

    int err = copy_read(record_payload(store, write), recovery->payload, write->length);
    return err || checksum_of(recovery->payload, write->length) == write->checksum ? err
                                                                                   : VIOLA_CORRUPT;
}

static void drop_if_unneeded(struct store *store, size_t slot, const char *cause)
{
    if (store_is_redundant(store) && member_is_in(store, slot) &&
        members_suffice_without(store, slot))
        member_drop(store, slot, PROBLEM_FAILING, cause);
}

static int check_records(struct recovery *recovery)
{
    for_each_entry (lsn, &recovery->stream) {
        const struct entry_header *entry = stream_entry(&recovery->stream, lsn);
        /* An entry that is only in the tail is not repeated, since a power cut could tear its
         * writes and leave no record. Those writes cannot have begun, unless the journal has failed
         * and the layer has carried on without it. */
        bool is_only_in_tail = lsn + entry->size > recovery->stream.written &&
                               (store_is_redundant(recovery->store) ||
                                !recovery->store->tail.header->has_failed_flush);
        bool is_whole = true;

        for_each_operation (operation, entry) {
            const struct recorded_write *write = (const struct recorded_write *)operation->words;
            int err = is_for_member(recovery->store, operation) ? read_payload(recovery, write) : 1;

            if (err < 0 && err != VIOLA_CORRUPT && !store_is_external(recovery->store))
                drop_if_unneeded(recovery->store, write->slot, "its journal cannot be read");
            /* Reading the payload may have dropped the member. */
            err = is_for_member(recovery->store, operation) ? err : 1;
            if (err < 0 && err != VIOLA_CORRUPT)
                return err;
            if (err <= 0)
                *APPEND(recovery->redos, recovery->redo_count) = (struct redo){write, lsn, !err};
            is_whole &= err > 0 || (!err && !is_only_in_tail);
        }
        /* The entry was never durable, so its writes were never begun. */
        if (!is_whole && lsn >= recovery->stream.durable)
            *APPEND(recovery->torn, recovery->torn_count) = lsn;
    }
    return 0;
}

static bool is_torn(const struct recovery *recovery, uint64_t lsn)
{
    for (size_t i = 0; i < recovery->torn_count; i++)
        if (recovery->torn[i] == lsn)
            return true;
    return false;
}

/* If a payload is lost, its write most likely landed. Repeating older writes must not undo it. */
static void drop_superseded(const struct recovery *recovery, const struct redo *lost)
{
    struct span span = span_of(lost->write->offset, lost->write->length);

    for (struct redo *redo = recovery->redos; redo < lost; redo++)
        redo->is_dropped |= redo->write->slot == lost->write->slot &&
                            spans_overlap(span, span_of(redo->write->offset, redo->write->length));
}

/* The last batch may have reached only one holder, and that holder may fail at the next crash. */
static int spread_last_batch(const struct recovery *recovery)
{
    struct store *store = recovery->store;
    int err = 0;

    for (size_t i = 0; !err && recovery->redo_count && i < recovery->stream.unsure_count; i++) {
        const struct journal_block *block = &recovery->stream.unsure[i];
        struct place place = layout_journal_place(store, block->index);

        err = copies_write(store, &place, memcpy(recovery->payload, block, sizeof(*block)),
                           sizeof(*block));
    }
    return err;
}

static int repeat_writes(const struct recovery *recovery)
{
    struct redo *end = recovery->redos + recovery->redo_count;
    int err = 0;

    for (struct redo *redo = recovery->redos; redo < end; redo++) {
        redo->is_dropped = !redo->is_intact || is_torn(recovery, redo->lsn);
        if (!redo->is_intact && !is_torn(recovery, redo->lsn))
            drop_superseded(recovery, redo);
    }
    for (const struct redo *redo = recovery->redos; !err && redo < end; redo++) {
        const struct recorded_write *write = redo->write;

        if (redo->is_dropped || !member_is_in(recovery->store, write->slot))
            continue;
        err = recovery->store->is_read_only ? -EROFS : read_payload(recovery, write);
        if (!err)
            err = viola_write(recovery->store->members[write->slot].edge, recovery->payload,
                              write->length, write->offset, 0);
        if (err == -ENOSPC)
            drop_if_unneeded(recovery->store, write->slot, "it has no space to finish a write");
        err = member_is_in(recovery->store, write->slot) ? err : 0;
    }
    return err;
}

/* An earlier recovery may have repeated only some of the writes on a member that is out now. */
static int note_unrepeated(const struct recovery *recovery)
{
    int err = 0;

    for_each_entry (lsn, &recovery->stream) {
        for_each_operation (operation, stream_entry(&recovery->stream, lsn)) {
            const struct recorded_write *write = (const struct recorded_write *)operation->words;

            if (!err && operation->code == OPERATION_WRITE &&
                !is_for_member(recovery->store, operation))
                err = stale_note_missed(recovery->store, span_of(write->offset, write->length));
        }
    }
    return err;
}

/* The dead process had dropped these members, but may not have saved the member table. */
static int drop_again(struct store *store)
{
    for (size_t slot = 0; slot < store->member_count; slot++) {
        if (!(store->tail.header->dropped & viola_bit(slot)) || !member_is_in(store, slot))
            continue;
        if (members_suffice_without(store, slot))
            member_take_out(store, slot);
        else if (!viola_is_accepted(store->node))
            return viola_fail(store->node, -VIOLA_UNDECIDED,
                              "'%s' is stale; bring back the others, or 'violactl accept %s' "
                              "serves from it",
                              member_name(store, slot), store->node->name);
    }
    return 0;
}

struct batch {
    struct store *store;
    const struct operation *operations[PREFETCH_OPERATIONS];
    size_t count, prefetched;
};

static int prefetch(void *context, size_t unused)
{
    struct batch *batch = context;

    while (batch->prefetched < batch->count) {
        const struct operation *operation = batch->operations[batch->prefetched++];
        struct path path;

        if (operation_has_key(operation))
            tree_find(batch->store, operation->table, operation->words, &path);
    }
    return 0;
}

static int replay_batch(struct batch *batch)
{
    int err = viola_parallel(PREFETCH_FIBERS, prefetch, batch);

    for (size_t i = 0; !err && i < batch->count; i++)
        err = operation_replay(batch->store, batch->operations[i]);
    batch->count = batch->prefetched = 0;
    return err;
}

static int replay_tables(const struct recovery *recovery)
{
    struct batch batch = {recovery->store};

    for_each_entry (lsn, &recovery->stream) {
        if (lsn < recovery->store->saved.table_lsn || is_torn(recovery, lsn))
            continue;
        for_each_operation (operation, stream_entry(&recovery->stream, lsn)) {
            batch.operations[batch.count++] = operation;

            int err = batch.count == PREFETCH_OPERATIONS ? replay_batch(&batch) : 0;
            if (err)
                return err;
        }
    }
    return replay_batch(&batch);
}

static int replay(struct recovery *recovery, bool has_tail)
{
    struct store *store = recovery->store;
    int err = check_records(recovery);

    /* What a dead process left in a disk's cache must be durable before anything builds on it. */
    if (!err && !store->is_read_only)
        err = root_repair(store);
    if (!err && !store->is_read_only)
        err = spread_last_batch(recovery);
    if (!err)
        err = members_flush(store, FLUSH_ALL);
    if (!err && !store->is_read_only)
        err = areas_wipe_torn(store);
    if (!err)
        err = repeat_writes(recovery);
    if (!err && store_is_redundant(store))
        err = members_flush(store, FLUSH_DATA);
    if (!err)
        err = loans_load(store);
    if (!err)
        err = replay_tables(recovery);
    if (!err)
        err = note_unrepeated(recovery);
    if (!err)
        err = intents_recover(store, has_tail);
    if (err == -EROFS || (err == -ENOMEM && store->is_read_only))
        return viola_fail(store->node, EROFS, "after a crash it must be opened writable once");
    return err ? viola_fail(store->node, -err, "cannot recover its metadata: %s", strerror(-err))
               : 0;
}

int store_recover(struct store *store)
{
    struct recovery recovery = {.store = store};
    bool has_tail;
    int err = tail_find(store, &has_tail);

    /* The unflushed writes have gone with the tail, and the tails above may still point to them. */
    if (!err && !has_tail && !store->saved.is_clean && !store->is_read_only)
        err = node_void_tails_above(store->node, &store->node->reason);
    if (!err && has_tail)
        err = drop_again(store);
    if (!err && has_tail)
        err = flush_count_check(store, store->tail.header->flushes_completed);
    if (!err && has_tail)
        err = recent_check_last_writes(store);
    store->root = store->saved;
    store->places.list = store->saved.free_list;
    store->places.list_count = store->saved.free_count;
    /* Skip the stamps that the dead process may have given out. */
    store->root.next_stamp += (UINT64_C(1) << 32) + viola_random() % UINT32_MAX;
    store->pages.epoch_stamp = store->root.next_stamp;
    layout_set_windows(store);
    if (!err)
        err = journal_scan(store, has_tail, &recovery.stream);
    if (!err) {
        recovery.payload = aligned_alloc(PAGE_BYTES, VIOLA_MAX_RECORDED);
        err = recovery.payload ? replay(&recovery, has_tail) : -ENOMEM;
    }
    /* A member whose flush has failed may have dropped what the dead process left in its cache. */
    if (err && has_tail && node_has_lost_writes(store->node))
        node_lose_unflushed(store->node);

    /* Skip the LSNs in the journal, and any that a torn batch would have added. */
    uint64_t journal_bytes = store->label.geometry.journal_blocks * BLOCK_BYTES;
    store->journal.head = max_u64(recovery.stream.end, recovery.stream.durable) + 2 * journal_bytes;
    store->journal.sealed = store->journal.durable = store->journal.head;
    free(recovery.payload);
    free(recovery.redos);
    free(recovery.torn);
    free(recovery.stream.bytes);
    free(recovery.stream.unsure);
    return err;
}
