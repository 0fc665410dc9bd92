/*
 * commit.c: a commit first does all that can wait or fail, and then its changes in one step.
 *
 * Invariants:
 *  - Only the fiber that holds `committing` changes pages or takes places, so the pages that it has
 *    pinned remain the path to its keys.
 *  - A commit leaves enough places for recovery and a checkpoint. A commit that inserts also leaves
 *    enough for later commits to delete.
 */

#include "store/journal/transaction.h"

#define RECOVERY_RESERVE 32
#define DELETION_RESERVE 16
#define REMAPPING_RESERVE 64 /* a deletion then also changes scattered rows of TABLE_SPACE */
#define NEEDS_CHECKPOINT 1

struct preparation {
    struct page *pinned[VIOLA_MAX_CHANGES * 6];
    size_t pin_count;
    size_t moved_pages, new_pages;
    bool inserts;
};

static int pin(const struct store *store, struct preparation *preparation, struct page *page)
{
    if (page->pins)
        return 0;
    if (preparation->pin_count == COUNT_OF(preparation->pinned))
        return -E2BIG;
    cache_pin(page);
    preparation->pinned[preparation->pin_count++] = page;
    preparation->moved_pages += page->self.stamp < store->pages.epoch_stamp;
    return 0;
}

static void unpin_all(const struct preparation *preparation)
{
    for (size_t i = 0; i < preparation->pin_count; i++)
        cache_unpin(preparation->pinned[i]);
}

/* The most pages that an insertion can add: one for each level that may be full, and a new top. */
static size_t splits_for(const struct path *path, size_t changes)
{
    size_t depth = path->depth;

    while (depth &&
           (path->pages[depth - 1]->header->count + changes) * entry_size(path->pages[depth - 1]) >
               PAGE_ROOM)
        depth--;
    return path->depth - depth + (depth ? 0 : 2);
}

static int pin_paths(const struct transaction *transaction, struct preparation *preparation)
{
    struct store *store = transaction->store;

    for_each_operation (operation, &transaction->entry) {
        struct path path;

        if (!operation_has_key(operation))
            continue;

        int err = tree_find(store, operation->table, operation->words, &path);
        for (size_t i = 0; !err && i < path.depth; i++)
            err = pin(store, preparation, path.pages[i]);
        if (err)
            return err;
        if (!path.is_found && operation_may_insert(store, operation)) {
            preparation->new_pages += splits_for(&path, transaction->changes);
            preparation->inserts |= operation->table < TABLE_INTENTS;
        }
    }
    return 0;
}

static struct page *first_busy(struct page *const *pages, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (!page_can_change(pages[i]))
            return pages[i];
    return NULL;
}

static int make_ready(struct store *store, const struct preparation *preparation)
{
    size_t for_deletions =
        store->schema.flags & VIOLA_ALLOCATES ? REMAPPING_RESERVE : DELETION_RESERVE;

    for (int err = 0;;) {
        size_t reserve = places_list_pages(store) + RECOVERY_RESERVE +
                         (preparation->inserts ? for_deletions : 0);
        size_t places = preparation->moved_pages + preparation->new_pages +
                        (store->is_recovering ? 0 : reserve);
        struct page *busy = first_busy(preparation->pinned, preparation->pin_count);

        if (busy)
            err = cache_write(busy);
        else if (store->places.ready.count < places)
            err = places_prepare(store, places);
        else if (!cache_has_frames(preparation->new_pages))
            err = cache_make_room(store);
        else
            return 0;
        /* A checkpoint frees the places of the pages that have been replaced. */
        if (err == -ENOSPC && !store->is_recovering &&
            (store->pages.touched || store->checkpoint.is_frozen))
            return NEEDS_CHECKPOINT;
        if (err)
            return err;
    }
}

