/* handover.c: `violactl handover` puts a request into etcd, which the two hosts then carry out. */

#include "base/text.h"
#include "cluster/internal.h"

#define TIMEOUT (60 * VIOLA_SECOND)

static int check_target(const char *host, struct error *error)
{
    const json_t *member = state_value(member_key(host));
    struct suggestion suggestion = {.typo = host};

    if (!cluster_has_lease())
        return FAIL(error, ENOTCONN, "nothing changes owner without etcd: %s",
                    cluster.problem.text);
    json_for_each_member (key, item, cluster.state)
        if (text_after(key, MEMBERS))
            suggestion_offer(&suggestion, text_after(key, MEMBERS));
    if (!member)
        return FAIL(error, ENOENT, "the cluster has no host '%.80s' now%s", host, suggestion.hint);
    if (json_member_bits(member, "refused"))
        return FAIL(error, EBUSY, "host '%s' refuses the cluster's config: %s", host,
                    json_member_text(member, "refusal"));
    return 0;
}

/* Returns -EINPROGRESS until the host has reported whether it serves the hierarchy. */
static int poll_target(uint64_t sink_key, const char *host, struct error *error)
{
    const json_t *problem = state_report(host, sink_key);
    const char *owner = state_owner(sink_key);
    int err = check_target(host, error);

    if (err)
        return err;
    if (!problem || !owner || strcmp(owner, host) != 0)
        return FAIL(error, EINPROGRESS, "host '%s' has not taken it over within 60 s", host);
    if (json_is_string(problem))
        return FAIL(error, EIO, "host '%s' cannot open it: %s", host, json_string_value(problem));
    return 0;
}

int cluster_hand_over(const struct node_spec *spec, const char *host, struct error *error)
{
    uint64_t sink_key = spec->first_sink->sink_key, deadline = viola_now() + TIMEOUT, revision;
    int err = poll_target(sink_key, host, error);

    if (err != -EINPROGRESS)
        return err;

    struct transaction transaction = lease_transaction();
    txn_put(&transaction, handover_key(sink_key), json_pack("{s:s}", "host", host), cluster.lease);
    err = txn_run(&transaction, &revision, error);
    if (err)
        return err;
    while ((err = poll_target(sink_key, host, error)) == -EINPROGRESS && !cluster.is_stopping &&
           wait_until(&cluster.changed, deadline))
        continue;
    /* A request that stayed in etcd would undo the next failover. */
    for (struct error ignored; cluster.joined && !cluster.is_stopping; viola_sleep(VIOLA_SECOND)) {
        txn_expect_modified(&transaction, handover_key(sink_key), revision);
        txn_delete(&transaction, handover_key(sink_key));

        int result = txn_run(&transaction, NULL, &ignored);
        if (!result || result == ETCD_CONFLICT)
            break;
    }
    return err;
}
