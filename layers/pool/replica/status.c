/* status.c: the replication fields that `status` shows for a volume. */
#include "../catalog/catalog.h"
#include "route.h"

static struct volume *status_of(const struct pool *pool, const struct route *route)
{
    const struct version *volume = catalog_find(pool, route->saved.volume);

    return volume && volume->node ? viola_state(volume->node) : NULL;
}

static void summarize(const struct pool *pool, struct route *route)
{
    const struct route_record *saved = &route->saved;
    const struct version *common = find_replicated(pool, saved->volume, saved->common);
    uint64_t now = viola_wall_time(), since = common ? common->saved.created : saved->since;
    char lag[32] = "no copy yet", progress[40] = "";

    route->lag = (now - viola_min(since, now)) / VIOLA_SECOND;
    if (common)
        snprintf(lag, sizeof(lag), "lag %" PRIu64 " s", route->lag);
    if (route->is_running)
        snprintf(progress, sizeof(progress), ", sending %" PRIu64 "%%", route->percent);
    snprintf(route->summary, sizeof(route->summary), "%s%s: %s%s",
             saved->kind == SENDS ? "to " : "replica", saved->uri, lag, progress);
}

/* A replica shows its own lag. Any other volume shows the lag of its slowest replica. */
void routes_show(struct pool *pool)
{
    for_each_route (pool, route) {
        struct volume *status = status_of(pool, route);

        if (status)
            status->replication = (struct replication_status){0};
        summarize(pool, route);
    }
    for_each_route (pool, route) {
        struct volume *status = status_of(pool, route);

        if (!status || route->is_dropped || route->saved.kind == PROMOTED)
            continue;

        struct replication_status *shown = &status->replication;
        if (*route->last_error.text)
            shown->warning = route->last_error.text;
        if (shown->is_replica || (route->saved.kind == SENDS && route->lag < shown->lag))
            continue;
        shown->is_replica = route->saved.kind == RECEIVES;
        shown->lag = route->lag;
        shown->summary = route->summary;
    }
}
