/* cluster.c: this host's part in a cluster, from the daemon's start to its stop. */
#include "base/locked_memory.h"
#include "cluster/gateway.h"
#include "cluster/internal.h"

#define START_TIMEOUT (10 * VIOLA_SECOND)

struct cluster cluster;

int cluster_prepare(const struct cluster_settings *settings, struct graph *graph,
                    struct error *error)
{
    cluster.settings = *settings;
    cluster.graph = graph;
    cluster.hooks = (struct cluster_hooks){.has_lease = cluster_has_lease,
                                           .epoch_of = ownership_epoch,
                                           .resign = ownership_resign,
                                           .confirm = notes_confirm,
                                           .load_note = notes_load,
                                           .save_note = notes_save};
    cluster_hooks = &cluster.hooks;
    if (settings->tls_dir)
        forbid_core_dumps();
    etcd_set_prefix(settings->name);
    return gateway_open(settings, error);
}

void cluster_start(const char *run_dir, config_follower *follow)
{
    cluster.run_dir = run_dir;
    cluster.follow = follow;
    viola_spawn(&cluster.fibers, lease_keep, NULL);
    viola_spawn(&cluster.fibers, state_keep_current, NULL);
    viola_spawn(&cluster.fibers, restore_watch, NULL);
    fiber_start(policy_run, NULL);
}

void cluster_await_start(void)
{
    for (uint64_t deadline = viola_now() + START_TIMEOUT;
         !cluster.has_reviewed && wait_until(&cluster.changed, deadline);)
        continue;
}

void cluster_begin_to_stop(void)
{
    cluster.is_stopping = true;
    if (cluster.joined && !cluster_has_lease())
        lease_lose(STOPPING_WITHOUT_ETCD);
    cluster_wake();
}

void cluster_leave(bool was_closed_cleanly)
{
    struct error error;

    list_for_each (struct ownership, owned, &cluster.ownerships)
        if (was_closed_cleanly && owned->state == ACTIVE && cluster_has_lease())
            fence_clear_user(owned);

    uint64_t lease = cluster.lease;
    bool is_reachable = !*cluster.problem.text;
    cluster.has_left = true;
    cluster.lease = cluster.joined = 0;
    if (lease && is_reachable && etcd_revoke(lease, &error) < 0)
        log_warning("%s; the other hosts take over when the lease expires", error.text);
    cluster_wake();
    gateway_close();
    viola_join(&cluster.fibers, FOREVER);
}
