/* memo.c: remembers sizes and traits in a table in `run-dir`. Losing the table costs only time. */
#include <stdlib.h>

#include "view.h"

static int map(struct view *view, size_t *size)
{
    const char *name = viola_name(view->node);
    void *memory = NULL;
    int err = viola_map_lasting(view->node, viola_hash(PROTOCOL_VERSION, name, strlen(name)), size,
                                &memory);

    view->memos = memory;
    return err;
}

static int compare_keys(const void *a, const void *b)
{
    uint64_t left = ((const struct memo *)a)->key, right = ((const struct memo *)b)->key;

    return (left > right) - (left < right);
}

static int recall(struct view *view, struct memos *known)
{
    size_t size = sizeof(struct memo);
    int err = map(view, &size);

    if (err)
        return err;
    known->items = malloc(size);
    if (!known->items)
        return -ENOMEM;
    for (size_t i = 0; i < size / sizeof(struct memo); i++)
        if (view->memos[i].key && view->memos[i].value != UNKNOWN_SIZE)
            known->items[known->count++] = view->memos[i];
    viola_unmap_lasting(view->node, false);
    return 0;
}

/* The second half of the table keeps the old entries, in case an `apply` is undone. */
int memos_open(struct view *view, size_t count, struct memos *known)
{
    size_t size = 2 * count * sizeof(struct memo);
    int err = recall(view, known);

    if (err || (err = map(view, &size)))
        return err;
    memcpy(view->memos + count, known->items,
           viola_min(known->count, size / sizeof(struct memo) - count) * sizeof(struct memo));
    qsort(known->items, known->count, sizeof(struct memo), compare_keys);
    return 0;
}

uint64_t memos_find(const struct memos *known, uint64_t key)
{
    const struct memo *memo =
        bsearch(&(struct memo){key}, known->items, known->count, sizeof(*memo), compare_keys);

    return memo ? memo->value : UNKNOWN_SIZE;
}

/* The key is written last, so that the daemon's death cannot leave a key without its value. */
uint64_t *memos_add(struct view *view, uint64_t key, uint64_t value)
{
    struct memo *memo = &view->memos[view->memo_count++];

    memo->value = value;
    __atomic_store_n(&memo->key, key, __ATOMIC_RELEASE);
    return &memo->value;
}
