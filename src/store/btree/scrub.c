/* scrub.c: reading every copy of every page. */
#include "graph/plugin/job.h"
#include "store/journal/transaction.h"

struct cursor {
    uint64_t table;
    uint64_t key[VIOLA_MAX_KEY_WORDS];
};

/* A page with a bad copy on disk is written anew from memory. */
static int scrub_path(struct store *store, const struct cursor *cursor, const struct path *path)
{
    struct pointer pointers[MOST_LEVELS];
    size_t count = 0;
    bool is_first_visit = true;

    /* An inner page is verified with the first leaf beneath it. */
    for (size_t depth = path->depth; depth-- > 0 && is_first_visit;) {
        if (path->pages[depth]->state == PAGE_CLEAN)
            pointers[count++] = path->pages[depth]->self;
        is_first_visit = depth && path->indexes[depth - 1] == 0;
    }
    for (size_t i = 0; i < count && !store->is_read_only; i++)
        if (!cache_verify(store, &pointers[i]))
            return transaction_repair(store, (unsigned)cursor->table, cursor->key);
    return 0;
}

static int scrub_next_leaf(struct store *store, struct cursor *cursor)
{
    struct cursor visited = *cursor;
    struct path path;
    int err = tree_find(store, (unsigned)visited.table, visited.key, &path);

    if (!path_next_key(store, &path, cursor->key))
        *cursor = (struct cursor){.table = cursor->table + 1};
    return err ? err : scrub_path(store, &visited, &path);
}

int viola_scrub_metadata(struct viola_node *node, struct viola_job *job, uint64_t *damaged)
{
    for (struct cursor cursor = {0}; cursor.table < TABLE_COUNT;) {
        int err = scrub_next_leaf(store_of(node), &cursor);

        if (err && err != VIOLA_CORRUPT)
            return err;
        *damaged += err != 0;
        if (!viola_job_progress(job, job->done, job->total))
            return -ECANCELED;
    }
    return 0;
}
