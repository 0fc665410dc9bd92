/* route.c: the routes, on disk and in memory, and the snapshots that they hold. */
#include "route.h"

#include <stdarg.h>

int refuse(struct reason *reason, int error, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(reason->text, sizeof(reason->text), format, arguments);
    va_end(arguments);
    return -error;
}

void begin_change(struct pool *pool)
{
    viola_lock_volumes(pool->node);
    viola_fail(pool->node, EIO, "%s", "");
}

int explain(struct pool *pool, struct reason *reason, int err)
{
    const char *cause = viola_reason(pool->node);

    if (!err || *reason->text)
        return err;
    return refuse(reason, -err, "%s",
                  *cause           ? cause
                  : err == -ENOSPC ? "the pool is full"
                                   : strerror(-err));
}

static bool is_of(const struct route *route, const char *volume)
{
    return strcmp(route->saved.volume, volume) == 0;
}

struct route *route_find(const struct pool *pool, const char *volume, const char *uri)
{
    for_each_route (pool, route)
        if (is_of(route, volume) && strcmp(route->saved.uri, uri ? uri : "") == 0)
            return route;
    return NULL;
}

/* The list is in falling order of serials. */
static struct route *enlist(struct pool *pool, uint64_t serial, const struct route_record *record)
{
    struct route *route = calloc(1, sizeof(*route));

    if (!route)
        return NULL;
    route->saved = *record;
    route->serial = serial;
    route->next = pool->routes;
    return pool->routes = route;
}

int route_add(struct pool *pool, const char *volume, const char *uri, struct route **route)
{
    struct route_record record = {
        .self = viola_random() | 1, .since = viola_wall_time(), .kind = uri ? SENDS : PROMOTED};
    size_t count = 0, own = 0;

    for_each_route (pool, other) {
        count++;
        own += is_of(other, volume);
        record.self = is_of(other, volume) ? other->saved.self : record.self;
    }
    if (count >= MOST_ROUTES || own >= MOST_ROUTES_OF_VOLUME)
        return viola_fail(pool->node, EMLINK,
                          "a volume can have %d routes of replication, and a pool %d",
                          MOST_ROUTES_OF_VOLUME, MOST_ROUTES);
    snprintf(record.volume, sizeof(record.volume), "%s", volume);
    snprintf(record.uri, sizeof(record.uri), "%s", uri ? uri : "");
    *route = enlist(pool, pool->routes ? pool->routes->serial + 1 : 1, &record);
    schedule_start(pool);
    return *route ? 0 : -ENOMEM;
}

int route_save(struct pool *pool, struct route *route, const struct route_record *record)
{
    struct viola_transaction transaction;

    if (route->is_dropped)
        return -ECANCELED;
    viola_begin(pool->node, &transaction);
    viola_put(&transaction, ROUTES, &route->serial, record);

    int err = viola_commit(&transaction, 0);
    if (!err)
        route->saved = *record;
    return err;
}

int route_drop(struct pool *pool, struct route *route)
{
    struct viola_transaction transaction;
    int err = route->saved.kind == RECEIVES ? receive_no_more(pool, route) : 0;

    viola_begin(pool->node, &transaction);
    viola_delete(&transaction, ROUTES, &route->serial);
    if (err || (err = viola_commit(&transaction, 0)))
        return err;
    route->is_dropped = true;
    route->is_cancelled = true;
    schedule_show(pool);

    struct route **link = &pool->routes;
    while (*link != route)
        link = &(*link)->next;
    *link = route->next;
    if (!route->is_running)
        free(route);
    return 0;
}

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

static bool is_held(const struct pool *pool, const struct version *snapshot)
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

/* One that is in use stays until a later turn. */
int prune_snapshots(struct pool *pool, const char *volume)
{
    size_t first, count = catalog_snapshots(pool, volume, &first);

    while (count--) {
        struct version *snapshot = pool->named.items[first + count];

        if (!is_replicated_from(snapshot, catalog_find(pool, volume)) || is_held(pool, snapshot))
            continue;

        int err = delete_version(pool, snapshot, VIOLA_IF_UNNAMED);
        if (err && err != -EBUSY)
            return err;
        /* `violactl init` may have made a volume meanwhile. */
        count = viola_min(count, catalog_snapshots(pool, volume, &first));
    }
    return 0;
}

int route_settle(struct pool *pool, const struct route *route)
{
    int err = 0;

    for_each_route (pool, other) {
        struct route_record record = other->saved;

        if (err || other == route || record.peer != route->saved.peer ||
            !is_of(other, route->saved.volume))
            continue;
        record.common = route->saved.common;
        if (record.kind == SENDS && !other->is_running)
            record.pending = 0;
        err = route_save(pool, other, &record);
    }
    schedule_show(pool);
    if (!err)
        err = prune_snapshots(pool, route->saved.volume);
    return err ? err : viola_sync(pool->node);
}

int replica_allow_delete(struct pool *pool, const struct version *version, bool is_forced)
{
    const char *name = version->saved.name;

    if (!is_forced && is_held(pool, version))
        return viola_fail(pool->node, EBUSY, "without '%s', replication has to start over", name);
    for (struct route *route = pool->routes, *next; route; route = next) {
        next = route->next;
        if (!is_of(route, name))
            continue;

        int err = is_forced ? route_drop(pool, route)
                            : viola_fail(pool->node, EBUSY, "'%s' is replicated", name);
        if (err)
            return err;
    }
    return 0;
}

static int load_routes(struct pool *pool)
{
    struct route_record record;
    int err;

    for (uint64_t serial = 0; !(err = viola_seek(pool->node, ROUTES, &serial, NULL, &record));
         serial++) {
        if (record.kind < SENDS || record.kind > PROMOTED || record.volume[LONGEST_NAME] ||
            record.uri[URI_BYTES - 1] || serial == UINT64_MAX)
            return VIOLA_CORRUPT;
        if (!enlist(pool, serial, &record))
            return -ENOMEM;
    }
    return err == -ENOENT ? 0 : err;
}

int replica_open(struct pool *pool)
{
    int err = viola_is_read_only(pool->node) ? 0 : load_routes(pool);

    if (err)
        return viola_fail(pool->node, -err, "cannot read its routes of replication: %s",
                          strerror(-err));
    for_each_route (pool, route) {
        const struct route_record *saved = &route->saved;
        const struct version *common = find_replicated(pool, saved->volume, saved->common);
        uint64_t age = common ? viola_wall_time() - common->saved.created : UINT64_MAX;

        if (!saved->pending && age < saved->every)
            route->due_at = viola_now() + saved->every - age;
        if (saved->kind == RECEIVES && inbox_open(pool, route) < 0)
            viola_log(pool->node, "'%s' cannot receive: %s", saved->volume,
                      viola_reason(pool->node));
    }
    schedule_start(pool);
    return 0;
}

void replica_close(struct pool *pool)
{
    for (struct route *route; (route = pool->routes); free(route))
        pool->routes = route->next;
}
