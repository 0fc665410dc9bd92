/* schedule.c: the chore that carries out orders, starts transfers, and shows the lag. */
#include "route.h"

#define TICK VIOLA_SECOND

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

/* A replica shows its own lag, and any other volume that of its slowest copy. */
void schedule_show(struct pool *pool)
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
        if (*route->trouble.text)
            shown->warning = route->trouble.text;
        if (shown->is_replica || (route->saved.kind == SENDS && route->lag < shown->lag))
            continue;
        shown->is_replica = route->saved.kind == RECEIVES;
        shown->lag = route->lag;
        shown->summary = route->summary;
    }
}

static struct route *longest_due(const struct pool *pool)
{
    struct route *found = NULL;

    for_each_route (pool, route)
        if (route->saved.every && !route->is_running && !route->is_cancelled &&
            route->due_at <= viola_now() && (!found || route->due_at < found->due_at))
            found = route;
    return pool->transfers < MOST_TRANSFERS ? found : NULL;
}

/* A failure is the route's trouble, and not the pool's. */
static int send_due(struct viola_node *node, struct viola_job *job)
{
    struct pool *pool = viola_state(node);
    struct route *route = longest_due(pool);

    if (route)
        transfer_run(&(struct transfer){pool, job, route, route->saved.rate});
    viola_jobs_wake(node);
    return 0;
}

static void start_transfers(struct pool *pool)
{
    /* Fewer than MOST_TRANSFERS, so that commands find room. */
    static const char *const jobs[] = {"replicate-1", "replicate-2", "replicate-3", "replicate-4"};

    for (size_t i = 0; i < VIOLA_COUNT_OF(jobs) && longest_due(pool); i++)
        viola_job_start(pool->node, jobs[i], send_due);
}

static void carry_out_orders(struct pool *pool)
{
    bool has_orders = false;

    for_each_route (pool, route)
        has_orders |= route->inbox.is_busy;
    if (!has_orders)
        return;
    begin_change(pool);
    for_each_route (pool, route)
        if (route->inbox.is_busy)
            receive_order(pool, route);
    viola_unlock_volumes(pool->node);
}

static int tend_routes(struct viola_node *node, struct viola_job *job)
{
    struct pool *pool = viola_state(node);

    do {
        carry_out_orders(pool);
        start_transfers(pool);
        schedule_show(pool);
    } while (viola_job_sleep(job, pool->routes ? TICK : VIOLA_FOREVER));
    /* A transfer that waits on another thread cannot see for itself that the pool is closing. */
    for_each_route (pool, route)
        route->is_cancelled = true;
    return 0;
}

void schedule_start(struct pool *pool)
{
    if (!pool->routes)
        return;
    schedule_show(pool);
    if (viola_chore_start(pool->node, "replication", tend_routes) == -EALREADY)
        viola_jobs_wake(pool->node);
}
