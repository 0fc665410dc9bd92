/* snapshots.c: the snapshots that replication takes. Each stays for as long as a route holds it. */
#include "../volumes/volumes.h"
#include "route.h"

bool is_replicated_from(const struct version *snapshot, const struct version *volume)
{
    return (snapshot->saved.flags & IS_REPLICATED) && volume &&
           snapshot->saved.family == volume->saved.family;
}

struct version *find_replicated(const struct pool *pool, const char *volume, uint64_t identity)
{
    size_t first, count = identity ? catalog_snapshots(pool, volume, &first) : 0;

    for (size_t i = 0; i < count; i++) {
        struct version *snapshot = pool->named.items[first + i];

        if (snapshot->saved.identity == identity &&
            is_replicated_from(snapshot, catalog_find(pool, volume)))
            return snapshot;
    }
    return NULL;
}

bool is_held_by_route(const struct pool *pool, const struct version *snapshot)
{
    uint64_t identity = snapshot->saved.identity;

    for_each_route (pool, route) {
        const struct route_record *saved = &route->saved;

        if ((saved->common == identity || saved->base == identity || saved->pending == identity) &&
            find_replicated(pool, saved->volume, identity) == snapshot)
            return true;
    }
    return false;
}

/* A snapshot that is in use stays until a later call. */
int prune_snapshots(struct pool *pool, const char *volume)
{
    size_t first, count = catalog_snapshots(pool, volume, &first);

    while (count--) {
        struct version *snapshot = pool->named.items[first + count];

        if (!is_replicated_from(snapshot, catalog_find(pool, volume)) ||
            is_held_by_route(pool, snapshot))
            continue;

        int err = delete_version(pool, snapshot, VIOLA_IF_UNNAMED);
        if (err && err != -EBUSY)
            return err;
        /* `violactl init` may have made a volume meanwhile. */
        count = viola_min(count, catalog_snapshots(pool, volume, &first));
    }
    return 0;
}
