/*
 * ownership.c: taking and giving back sinks.
 *
 * Each sink has a key under its owner's lease, and the revision that created that is its epoch. So
 * a hierarchy can gain, lose and rename nodes without a change of owner.
 */
#include <stdlib.h>
#include <string.h>

#include "base/text.h"
#include "cluster/internal.h"

struct tenure *ownership_find(uint64_t sink_key)
{
    list_for_each (struct tenure, tenure, &cluster.tenures)
        if (tenure->key == sink_key)
            return tenure;
    return NULL;
}

static void hold(uint64_t sink_key, uint64_t epoch)
{
    struct tenure *tenure = ownership_find(sink_key);

    if (!tenure) {
        tenure = must_calloc(1, sizeof(*tenure));
        list_append(&cluster.tenures, &tenure->link);
    }
    *tenure =
        (struct tenure){tenure->link, sink_key, epoch, FENCING, .stuck_count = tenure->stuck_count};
}

enum standing standing_of(const struct node_spec *sink)
{
    const struct tenure *tenure = ownership_find(sink->sink_key);

    return tenure ? tenure->standing : NOT_HELD;
}

static void explain(const struct node_spec *sink, struct error *reason)
{
    const struct tenure *tenure = ownership_find(sink->sink_key);
    const char *owner = state_owner(sink->sink_key);

    if (!cluster.joined)
        error_format(reason, "this host is not in its cluster%s%s",
                     *cluster.problem.text ? ": " : " yet", cluster.problem.text);
    else if (owner && !is_this_host(owner))
        error_format(reason, "host '%s' owns it", owner);
    else if (!state_item(config_key()))
        error_format(reason, "the cluster has no config yet; 'violactl init' publishes this one");
    else
        error_format(reason, "no host owns it now%s%s",
                     tenure && *tenure->trouble.text ? "; this one gave it up: " : "",
                     tenure ? tenure->trouble.text : "");
}

uint64_t ownership_epoch(const struct node_spec *spec, struct error *reason)
{
    uint64_t epoch = 0;

    for_each_sink (sink, spec) {
        const struct tenure *tenure = ownership_find(sink->sink_key);

        if (!tenure || tenure->standing != ACTIVE) {
            explain(sink, reason);
            return 0;
        }
        if (sink == spec || spec->config->child_count)
            epoch = max_u64(epoch, tenure->epoch);
    }
    return epoch;
}

void ownership_end(const struct node_spec *member, enum standing how, const char *reason)
{
    bool is_news = false;

    for_each_sink (sink, member) {
        struct tenure *tenure = ownership_find(sink->sink_key);

        if (!tenure || tenure->standing == NOT_HELD || tenure->standing == RESIGNED)
            continue;
        is_news = true;
        tenure->standing = how;
        error_format(&tenure->trouble, "%s", reason);
    }
    if (is_news)
        (how == RESIGNED ? log_error : log_info)("giving up %s: %s", hierarchy_name(member),
                                                 reason);
    cluster_stir();
}

void ownership_resign(const struct viola_node *node, const char *reason)
{
    ownership_end(node->spec, RESIGNED, reason);
    /* Another host has taken this, so the lease is not merely unconfirmed. */
    if (!cluster_has_lease())
        lease_lose(reason);
    ownership_depose(cluster.graph, node->spec, reason);
}

static int take_keys(const struct node_spec *member, uint64_t config_revision, struct error *error)
{
    struct transaction transaction = lease_transaction();
    uint64_t joined = cluster.joined, epoch;

    txn_expect_modified(&transaction, config_key(), config_revision);
    for_each_sink (sink, member) {
        if (standing_of(sink) != NOT_HELD)
            continue;
        txn_expect_created(&transaction, owner_key(sink->sink_key), 0);
        txn_put(&transaction, owner_key(sink->sink_key),
                json_pack("{s:s}", "host", cluster.settings.host), cluster.lease);
    }
    if (!transaction.changes) {
        json_decref(transaction.conditions);
        return 0;
    }

    int err = txn_run(&transaction, &epoch, error);
    if (err || cluster.joined != joined)
        return err ? err : FAIL(error, EIO, "this host has left the cluster");
    for_each_sink (sink, member)
        if (standing_of(sink) == NOT_HELD)
            hold(sink->sink_key, epoch);
    log_info("this host owns %s, with epoch %ju", hierarchy_name(member), (uintmax_t)epoch);
    graph_event(cluster.graph, "change", hierarchy_name(member), "", "this host has taken it over");
    return 0;
}

int ownership_take(const struct node_spec *member, uint64_t config_revision, struct error *error)
{
    int err = take_keys(member, config_revision, error);

    for_each_sink (sink, member) {
        struct tenure *tenure = ownership_find(sink->sink_key);

        if (err || !tenure || tenure->standing != FENCING)
            continue;
        err = fence_last_user(sink, tenure, error);
        if (tenure->standing != FENCING)
            continue;
        tenure->standing = err ? RESIGNED : ACTIVE;
        if (err) {
            tenure->trouble = *error;
            log_error("%s", error->text);
        }
    }
    return err;
}

