/* policy.c: after each change in etcd, decides what this host should own, and reports the result.
 */
#include <inttypes.h>

#include "cluster/internal.h"
#include "graph/change/graph_life.h"
#include "graph/volume/volume.h"

#define LONGEST_BACK_OFF 6
/* A host that owns more lets the others go first. */
#define CLAIM_DELAY (10 * VIOLA_MILLISECOND)
#define LONGEST_CLAIM_DELAY (300 * VIOLA_MILLISECOND)

const char *hierarchy_name(const struct node_spec *member)
{
    const struct node_spec *top = member->checked->nodes + member->checked->config.node_count - 1;

    while (top->first_sink != member->first_sink || top->config->is_link)
        top--;
    return top->config->name;
}

static void follow_config(void)
{
    json_auto_t *item = json_incref((json_t *)state_item(config_key()));
    uint64_t revision = json_member_bits(item, "modified");
    struct error error;

    if (revision <= cluster.applied)
        return;

    int err = cluster.follow(json_object_get(item, "value"), revision, &error);
    if (!err || err == ETCD_CONFLICT)
        return;
    if (cluster.refused != revision)
        log_error("the cluster's config was not applied: %s", error.text);
    cluster.refused = revision;
    cluster.refusal = error;
}

void cluster_set_applied(uint64_t revision)
{
    cluster.applied = cluster.joined ? revision : 0;
    cluster.refused = 0;
    cluster_wake();
}

/* If no export of the hierarchy serves, finds a node that another host might be able to open. */
static const struct viola_node *find_stuck(const struct node_spec *first)
{
    const struct viola_node *stuck = NULL;

    list_for_each (struct export, export, &cluster.graph->exports) {
        const struct viola_node *node = export_base(export);

        if (node->spec->first_sink != first)
            continue;
        if (node_is_open(node))
            return NULL;
        if ((node_condition(node) == NODE_MISSING || node_condition(node) == NODE_FAILED) &&
            !node_awaits_volume(node))
            stuck = node;
    }
    return stuck;
}

/* A hierarchy that no host can open moves ever more slowly, so that an operator can catch it. */
static void review_owned(const struct node_spec *first, const char *target)
{
    struct ownership *owned = ownership_find(first->sink_key);
    const struct viola_node *stuck = find_stuck(first);
    uint64_t timeout = cluster.settings.lease << min_u64(owned->stuck_count, LONGEST_BACK_OFF);

    owned->stuck_since = !stuck ? 0 : owned->stuck_since ? owned->stuck_since : viola_now();
    owned->stuck_count = stuck ? owned->stuck_count : 0;
    if (target && !is_this_host(target)) {
        ownership_end(first, HANDING_OVER, format_line("it goes to host '%s'", target).text);
    } else if (stuck && viola_now() - owned->stuck_since > timeout && state_has_other_hosts()) {
        owned->stuck_count++;
        ownership_end(first, HANDING_OVER,
                      format_line("%s: %s", stuck->name, stuck->reason.text).text);
    }
}

struct sink_counts {
    size_t sinks, active, held, ending, foreign;
    bool is_backing_off;
};

static struct sink_counts count_sinks(const struct node_spec *first)
{
    struct sink_counts counts = {0};

    for_each_sink (sink, first) {
        const struct ownership *owned = ownership_find(sink->sink_key);
        enum ownership_state state = ownership_state(sink);

        counts.sinks++;
        counts.active += state == ACTIVE;
        counts.held += state != NOT_HELD;
        counts.ending += state >= HANDING_OVER;
        counts.foreign += state == NOT_HELD && state_item(owner_key(sink->sink_key));
        counts.is_backing_off |= owned && viola_now() < owned->back_off_end;
    }
    return counts;
}

