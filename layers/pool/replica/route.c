/* route.c: the table of routes, on disk and in memory. */
#include <stdarg.h>

#include "route.h"
#include "verbs.h"

#define MOST_ROUTES 256
#define MOST_ROUTES_OF_VOLUME 8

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

struct route *route_find(const struct pool *pool, const char *volume, const char *uri)
{
    for_each_route (pool, route)
        if (route_is_of(route, volume) && strcmp(route->saved.uri, uri ? uri : "") == 0)
            return route;
    return NULL;
}

/* The list is in descending order of serials. */
static struct route *add_to_lists(struct pool *pool, uint64_t serial,
                                  const struct route_record *record)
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
        own += route_is_of(other, volume);
        record.self = route_is_of(other, volume) ? other->saved.self : record.self;
    }
    if (count >= MOST_ROUTES || own >= MOST_ROUTES_OF_VOLUME)
        return viola_fail(pool->node, EMLINK,
                          "a volume can have at most %d replication routes, and a pool %d",
                          MOST_ROUTES_OF_VOLUME, MOST_ROUTES);
    snprintf(record.volume, sizeof(record.volume), "%s", volume);
    snprintf(record.uri, sizeof(record.uri), "%s", uri ? uri : "");
    *route = add_to_lists(pool, pool->routes ? pool->routes->serial + 1 : 1, &record);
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

    viola_begin(pool->node, &transaction);
    viola_delete(&transaction, ROUTES, &route->serial);

    int err = viola_commit(&transaction, 0);
    if (err)
        return err;
    route->is_dropped = true;
    route->is_cancelled = true;
    routes_show(pool);

    struct route **link = &pool->routes;
    while (*link != route)
        link = &(*link)->next;
    *link = route->next;
    if (!route->is_running)
        free(route);
    return 0;
}

int route_settle(struct pool *pool, const struct route *route)
{
    int err = 0;

    for_each_route (pool, other) {
        struct route_record record = other->saved;

        if (err || other == route || record.peer != route->saved.peer ||
            !route_is_of(other, route->saved.volume))
            continue;
        record.common = route->saved.common;
        if (record.kind == SENDS && !other->is_running)
            record.pending = 0;
        err = route_save(pool, other, &record);
    }
    routes_show(pool);
    if (!err)
        err = prune_snapshots(pool, route->saved.volume);
    return err ? err : viola_sync(pool->node);
}

int routes_load(struct pool *pool)
{
    struct route_record record;
    int err;

    for (uint64_t serial = 0; !(err = viola_seek(pool->node, ROUTES, &serial, NULL, &record));
         serial++) {
        if (record.kind < SENDS || record.kind > PROMOTED || record.volume[LONGEST_NAME] ||
            record.uri[URI_BYTES - 1] || serial == UINT64_MAX)
            return VIOLA_CORRUPT;
        if (!add_to_lists(pool, serial, &record))
            return -ENOMEM;
    }
    return err == -ENOENT ? 0 : err;
}

void replica_close(struct pool *pool)
{
    for (struct route *route; (route = pool->routes); free(route))
        pool->routes = route->next;
}
