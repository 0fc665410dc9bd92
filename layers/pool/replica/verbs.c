/*
 * verbs.c: the verbs of replication. The engine wakes schedule.c after each, which updates status.
 */
#include "verbs.h"
#include "../volumes/volumes.h"
#include "transfer.h"

static int parse_volume(struct viola_node *node, const void *arguments, const char **name)
{
    return viola_parse_volume(node, ((const struct replica_arguments *)arguments)->volume,
                              VIOLA_VOLUME_NAME, name);
}

int run_receive(struct viola_node *node, struct viola_job *job, const void *arguments)
{
    struct pool *pool = viola_state(node);
    const char *volume;
    int err = parse_volume(node, arguments, &volume);
    struct route *route = err ? NULL : route_find(pool, volume, NULL);

    if (err || (!route && (err = route_add(pool, volume, NULL, &route))))
        return err;
    schedule_start(pool);

    struct route_record record = route->saved;
    record.kind = RECEIVES;
    if (!catalog_find(pool, volume))
        err = create_volume(pool, volume, BLOCK_BYTES, false);
    if (!err)
        err = route_save(pool, route, &record);
    if (err && route->saved.kind == PROMOTED && !route->saved.common)
        route_drop(pool, route);
    return err || route->inbox.node ? err : inbox_open(pool, route);
}

int run_promote(struct viola_node *node, struct viola_job *job, const void *arguments)
{
    struct pool *pool = viola_state(node);
    const char *volume;
    int err = parse_volume(node, arguments, &volume);
    struct route *route = err ? NULL : route_find(pool, volume, NULL);

    if (!route)
        return err ? err : viola_fail(node, EINVAL, "'%s' is no replica", volume);
    err = receive_no_more(pool, route);
    return err || route->saved.common ? err : route_drop(pool, route);
}

static int stop_route(struct pool *pool, struct route *route)
{
    struct route_record record = route->saved;

    record.every = record.rate = 0;
    route->is_cancelled = route->is_running;
    route->last_error.text[0] = '\0';
    return route_save(pool, route, &record);
}

int run_unreplicate(struct viola_node *node, struct viola_job *job, const void *arguments)
{
    const char *volume, *uri = ((const struct replica_arguments *)arguments)->uri;
    bool is_forced = viola_job_is_forced(job), has_found = false;
    struct pool *pool = viola_state(node);
    int err = parse_volume(node, arguments, &volume);

    for (struct route *route = pool->routes, *next; route && !err; route = next) {
        next = route->next;
        if (!route_is_of(route, volume) || route->saved.kind == RECEIVES ||
            (uri && strcmp(route->saved.uri, uri) != 0))
            continue;
        has_found = true;
        err = is_forced ? route_drop(pool, route) : stop_route(pool, route);
    }
    if (!err && !has_found)
        return viola_fail(pool->node, ENOENT,
                          "'%s' is not sent %s; 'violactl replicas %s' lists what is", volume,
                          uri ? "there" : "anywhere", viola_name(pool->node));
    return err || !is_forced ? err : prune_snapshots(pool, volume);
}

/* Cancels any transfer on the same route first. What that has sent is kept. */
static int claim_route(struct transfer *transfer, const char *volume, const char *uri)
{
    struct pool *pool = transfer->pool;
    struct route *route;

    while ((route = route_find(pool, volume, uri)) && route->is_running) {
        route->is_cancelled = true;
        viola_unlock_volumes(pool->node);
        viola_wait(&pool->transfer_ended, VIOLA_FOREVER);
        viola_lock_volumes(pool->node);
    }
    transfer->route = route;
    if (!catalog_find(pool, volume))
        return viola_fail(pool->node, ENOENT, "it has no volume '%s'", volume);
    if (pool->transfers >= MOST_TRANSFERS)
        return viola_fail(pool->node, EBUSY, "%d transfers are running, which is the limit",
                          MOST_TRANSFERS);

    int err = route ? 0 : route_add(pool, volume, uri, &transfer->route);
    schedule_start(pool);
    return err;
}

int run_replicate(struct viola_node *node, struct viola_job *job, const void *arguments)
{
    const struct replica_arguments *given = arguments;
    struct transfer transfer = {viola_state(node), job, .rate = given->rate, .every = given->every,
                                .is_forced = viola_job_is_forced(job)};
    char snapshot[2 * NAME_BYTES + 1];
    const char *name;
    int err = parse_volume(node, arguments, &name);

    if (err || (err = viola_check_uri(node, given->uri)))
        return err;
    if (strlen(given->uri) >= URI_BYTES)
        return viola_fail(node, ENAMETOOLONG, "a URI has at most %d bytes", URI_BYTES - 1);
    viola_lock_volumes(transfer.pool->node);
    err = claim_route(&transfer, name, given->uri);
    viola_unlock_volumes(transfer.pool->node);
    if (err)
        return err;
    err = transfer_run(&transfer);
    if (err)
        return viola_fail(node, -err, "cannot replicate '%s': %s", name, transfer.reason.text);
    snprintf(snapshot, sizeof(snapshot), "%s@%s", name, transfer.order.name);
    viola_job_print(job, &(struct replica_row){.snapshot = snapshot, .sent = transfer.sent});
    return 0;
}

int run_replicas(struct viola_node *node, struct viola_job *job, const void *unused)
{
    static const char *const roles[] = {
        [SENDS] = "source", [RECEIVES] = "replica", [PROMOTED] = "promoted"};
    struct pool *pool = viola_state(node);

    routes_show(pool);
    for_each_route (pool, route) {
        const struct route_record *saved = &route->saved;
        const struct version *common = find_replicated(pool, saved->volume, saved->common);

        viola_job_print(job, &(struct replica_row){
                                 saved->volume, roles[saved->kind], *saved->uri ? saved->uri : NULL,
                                 common ? common->saved.name : NULL,
                                 *route->last_error.text ? route->last_error.text : NULL,
                                 route->lag, saved->every / VIOLA_SECOND, saved->rate});
    }
    return 0;
}

int replica_allow_delete(struct pool *pool, const struct version *version, bool is_forced)
{
    const char *name = version->saved.name;

    if (!is_forced && is_held_by_route(pool, version))
        return viola_fail(pool->node, EBUSY, "without '%s', replication has to start over", name);
    for (struct route *route = pool->routes, *next; route; route = next) {
        next = route->next;
        if (!route_is_of(route, name))
            continue;
        if (!is_forced)
            return viola_fail(pool->node, EBUSY, "'%s' is replicated", name);

        int err = route->saved.kind == RECEIVES ? receive_no_more(pool, route) : 0;
        if (err || (err = route_drop(pool, route)))
            return err;
    }
    return 0;
}
