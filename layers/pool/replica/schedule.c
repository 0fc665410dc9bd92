/*
 * schedule.c: the background task that carries out inboxes' orders and starts scheduled transfers.
 */
#include "transfer.h"
#include "verbs.h"

#define TICK VIOLA_SECOND

static struct route *longest_due(const struct pool *pool)
{
    struct route *found = NULL;

    for_each_route (pool, route)
        if (route->saved.every && !route->is_running && !route->is_cancelled &&
            route->due_at <= viola_now() && (!found || route->due_at < found->due_at))
            found = route;
    return pool->transfers < MOST_TRANSFERS ? found : NULL;
}

/* A failed transfer is shown on its route, so the job itself succeeds. */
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
    /* Fewer than MOST_TRANSFERS, so that the verb `replicate` can always run. */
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

static int schedule_run(struct viola_node *node, struct viola_job *job)
{
    struct pool *pool = viola_state(node);

    do {
        carry_out_orders(pool);
        start_transfers(pool);
        routes_show(pool);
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
    routes_show(pool);
    if (viola_chore_start(pool->node, "replication", schedule_run) == -EALREADY)
        viola_jobs_wake(pool->node);
}

int replica_open(struct pool *pool)
{
    int err = viola_is_read_only(pool->node) ? 0 : routes_load(pool);

    if (err)
        return viola_fail(pool->node, -err, "cannot read its replication routes: %s",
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
