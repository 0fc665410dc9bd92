/*
 * ownership.c: taking and giving back sinks.
 *
 * Each sink has a key under its owner's lease. The revision that created the key is the epoch. With
 * one key for each sink, a hierarchy can gain, lose and rename nodes without a change of owner.
 */
#include "base/text.h"
#include "cluster/internal.h"

struct ownership *ownership_find(uint64_t sink_key)
{
    list_for_each (struct ownership, owned, &cluster.ownerships)
        if (owned->key == sink_key)
            return owned;
    return NULL;
}

static void hold(uint64_t sink_key, uint64_t epoch)
{
    struct ownership *owned = ownership_find(sink_key);

    if (!owned) {
        owned = must_calloc(1, sizeof(*owned));
        list_append(&cluster.ownerships, &owned->link);
    }
    *owned = (struct ownership){owned->link, sink_key, epoch, FENCING,
                                .stuck_count = owned->stuck_count};
}

enum ownership_state ownership_state(const struct node_spec *sink)
{
    const struct ownership *owned = ownership_find(sink->sink_key);

    return owned ? owned->state : NOT_HELD;
}

static void explain(const struct node_spec *sink, struct error *reason)
{
    const struct ownership *owned = ownership_find(sink->sink_key);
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
                     owned && *owned->end_reason.text ? "; this host gave it up: " : "",
                     owned ? owned->end_reason.text : "");
}

uint64_t ownership_epoch(const struct node_spec *spec, struct error *reason)
{
    uint64_t epoch = 0;

    for_each_sink (sink, spec) {
        const struct ownership *owned = ownership_find(sink->sink_key);

        if (!owned || owned->state != ACTIVE) {
            explain(sink, reason);
            return 0;
        }
        if (sink == spec || spec->config->child_count)
            epoch = max_u64(epoch, owned->epoch);
    }
    return epoch;
}

void ownership_end(const struct node_spec *member, enum ownership_state how, const char *reason)
{
    bool has_changed = false;

    for_each_sink (sink, member) {
        struct ownership *owned = ownership_find(sink->sink_key);

        if (!owned || owned->state == NOT_HELD || owned->state == RESIGNED)
            continue;
        has_changed = true;
        owned->state = how;
        error_format(&owned->end_reason, "%s", reason);
    }
    if (has_changed)
        log_about(how == RESIGNED ? LEVEL_ERROR : LEVEL_INFO, "", "giving up %s: %s",
                  hierarchy_name(member), reason);
    cluster_wake();
}

void ownership_resign(const struct viola_node *node, const char *reason)
{
    ownership_end(node->spec, RESIGNED, reason);
    /* Another host has taken the disks, so an unconfirmed lease must have expired. */
    if (!cluster_has_lease())
        lease_lose(reason);
    ownership_revoke(cluster.graph, node->spec, reason);
}