/* A sink that nothing uses is left free for whichever hierarchy gets it. */
static bool is_wanted(const struct node_spec *first, const struct sink_counts *counts,
                      const char *target)
{
    if (counts->foreign ||
        cluster.applied != json_member_bits(state_item(config_key()), "modified"))
        return false;
    if (target)
        return is_this_host(target);
    return cluster.applied && !counts->is_backing_off && !first->config->is_unused;
}

/* Tells whether nodes are to be opened or closed. */
static bool review(const struct node_spec *first, size_t *owned)
{
    const char *target = state_handover_target(first->sink_key);
    struct sink_counts counts = count_sinks(first);
    struct error error;

    if (counts.active == counts.sinks) {
        review_owned(first, target);
        return ownership_state(first) != ACTIVE;
    }
    if (counts.ending || (counts.held && counts.foreign)) {
        if (counts.ending < counts.held)
            ownership_end(first, HANDING_OVER, "this host cannot have all of its sinks");
        return counts.ending < counts.held;
    }
    if (!counts.held && !is_wanted(first, &counts, target))
        return false;
    if (!counts.held && !target) {
        if (*owned && state_has_other_hosts())
            viola_sleep(min_u64(*owned * CLAIM_DELAY, LONGEST_CLAIM_DELAY));
        if (count_sinks(first).foreign)
            return false;
    }
    ++*owned;
    return ownership_take(first, cluster.applied, &error) == 0;
}

static void announce(void)
{
    json_t *owned = json_object();

    for_each_hierarchy (first, cluster.graph->checked) {
        const struct viola_node *stuck =
            ownership_state(first) == ACTIVE ? find_stuck(first) : NULL;

        if (ownership_epoch(first, &(struct error){""}))
            json_object_set_new(owned, etcd_key("%016" PRIx64, first->sink_key).text,
                                json_text(stuck ? stuck->reason.text : NULL));
    }

    json_auto_t *report =
        json_pack("{s:s, s:o, s:o, s:o*, s:o}", "version", VIOLA_VERSION, "config",
                  json_bits(cluster.applied), "refused", json_bits(cluster.refused), "refusal",
                  cluster.refused ? json_text(cluster.refusal.text) : NULL, "owns", owned);
    if (!json_equal(report, cluster.announced) && cluster.joined) {
        struct transaction transaction = lease_transaction();

        txn_put(&transaction, member_key(cluster.settings.host), json_incref(report),
                cluster.lease);
        int err = txn_run(&transaction, NULL, &(struct error){""});
        json_decref(cluster.announced);
        cluster.announced = err ? NULL : json_incref(report);
    }
}

/* A standby node's reason names the owner, and clients are told that reason. */
static void refresh_reasons(void)
{
    list_for_each (struct viola_node, node, &cluster.graph->nodes)
        if (node_condition(node) == NODE_STANDBY)
            ownership_epoch(node->spec, &node->reason);
}

static void review_all(void)
{
    size_t owned = 0;

    ownership_adopt();
    follow_config();
    for_each_hierarchy (first, cluster.graph->checked)
        owned += ownership_state(first) == ACTIVE;

    bool has_changed = false;
    for_each_hierarchy (first, cluster.graph->checked)
        has_changed |= cluster_has_lease() && !cluster.is_stopping && review(first, &owned);
    if (has_changed) {
        cluster.graph->lock_deadline = viola_now() + LOCK_PATIENCE;
        graph_retry(cluster.graph);
        graph_ask_for_retry(cluster.graph);
    }
    if (cluster.applied)
        ownership_give_back();
    announce();
    cluster.has_reviewed = true;
    wake_all(&cluster.changed);
}

void policy_run(void *unused)
{
    for (;;) {
        while (!cluster.needs_review)
            wait_on(&cluster.changed);
        mutex_lock(&cluster.graph->changing);
        cluster.needs_review = false;
        if (cluster.state && cluster_has_lease() && !cluster.is_stopping)
            review_all();
        refresh_reasons();
        mutex_unlock(&cluster.graph->changing);
        viola_sleep(0);
    }
}
