/*
 * fence.c: `fence-command`, for sinks that keep no epoch.
 *
 * A key without a lease names the host that may still be using the sink. The key changes only after
 * that host has been fenced or has closed the sink, however many takeovers fail in between.
 */
#include <inttypes.h>

#include "cluster/internal.h"
#include "linux/child.h"

#define COMMAND_TIMEOUT (60 * VIOLA_SECOND)

static struct key user_key(uint64_t sink_key)
{
    return etcd_key("users/%016" PRIx64, sink_key);
}

static int run_command(const struct node_spec *sink, const char *host, struct error *error)
{
    struct child child;

    log_info("fencing host %s off %s", host, sink->config->name);

    int err = child_run(&child, spec_fence_command(sink), sink->config->section->directory,
                        (const char *[]){host, sink->config->name, NULL}, COMMAND_TIMEOUT, error);
    if (err)
        error_prefix(error, "the fence-command of '%s' has failed on host '%s'", sink->config->name,
                     host);
    return err;
}

int fence_last_user(const struct node_spec *sink, struct ownership *owned, struct error *error)
{
    struct key key = user_key(sink->sink_key);
    json_auto_t *item = NULL;

    if (!spec_fence_command(sink))
        return 0;

    int err = etcd_get(key, &item, error);
    const char *last = json_member_text(json_object_get(item, "value"), "host");
    /* If this host was frozen since its claim, it must not fence the host that has replaced it. */
    if (!err && last && !is_this_host(last))
        err = cluster_has_lease() ? run_command(sink, last, error)
                                  : FAIL(error, ETIMEDOUT, "the lease has run out");
    if (err)
        return err;

    struct transaction transaction = lease_transaction();
    txn_expect_created(&transaction, owner_key(owned->key), owned->epoch);
    txn_put(&transaction, key, json_pack("{s:s}", "host", cluster.settings.host), 0);
    err = txn_run(&transaction, NULL, error);
    owned->has_user_key = !err;
    return err;
}

void fence_clear_user(struct ownership *owned)
{
    if (!owned->has_user_key)
        return;

    struct transaction transaction = lease_transaction();
    txn_expect_created(&transaction, owner_key(owned->key), owned->epoch);
    txn_delete(&transaction, user_key(owned->key));
    owned->has_user_key = txn_run(&transaction, NULL, &(struct error){""}) < 0;
}
