/* relocate.c: having the pages whose places are leaving written anew, and so to other places. */
#include "graph/plugin/job.h"
#include "store/journal/transaction.h"

#define LEAVES_PER_STEP 64

static bool has_leaving_page(const struct store *store, const struct path *path)
{
    for (size_t i = 0; i < path->depth; i++)
        if (place_is_leaving(store, &path->pages[i]->self.place))
            return true;
    return false;
}

/* A parent has the places of its leaves, so those that stay need not be read. */
static void skip_staying_leaves(const struct store *store, struct path *path)
{
    if (path->depth < 2)
        return;

    const struct page *parent = path->pages[path->depth - 2];
    for (size_t *index = &path->indexes[path->depth - 2]; *index + 1 < parent->header->count;
         ++*index) {
        const struct pointer *next = entry_value(parent, *index + 1);

        if (place_is_leaving(store, &next->place))
            return;
    }
}

/* Whether a member that is out may yet bring a good copy of a damaged page. */
static bool awaits_a_member(const struct store *store)
{
    return store->member_table.roles & ~roles_with(store, SLOT_IN, 0) &
           ~roles_with(store, SLOT_RETIRED, 0);
}

/* Moves the pages on the way to `key`, and advances the key. Returns 1 if more pages follow. A
 * damaged page is poisoned, since it could otherwise bring places back that have left. */
static int relocate_path(struct store *store, unsigned table, uint64_t *key)
{
    struct transaction transaction;
    struct path path;
    int err = tree_find(store, table, key, &path);

    if (err == VIOLA_CORRUPT && path.missing.stamp != POISONED_STAMP) {
        err = awaits_a_member(store) ? VIOLA_GONE : page_give_up(store, table, key);
        return err && err != VIOLA_CORRUPT ? err : 1;
    }
    if (err && err != VIOLA_CORRUPT)
        return err;
    transaction_begin(&transaction, store);
    if (has_leaving_page(store, &path))
        transaction_add(&transaction, (struct operation){OPERATION_TOUCH, (uint8_t)table}, key,
                        NULL);
    if (!err)
        skip_staying_leaves(store, &path);

    bool has_more = path_next_key(store, &path, key);
    err = transaction_commit(&transaction, VIOLA_UNORDERED);
    return err ? err : has_more;
}

int pages_relocate(struct store *store, struct viola_job *job)
{
    /* A page moves only if a checkpoint has saved it. */
    int result = checkpoint(store);

    for (unsigned table = 0, leaves = 0; !result && table < TABLE_COUNT; table++) {
        uint64_t key[VIOLA_MAX_KEY_WORDS] = {0};

        while ((result = relocate_path(store, table, key)) > 0)
            if (++leaves % LEAVES_PER_STEP == 0 && !viola_job_progress(job, job->done, job->total))
                return -ECANCELED;
    }
    return result;
}
