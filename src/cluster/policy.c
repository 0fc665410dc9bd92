/* policy.c: after each change in etcd, decides what this host should own, and says how it fares.
 */
#include <inttypes.h>

#include "cluster/internal.h"
#include "graph/volume/volume.h"

#define LONGEST_BACK_OFF 6
/* A host that owns more lets the others go first. */
#define COURTESY (10 * VIOLA_MILLISECOND)
#define LONGEST_COURTESY (300 * VIOLA_MILLISECOND)

const char *hierarchy_name(const struct node_spec *member)
{
    const struct node_spec *top = member->checked->nodes + member->checked->config.node_count - 1;

    while (top->first_sink != member->first_sink || top->config->is_link)
        top--;
    return top->config->name;
}

static void follow_config(void)
{
    json_t *item = json_incref((json_t *)state_item(config_key()));
    uint64_t revision = json_member_bits(item, "modified");
    struct error error;

    if (revision > cluster.applied) {
        int err = cluster.follow(json_object_get(item, "value"), revision, &error);

        if (err && err != ETCD_CONFLICT && cluster.refused != revision)
            log_error("the cluster's config was not applied: %s", error.text);
        if (err && err != ETCD_CONFLICT) {
            cluster.refused = revision;
            cluster.refusal = error;
        }
    }
    json_decref(item);
}

void cluster_set_applied(uint64_t revision)
{
    cluster.applied = cluster.joined ? revision : 0;
    cluster.refused = 0;
    cluster_stir();
}

/* An export's node that another host might be able to open, if no export serves. */
static const struct viola_node *find_stuck(const struct node_spec *first)
{
    const struct viola_node *stuck = NULL;

    list_for_each (struct export, export, &cluster.graph->exports) {
        const struct viola_node *node = export_base(export);

        if (node->spec->first_sink != first)
            continue;
        if (node_is_open(node))
            return NULL;
        if ((node->condition == NODE_MISSING || node->condition == NODE_FAILED) &&
            !node_awaits_volume(node))
            stuck = node;
    }
    return stuck;
}

/* One that no host can open moves ever more slowly, so that an operator can catch it. */
static void review_owned(const struct node_spec *first, const char *wish)
{
    struct tenure *tenure = ownership_find(first->sink_key);
    const struct viola_node *stuck = find_stuck(first);
    uint64_t patience = cluster.settings.lease << min_u64(tenure->stuck_count, LONGEST_BACK_OFF);
    struct error reason;

    tenure->stuck_since = !stuck ? 0 : tenure->stuck_since ? tenure->stuck_since : viola_now();
    tenure->stuck_count = stuck ? tenure->stuck_count : 0;
    if (wish && !is_this_host(wish)) {
        error_format(&reason, "it goes to host '%s'", wish);
        ownership_end(first, HANDING_OVER, reason.text);
    } else if (stuck && viola_now() - tenure->stuck_since > patience && state_has_other_hosts()) {
        tenure->stuck_count++;
        error_format(&reason, "%s: %s", stuck->name, stuck->reason.text);
        ownership_end(first, HANDING_OVER, reason.text);
    }
}

struct census {
    size_t sinks, active, held, ending, foreign;
    bool rests;
};

static struct census count_sinks(const struct node_spec *first)
{
    struct census census = {0};

    for_each_sink (sink, first) {
        const struct tenure *tenure = ownership_find(sink->sink_key);
        enum standing standing = standing_of(sink);

        census.sinks++;
        census.active += standing == ACTIVE;
        census.held += standing != NOT_HELD;
        census.ending += standing >= HANDING_OVER;
        census.foreign += standing == NOT_HELD && state_item(owner_key(sink->sink_key));
        census.rests |= tenure && viola_now() < tenure->rest_end;
    }
    return census;
}

/* A sink that nothing uses is left free for whichever hierarchy gets it. */
static bool is_wanted(const struct node_spec *first, const struct census *census, const char *wish)
{
    if (census->foreign ||
        cluster.applied != json_member_bits(state_item(config_key()), "modified"))
        return false;
    if (wish)
        return is_this_host(wish);
    return cluster.applied && !census->rests && !first->config->is_unused;
}

static void let_others_go_first(size_t owned)
{
    if (owned && state_has_other_hosts())
        viola_sleep(min_u64(owned * COURTESY, LONGEST_COURTESY));
}

/* Tells whether nodes are to be opened or closed. */
static bool review(const struct node_spec *first, size_t *owned)
{
    const char *wish = state_wish(first->sink_key);
    struct census census = count_sinks(first);
    struct error error;

    if (census.active == census.sinks) {
        review_owned(first, wish);
        return standing_of(first) != ACTIVE;
    }
    if (census.ending || (census.held && census.foreign)) {
        if (census.ending < census.held)
            ownership_end(first, HANDING_OVER, "this host cannot have all of its sinks");
        return census.ending < census.held;
    }
    if (!census.held && !is_wanted(first, &census, wish))
        return false;
    if (!census.held && !wish) {
        let_others_go_first(*owned);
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
        const struct viola_node *stuck = standing_of(first) == ACTIVE ? find_stuck(first) : NULL;
        char key[32];

        snprintf(key, sizeof(key), "%016" PRIx64, first->sink_key);
        if (ownership_epoch(first, &(struct error){""}))
            json_object_set_new(owned, key, json_text(stuck ? stuck->reason.text : NULL));
    }

    json_t *news =
        json_pack("{s:s, s:o, s:o, s:o*, s:o}", "version", VIOLA_VERSION, "config",
                  json_bits(cluster.applied), "refused", json_bits(cluster.refused), "refusal",
                  cluster.refused ? json_text(cluster.refusal.text) : NULL, "owns", owned);
    if (!json_equal(news, cluster.announced) && cluster.joined) {
        struct transaction transaction = lease_transaction();

        txn_put(&transaction, member_key(cluster.settings.host), json_incref(news), cluster.lease);
        int err = txn_run(&transaction, NULL, &(struct error){""});
        json_decref(cluster.announced);
        cluster.announced = err ? NULL : json_incref(news);
    }
    json_decref(news);
}

/* The reasons that clients are given name the owner. */
static void refresh_reasons(void)
{
    list_for_each (struct viola_node, node, &cluster.graph->nodes)
        if (node->condition == NODE_STANDBY)
            ownership_epoch(node->spec, &node->reason);
}

static void look(void)
{
    size_t owned = 0;

    ownership_adopt();
    follow_config();
    for_each_hierarchy (first, cluster.graph->checked)
        owned += standing_of(first) == ACTIVE;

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
    cluster.has_looked = true;
    wake_all(&cluster.stirred);
}

void policy_run(void *unused)
{
    for (;;) {
        while (!cluster.needs_look)
            wait_on(&cluster.stirred);
        mutex_lock(&cluster.graph->changing);
        cluster.needs_look = false;
        if (cluster.state && cluster_has_lease() && !cluster.is_stopping)
            look();
        refresh_reasons();
        mutex_unlock(&cluster.graph->changing);
        viola_sleep(0);
    }
}