/* The process before this one has left such keys, and so has a claim whose answer was lost. */
void ownership_adopt(void)
{
    json_t *state = json_copy(cluster.state), *item;
    const char *key;

    json_object_foreach (state, key, item) {
        uint64_t sink_key =
            text_after(key, OWNERS) ? strtoull(text_after(key, OWNERS), NULL, 16) : 0;
        uint64_t epoch = json_member_bits(item, "created"), joined = cluster.joined;
        const struct tenure *known = sink_key ? ownership_find(sink_key) : NULL;

        if (!sink_key || !joined || json_member_bits(item, "lease") != cluster.lease ||
            (known && (known->standing != NOT_HELD || known->epoch == epoch)))
            continue;

        struct transaction transaction = lease_transaction();
        txn_expect_created(&transaction, owner_key(sink_key), epoch);
        if (txn_run(&transaction, NULL, &(struct error){""}) == 0 && cluster.joined == joined)
            hold(sink_key, epoch);
    }
    json_decref(state);
}

static const struct viola_node *find_sink(uint64_t sink_key)
{
    list_for_each (struct viola_node, node, &cluster.graph->nodes)
        if (node->spec->sink_key == sink_key)
            return node;
    return NULL;
}

static bool has_open_node(const struct node_spec *member)
{
    list_for_each (struct viola_node, node, &cluster.graph->nodes)
        if (node->spec->first_sink == member->first_sink && node_is_open(node))
            return true;
    return false;
}

static bool is_due(const struct tenure *tenure, const struct viola_node *sink)
{
    if (!tenure || tenure->standing == NOT_HELD)
        return false;
    return !sink || (tenure->standing >= HANDING_OVER && !has_open_node(sink->spec));
}

/* A hierarchy goes in one step, so that the next owner finds all of it free. */
static void give_back(struct tenure *first, const struct viola_node *node)
{
    struct tenure **all = NULL;
    size_t count = 0;

    *APPEND(all, count) = first;
    for (const struct node_spec *sink = node ? node->spec->first_sink : NULL; sink;
         sink = sink->next_sink)
        if (sink->sink_key != first->key && standing_of(sink) >= HANDING_OVER)
            *APPEND(all, count) = ownership_find(sink->sink_key);
    for (size_t i = 0; i < count; i++)
        if (all[i]->standing != RESIGNED)
            fence_waive(all[i]);

    struct transaction transaction = lease_transaction();
    for (size_t i = 0; i < count; i++) {
        txn_expect_created(&transaction, owner_key(all[i]->key), all[i]->epoch);
        txn_delete(&transaction, owner_key(all[i]->key));
    }

    int err = txn_run(&transaction, NULL, &(struct error){""});
    uint64_t rest = state_has_other_hosts() ? cluster.settings.lease : VIOLA_SECOND;
    for (size_t i = 0; (!err || err == ETCD_CONFLICT) && i < count; i++) {
        all[i]->rest_end = all[i]->standing >= HANDING_OVER ? viola_now() + rest : 0;
        all[i]->standing = NOT_HELD;
        /* Whatever is left of them is adopted, and comes here again. */
        all[i]->epoch = err ? 0 : all[i]->epoch;
    }
    free(all);
}

void ownership_give_back(void)
{
    list_for_each (struct tenure, tenure, &cluster.tenures) {
        const struct viola_node *sink = tenure->standing ? find_sink(tenure->key) : NULL;

        if (is_due(tenure, sink) && cluster_has_lease())
            give_back(tenure, sink);
    }
}

static int check_one_owner(const struct node_spec *member, const char **owner, struct error *error)
{
    const struct node_spec *owned = NULL;

    *owner = NULL;
    for_each_sink (sink, member) {
        const char *own = standing_of(sink) ? cluster.settings.host : state_owner(sink->sink_key);

        if (own && *owner && strcmp(own, *owner) != 0)
            return FAIL(error, EBUSY,
                        "'%s' on host '%s' and '%s' on host '%s' would be in one hierarchy; "
                        "'violactl handover %s %s' brings them together first",
                        owned->config->name, *owner, sink->config->name, own, sink->config->name,
                        *owner);
        owned = own ? sink : owned;
        *owner = own ? own : *owner;
    }
    return 0;
}

int cluster_claim(const struct checked_config *checked, uint64_t revision, bool takes_free,
                  struct error *error)
{
    for_each_hierarchy (first, checked) {
        const char *owner;
        int err = check_one_owner(first, &owner, error);

        if (!err && (owner ? is_this_host(owner) : takes_free))
            err = ownership_take(first, revision, error);
        if (err)
            return err;
    }
    return 0;
}
