/* flush.c: flushes that also leave evidence against older copies of the members. */
#include "store/member.h"

static int flush_with_evidence(struct store *store, int (*flush)(struct store *store))
{
    if (!store_is_redundant(store))
        return flush(store);
    if (!store_is_external(store))
        return flush_and_count(store, flush);

    int err = recent_save(store);
    return err ? err : flush(store);
}

static int flush_data(struct store *store)
{
    return members_flush(store, FLUSH_DATA);
}

static int sync_store(struct store *store)
{
    return viola_sync(store->node);
}

int members_flush_writes(struct store *store)
{
    return flush_with_evidence(store, flush_data);
}

int store_flush(struct viola_node *node)
{
    /* A layer that verifies each block serves no stale one, so its flushes are spared the cost. */
    return node->layer->flags & VIOLA_VERIFIES ? viola_sync(node)
                                               : flush_with_evidence(node->store, sync_store);
}