static int take_keys(const struct node_spec *member, uint64_t config_revision, struct error *error)
{
    struct transaction transaction = lease_transaction();
    uint64_t joined = cluster.joined, epoch;

    txn_expect_modified(&transaction, config_key(), config_revision);
    for_each_sink (sink, member) {
        if (ownership_state(sink) != NOT_HELD)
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
        if (ownership_state(sink) == NOT_HELD)
            hold(sink->sink_key, epoch);
    log_info("this host owns %s, with epoch %ju", hierarchy_name(member), (uintmax_t)epoch);
    graph_event(cluster.graph, "change", hierarchy_name(member), "", "this host has taken it over");
    return 0;
}

int ownership_take(const struct node_spec *member, uint64_t config_revision, struct error *error)
{
    int err = take_keys(member, config_revision, error);

    for_each_sink (sink, member) {
        struct ownership *owned = ownership_find(sink->sink_key);

        if (err || !owned || owned->state != FENCING)
            continue;
        err = fence_last_user(sink, owned, error);
        if (owned->state != FENCING)
            continue;
        owned->state = err ? RESIGNED : ACTIVE;
        if (err) {
            owned->end_reason = *error;
            log_error("%s", error->text);
        }
    }
    return err;
}

/* Takes up the keys under this host's lease that it does not know of. They come from the previous
 * process, or from a claim whose answer was lost. */
void ownership_adopt(void)
{
    json_auto_t *state = json_copy(cluster.state);

    json_for_each_member (key, item, state) {
        uint64_t sink_key =
            text_after(key, OWNERS) ? strtoull(text_after(key, OWNERS), NULL, 16) : 0;
        uint64_t epoch = json_member_bits(item, "created"), joined = cluster.joined;
        const struct ownership *known = sink_key ? ownership_find(sink_key) : NULL;

        if (!sink_key || !joined || json_member_bits(item, "lease") != cluster.lease ||
            (known && (known->state != NOT_HELD || known->epoch == epoch)))
            continue;

        struct transaction transaction = lease_transaction();
        txn_expect_created(&transaction, owner_key(sink_key), epoch);
        if (txn_run(&transaction, NULL, &(struct error){""}) == 0 && cluster.joined == joined)
            hold(sink_key, epoch);
    }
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

static bool is_due(const struct ownership *owned, const struct viola_node *sink)
{
    if (!owned || owned->state == NOT_HELD)
        return false;
    return !sink || (owned->state >= HANDING_OVER && !has_open_node(sink->spec));
}

/* A hierarchy is given back in one transaction, so that the next owner finds all of it free. */
static void give_back(struct ownership *first, const struct viola_node *node)
{
    AUTO_FREE struct ownership **all = NULL;
    size_t count = 0;

    *APPEND(all, count) = first;
    for (const struct node_spec *sink = node ? node->spec->first_sink : NULL; sink;
         sink = sink->next_sink)
        if (sink->sink_key != first->key && ownership_state(sink) >= HANDING_OVER)
            *APPEND(all, count) = ownership_find(sink->sink_key);
    for (size_t i = 0; i < count; i++)
        if (all[i]->state != RESIGNED)
            fence_clear_user(all[i]);

    struct transaction transaction = lease_transaction();
    for (size_t i = 0; i < count; i++) {
        txn_expect_created(&transaction, owner_key(all[i]->key), all[i]->epoch);
        txn_delete(&transaction, owner_key(all[i]->key));
    }

    int err = txn_run(&transaction, NULL, &(struct error){""});
    uint64_t back_off = state_has_other_hosts() ? cluster.settings.lease : VIOLA_SECOND;
    for (size_t i = 0; (!err || err == ETCD_CONFLICT) && i < count; i++) {
        all[i]->back_off_end = all[i]->state >= HANDING_OVER ? viola_now() + back_off : 0;
        all[i]->state = NOT_HELD;
        /* After a conflict, ownership_adopt() finds the keys that remain, and they are given back
         * again. */
        all[i]->epoch = err ? 0 : all[i]->epoch;
    }
}

void ownership_give_back(void)
{
    list_for_each (struct ownership, owned, &cluster.ownerships) {
        const struct viola_node *sink = owned->state ? find_sink(owned->key) : NULL;

        if (is_due(owned, sink) && cluster_has_lease())
            give_back(owned, sink);
    }
}

static int check_one_owner(const struct node_spec *member, const char **owner, struct error *error)
{
    const struct node_spec *taken = NULL;

    *owner = NULL;
    for_each_sink (sink, member) {
        const char *own =
            ownership_state(sink) ? cluster.settings.host : state_owner(sink->sink_key);

        if (own && *owner && strcmp(own, *owner) != 0)
            return FAIL(error, EBUSY,
                        "'%s' on host '%s' and '%s' on host '%s' would be in one hierarchy; "
                        "'violactl handover %s %s' brings them together first",
                        taken->config->name, *owner, sink->config->name, own, sink->config->name,
                        *owner);
        taken = own ? sink : taken;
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
