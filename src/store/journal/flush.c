/* flush.c: flushes that also leave evidence against older copies of the members. */
#include "store/members/member.h"

static int flush_with_evidence(struct store *store, int (*flush)(struct store *store))
{
    if (store->compares_members && !store_is_external(store))
        return flush_and_count(store, flush);

    int err = store->saves_samples_at_flush ? recent_save(store) : 0;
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
    if (!node->store->compares_members || flush_count_can_wait(node->store))
        return viola_sync(node);
    return flush_with_evidence(node->store, sync_store);
}
