/*
 * checkpoint.c: freeze the changed pages, write them, sync the journal, and write the root.
 *
 * Commits go on meanwhile. A commit that needs to change a frozen page writes that page first.
 */
#include "store/btree/cache.h"

/* Recovery reads and writes about this many pages at most, which bounds its time. */
#define PAGES_WHEN_DUE 4096
#define PAGES_WHEN_OVERDUE 6144

#define ROOTS_PER_ADVANCE 3

bool checkpoint_is_due(const struct store *store)
{
    return store->pages.touched >= PAGES_WHEN_DUE || journal_needs_checkpoint(store) ||
           records_are_half_full(store);
}

bool checkpoint_is_overdue(const struct store *store)
{
    return store->pages.touched >= PAGES_WHEN_OVERDUE;
}

static int prepare_free_list(struct store *store)
{
    for (int err = 0;;) {
        size_t pages = places_list_pages(store);

        if (store->places.ready.count < pages)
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
    mutex_lock(&store->journal.committing);
    int err = prepare_free_list(store);
    if (!err) {
        places_freeze(store);
        cache_freeze(store);
        store->checkpoint.root = store->root;
        store->checkpoint.root.table_lsn = store->checkpoint.root.record_lsn = store->journal.head;
        store->checkpoint.root.payload_start = store->records.head;
        store->checkpoint.first_block = journal_head_block(store);
        store->records.write_count = 0;
        records_hold_back(store);
        store->checkpoint.is_frozen = true;
    }
    mutex_unlock(&store->journal.committing);
    return err;
}

static int complete(struct store *store)
{
    int err = cache_write_frozen(store);

    if (!err)
        err = viola_sync(store->node);
    if (!err)
        err = root_save(store, &store->checkpoint.root);
    if (err)
        return err;
    store->journal.first_block = store->checkpoint.first_block;
    places_thaw(store);
    store->checkpoint.is_frozen = false;
    store->checkpoint.count++;
    wake_all(&store->changed);
    return 0;
}

int checkpoint(struct store *store)
{
    mutex_lock(&store->checkpoint.lock);
    int err = store->checkpoint.is_frozen ? complete(store) : 0;
    if (!err)
        err = freeze(store);
    if (!err)
        err = complete(store);
    mutex_unlock(&store->checkpoint.lock);
    return err;
}

int checkpoint_and_advance(struct store *store)
{
    int err = checkpoint(store);

    mutex_lock(&store->checkpoint.lock);
    for (unsigned i = 1; !err && store->freshness.is_checked && i < ROOTS_PER_ADVANCE; i++)
        err = store->checkpoint.is_frozen ? complete(store)
                                          : root_save(store, &store->checkpoint.root);
    mutex_unlock(&store->checkpoint.lock);
    return err;
}

int checkpoint_for_room(struct store *store)
{
    uint64_t seen = store->checkpoint.count;
    int err = 0;

    mutex_lock(&store->checkpoint.lock);
    if (store->checkpoint.count == seen && !store->checkpoint.is_frozen)
        err = freeze(store);
    if (store->checkpoint.count == seen && !err)
        err = complete(store);
    mutex_unlock(&store->checkpoint.lock);
    return err;
}