static int try_commit(struct transaction *transaction, uint32_t flags)
{
    struct store *store = transaction->store;
    struct preparation preparation;

    if (!store->is_recovering &&
        (!journal_has_room(store, transaction->entry.size) || checkpoint_is_overdue(store)))
        return NEEDS_CHECKPOINT;
    preparation.pin_count = preparation.moved_pages = preparation.new_pages = 0;
    preparation.inserts = false;

    int err = pin_paths(transaction, &preparation);
    if (!err)
        err = make_ready(store, &preparation);
    if (!err && !store->is_recovering && !journal_has_room(store, transaction->entry.size))
        err = NEEDS_CHECKPOINT;
    /* A layer may draw wrong conclusions from a broken store's errors. Keep them out of the
     * tail. */
    if (!err && store->is_broken)
        err = -EIO;
    if (!err && transaction->mark)
        *transaction->mark = (struct journal_mark){store->journal.head, journal_head_block(store)};
    if (!err && !store->is_recovering && !(flags & COMMIT_UNJOURNALED))
        tail_append(store, &transaction->entry);
    if (!err)
        entry_apply(store, &transaction->entry);
    unpin_all(&preparation);
    return err;
}

/* Loads the pages before the lock is taken, so that commits wait for the disk in parallel. */
static int warm_up(const struct transaction *transaction)
{
    struct store *store = transaction->store;
    int err = cache_keep_share(store);

    for_each_operation (operation, &transaction->entry) {
        struct path path;

        if (err || !operation_has_key(operation))
            continue;
        err = tree_find(store, operation->table, operation->words, &path);

        struct page *busy = err ? NULL : first_busy(path.pages, path.depth);
        if (busy)
            err = cache_write(busy);
    }
    return err;
}

int transaction_commit(struct transaction *transaction, uint32_t flags)
{
    struct store *store = transaction->store;
    bool is_empty = transaction->entry.size == sizeof(transaction->entry);

    if (transaction->is_too_large)
        return -E2BIG;
    if (store->is_read_only && !store->is_recovering)
        return -EROFS;
    transaction->entry.flags = flags & VIOLA_UNORDERED;

    int err = is_empty ? 0 : allocator_replenish(store);
    for (bool is_done = is_empty; !err && !is_done;) {
        err = warm_up(transaction);
        if (err)
            break;
        mutex_lock(&store->journal.committing);
        err = try_commit(transaction, flags);
        mutex_unlock(&store->journal.committing);
        is_done = !err;
        if (err == NEEDS_CHECKPOINT)
            err = checkpoint_for_room(store);
    }
    if (err || store->is_recovering)
        return err;
    /* The node's next flush must not be skipped, though no client may have written. */
    store->node->io.last_write += !is_empty;
    if (checkpoint_is_due(store) || journal_needs_sync(store))
        wake_all(&store->work_arrived);
    return flags & VIOLA_DURABLE ? journal_sync(store, store->journal.head) : 0;
}

static int poison_if_damaged(struct store *store, unsigned table, const uint64_t *key)
{
    struct preparation preparation = {0};
    struct path path;
    int err = tree_find(store, table, key, &path);

    if (err != VIOLA_CORRUPT || path.missing.stamp == POISONED_STAMP)
        return err;
    err = 0;
    for (size_t i = 0; !err && i < path.depth; i++)
        err = pin(store, &preparation, path.pages[i]);
    if (!err)
        err = make_ready(store, &preparation);
    if (!err) {
        tree_touch(store, &path);
        tree_poison(store, &path);
    }
    unpin_all(&preparation);
    return err ? err : VIOLA_CORRUPT;
}

int page_give_up(struct store *store, unsigned table, const uint64_t *key)
{
    for (;;) {
        mutex_lock(&store->journal.committing);
        int result = poison_if_damaged(store, table, key);
        mutex_unlock(&store->journal.committing);
        if (result != NEEDS_CHECKPOINT || (result = checkpoint_for_room(store)))
            return result;
    }
}

int viola_give_up_row(struct viola_node *node, unsigned table, const uint64_t *key)
{
    struct store *store = store_of(node);
    int result = store->is_read_only ? -EROFS : page_give_up(store, layer_table(store, table), key);
    int err = result == VIOLA_CORRUPT ? checkpoint(store) : 0;

    return err ? err : result;
}

int operation_replay(struct store *store, const struct operation *operation)
{
    struct transaction transaction;

    transaction_begin(&transaction, store);
    memcpy(transaction.operations, operation, operation->size);
    transaction.entry.size += operation->size;
    transaction.changes = 1;

    int err = transaction_commit(&transaction, 0);
    if (err != VIOLA_CORRUPT || !operation_has_key(operation))
        return err;
    /* If the page became readable again, it would lack this operation. */
    err = page_give_up(store, operation->table, operation->words);
    return err == VIOLA_CORRUPT ? 0 : err ? err : -EIO;
}
