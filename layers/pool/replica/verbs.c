/* verbs.c: the commands of replication. */
#include "verbs.h"

#include "route.h"

#define STOPPING_POLL (10 * VIOLA_MILLISECOND)

static int parse_volume(struct viola_node *node, const char *text, const char **name)
{
    *name = viola_volume_name(node, text);
    if (!*name || strchr(*name, '@'))
        return viola_fail(node, EINVAL, "'%.80s' is not a volume's name, as '%s/db' is", text,
                          viola_name(node));
    return viola_check_name(node, *name, strlen(*name));
}

static int change_routes(struct viola_node *node, struct viola_job *job,
                         const struct replica_arguments *arguments,
                         int (*change)(struct pool *pool, const char *volume, const char *uri,
                                       bool is_forced))
{
    struct pool *pool = viola_state(node);
    const char *name;
    int err = parse_volume(node, arguments->volume, &name);

    if (err)
        return err;
    begin_change(pool);
    err = change(pool, name, arguments->uri, viola_job_is_forced(job));
    if (!err)
        err = viola_sync(node);
    schedule_show(pool);
    viola_unlock_volumes(pool->node);
    return err;
}

static int receive(struct pool *pool, const char *volume, const char *unused, bool is_forced)
{
    struct route *route = route_find(pool, volume, NULL);
    int err = route ? 0 : route_add(pool, volume, NULL, &route);

    if (err)
        return err;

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

static int promote(struct pool *pool, const char *volume, const char *unused, bool is_forced)
{
    struct route *route = route_find(pool, volume, NULL);

    if (!route)
        return viola_fail(pool->node, EINVAL, "'%s' is no replica", volume);

    int err = receive_no_more(pool, route);
    return err || route->saved.common ? err : route_drop(pool, route);
}

static int stop_route(struct pool *pool, struct route *route)
{
    struct route_record record = route->saved;

    record.every = record.rate = 0;
    route->is_cancelled = route->is_running;
    route->trouble.text[0] = '\0';
    return route_save(pool, route, &record);
}

static int unreplicate(struct pool *pool, const char *volume, const char *uri, bool is_forced)
{
    bool has_found = false;
    int err = 0;

    for (struct route *route = pool->routes, *next; route && !err; route = next) {
        next = route->next;
        if (strcmp(route->saved.volume, volume) != 0 || route->saved.kind == RECEIVES ||
            (uri && strcmp(route->saved.uri, uri) != 0))
            continue;
        has_found = true;
        err = is_forced ? route_drop(pool, route) : stop_route(pool, route);
    }
    if (!has_found)
        return viola_fail(pool->node, ENOENT,
                          "'%s' is not sent %s; 'violactl replicas %s' lists what is", volume,
                          uri ? "there" : "anywhere", viola_name(pool->node));
    return err || !is_forced ? err : prune_snapshots(pool, volume);
}

int run_receive(struct viola_node *node, struct viola_job *job, const void *arguments)
{
    return change_routes(node, job, arguments, receive);
}

int run_promote(struct viola_node *node, struct viola_job *job, const void *arguments)
{
    return change_routes(node, job, arguments, promote);
}

int run_unreplicate(struct viola_node *node, struct viola_job *job, const void *arguments)
{
    return change_routes(node, job, arguments, unreplicate);
}

/* A transfer on the same route gives way, which loses nothing. */
static int claim_route(struct transfer *transfer, const char *volume, const char *uri)
{
    struct pool *pool = transfer->pool;
    struct route *route;

    while ((route = route_find(pool, volume, uri)) && route->is_running) {
        route->is_cancelled = true;
        viola_unlock_volumes(pool->node);
        viola_sleep(STOPPING_POLL);
        viola_lock_volumes(pool->node);
    }
    transfer->route = route;
    if (!catalog_find(pool, volume))
        return viola_fail(pool->node, ENOENT, "it has no volume '%s'", volume);
    if (pool->transfers >= MOST_TRANSFERS)
        return viola_fail(pool->node, EBUSY, "it runs its limit of %d transfers", MOST_TRANSFERS);
    return route ? 0 : route_add(pool, volume, uri, &transfer->route);
}

int run_replicate(struct viola_node *node, struct viola_job *job, const void *arguments)
{
    const struct replica_arguments *given = arguments;
    struct transfer transfer = {viola_state(node), job, .rate = given->rate, .every = given->every,
                                .is_forced = viola_job_is_forced(job)};
    char snapshot[2 * NAME_BYTES + 1];
    const char *name;
    int err = parse_volume(node, given->volume, &name);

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

    schedule_show(pool);
    for_each_route (pool, route) {
        const struct route_record *saved = &route->saved;
        const struct version *common = find_replicated(pool, saved->volume, saved->common);

        viola_job_print(job, &(struct replica_row){
                                 saved->volume, roles[saved->kind], *saved->uri ? saved->uri : NULL,
                                 common ? common->saved.name : NULL,
                                 *route->trouble.text ? route->trouble.text : NULL, route->lag,
                                 saved->every / VIOLA_SECOND, saved->rate});
    }
    return 0;
}
