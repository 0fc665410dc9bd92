/*
 * checkpoint.c: freeze the changed pages, write them, sync the journal, write the root.
 *
 * Commits go on meanwhile. One that needs a frozen page writes it first.
 */
#include "store/btree/cache.h"

/* Recovery reads and writes about this many pages at most, which bounds its time. */
#define PAGES_WHEN_DUE 4096
#define PAGES_WHEN_OVERDUE 6144

#define ROOTS_PER_LEAP 3

bool checkpoint_is_due(const struct store *store)
{
    return store->touched_pages >= PAGES_WHEN_DUE || journal_needs_checkpoint(store) ||
           records_are_half_full(store);
}

bool checkpoint_is_overdue(const struct store *store)
{
    return store->touched_pages >= PAGES_WHEN_OVERDUE;
}

static int prepare_free_list(struct store *store)
{
    for (int err = 0;;) {
        size_t pages = places_list_pages(store);

        if (store->ready.count < pages)
            err = places_prepare(store, pages);
        else if (!cache_has_frames(pages))
            err = cache_make_room(store);
        else
            return 0;
        if (err)
            return err;
    }
}

static int freeze(struct store *store)
{
    mutex_lock(&store->committing);
    int err = prepare_free_list(store);
    if (!err) {
        places_freeze(store);
        cache_freeze(store);
        store->next = store->root;
        store->next.table_lsn = store->next.record_lsn = store->journal.head;
        store->next.payload_start = store->payload_head;
        store->next_first_block = journal_head_block(store);
        store->recorded_writes = 0;
        records_hold_back(store);
        store->is_frozen = true;
    }
    mutex_unlock(&store->committing);
    return err;
}

static int complete(struct store *store)
{
    int err = cache_write_frozen(store);

    if (!err)
        err = viola_sync(store->node);
    if (!err)
        err = root_save(store, &store->next);
    if (err)
        return err;
    store->journal.first_block = store->next_first_block;
    places_thaw(store);
    store->is_frozen = false;
    store->checkpoints++;
    wake_all(&store->changed);
    return 0;
}

int checkpoint(struct store *store)
{
    mutex_lock(&store->checkpointing);
    int err = store->is_frozen ? complete(store) : 0;
    if (!err)
        err = freeze(store);
    if (!err)
        err = complete(store);
    mutex_unlock(&store->checkpointing);
    return err;
}

int checkpoint_leap(struct store *store)
{
    int err = checkpoint(store);

    mutex_lock(&store->checkpointing);
    for (unsigned i = 1; !err && store->compares_members && i < ROOTS_PER_LEAP; i++)
        err = store->is_frozen ? complete(store) : root_save(store, &store->next);
    mutex_unlock(&store->checkpointing);
    return err;
}

int checkpoint_for_room(struct store *store)
{
    uint64_t seen = store->checkpoints;
    int err = 0;

    mutex_lock(&store->checkpointing);
    if (store->checkpoints == seen && !store->is_frozen)
        err = freeze(store);
    if (store->checkpoints == seen && !err)
        err = complete(store);
    mutex_unlock(&store->checkpointing);
    return err;
}
