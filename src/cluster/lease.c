/*
 * lease.c: joining the cluster, and staying in it.
 *
 * The lease is recorded in run-dir. After a restart or a crash, the next process continues the same
 * lease, and so still owns the same sinks.
 */
#include "base/fs.h"
#include "base/text.h"
#include "cluster/gateway.h"
#include "cluster/internal.h"
#include "linux/state.h"

#define RETRY_PAUSE (200 * VIOLA_MILLISECOND)

static struct key record_owner(void)
{
    return etcd_key("%016jx",
                    (uintmax_t)hash_text(hash_text(hash_text(0, boot_id()), cluster.settings.name),
                                         cluster.settings.host));
}

static void load_record(void *lease)
{
    AUTO_FREE char *path = path_from(cluster.run_dir, "lease.json");
    json_auto_t *record = json_load_file(path, 0, NULL);

    *(uint64_t *)lease = json_member_bits(record, record_owner().text);
}

/* Without the record, the next process merely waits for the lease to expire. */
static void save_record(void *lease)
{
    AUTO_FREE char *path = path_from(cluster.run_dir, "lease.json");
    json_auto_t *record = json_pack("{s:o}", record_owner().text, json_bits(*(uint64_t *)lease));
    struct error error;

    if (json_save(record, path, false, &error) < 0)
        log_warning("%s", error.text);
}

/* A lease also runs out while this machine is suspended, and viola_now() does not count that time.
 * Timeouts keep using viola_now(), or a disk would count as hung after each suspend. */
static uint64_t lease_clock(void)
{
    return clock_now(CLOCK_BOOTTIME);
}

bool cluster_has_lease(void)
{
    return lease_clock() < cluster.lease_end;
}

struct transaction lease_transaction(void)
{
    struct transaction transaction = {0};

    txn_expect_created(&transaction, member_key(cluster.settings.host),
                       cluster.joined ? cluster.joined : 1);
    return transaction;
}

void lease_lose(const char *reason)
{
    if (cluster.joined) {
        log_error("this host has left cluster %s: %s", cluster.settings.name, reason);
        graph_event(cluster.graph, "failure", "", "", "this host has left the cluster: %s", reason);
    }
    cluster.lease = cluster.joined = cluster.lease_end = 0;
    cluster.applied = cluster.refused = 0;
    json_decref(cluster.announced);
    cluster.announced = NULL;
    list_for_each (struct ownership, owned, &cluster.ownerships)
        owned->state = NOT_HELD;
    ownership_revoke(cluster.graph, NULL, reason);
    gateway_cancel(false);
    cluster_wake();
}

static int find_identity(struct error *error)
{
    struct key key = etcd_key("id");
    struct transaction transaction = {0};
    json_auto_t *item = NULL;

    txn_expect_created(&transaction, key, 0);
    txn_put(&transaction, key, json_pack("{s:o}", "id", json_bits(random_token() | 1)), 0);

    int err = txn_run(&transaction, NULL, error);
    if (!err || err == ETCD_CONFLICT)
        err = etcd_get(key, &item, error);
    cluster.hooks.cluster = json_member_bits(json_object_get(item, "value"), "id");
    return err || cluster.hooks.cluster ? err : FAIL(error, EIO, "its key 'id' is damaged");
}

/* A node that is still closing must not change a note in the name of the new lease. */
static int check_all_closed(struct error *error)
{
    list_for_each (struct viola_node, node, &cluster.graph->nodes)
        if (node_is_open(node) || node->store)
            return FAIL(error, EBUSY, "'%s' has not closed yet", node->name);
    return 0;
}

static int join(struct error *error)
{
    struct key key = member_key(cluster.settings.host);
    struct transaction transaction = {0};
    json_auto_t *item = NULL;
    int err = check_all_closed(error);

    if (!err)
        err = find_identity(error);
    if (!err)
        err = etcd_get(key, &item, error);
    if (!err && item && json_member_bits(item, "lease") != cluster.lease)
        err = FAIL(error, EBUSY, "another daemon is host '%s', or was until just now",
                   cluster.settings.host);
    /* While the cluster writes the disks, what this host knew of them goes stale. */
    if (!err)
        err = notes_remove_all(error);
    if (!err && !item) {
        txn_expect_created(&transaction, key, 0);
        txn_put(&transaction, key, json_object(), cluster.lease);
        err = txn_run(&transaction, &cluster.joined, error);
    } else if (!err) {
        cluster.joined = json_member_bits(item, "created");
    }
    if (!err)
        log_info("this is host %s of cluster %s", cluster.settings.host, cluster.settings.name);
    return err;
}

/* Returns the time until the next renewal. */
static uint64_t renew(void)
{
    struct error error = {""};
    uint64_t duration = 0;
    int err = 0;

    if (!cluster.lease && (err = etcd_grant(cluster.settings.lease, &cluster.lease, &error)) == 0)
        viola_offload(save_record, &(uint64_t){cluster.lease});

    uint64_t lease = cluster.lease, asked_at = lease_clock();
    if (!err)
        err = etcd_renew(lease, &duration, &error);
    if (lease != cluster.lease)
        return 0;
    if (!err && !duration) {
        lease_lose("its lease has expired");
        return 0;
    }
    if (!err && !cluster.joined && !cluster.is_stopping)
        err = join(&error);
    if (err && !*cluster.problem.text)
        log_warning("cluster %s: %s", cluster.settings.name, error.text);
    error_format(&cluster.problem, "%s", err ? error.text : "");
    if (err || !cluster.joined)
        return RETRY_PAUSE;
    /* The margin allows for clocks that drift, and for a change of etcd's leader. */
    cluster.lease_end = asked_at + duration - duration / 5;
    wake_all(&cluster.hooks.changed);
    cluster_wake();
    return duration / 4;
}

void lease_keep(void *unused)
{
    uint64_t recorded;

    viola_offload(load_record, &recorded);
    cluster.lease = recorded;
    while (!cluster.has_left) {
        uint64_t pause = renew(), end = viola_now() + pause, lease = cluster.lease;

        if (cluster.is_stopping && cluster.joined && !cluster_has_lease())
            lease_lose(STOPPING_WITHOUT_ETCD);
        while (!cluster.has_left && cluster.lease == lease && wait_until(&cluster.changed, end))
            continue;
    }
}
