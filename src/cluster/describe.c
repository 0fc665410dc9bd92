/* describe.c: members, owners and epochs, for `status`. */
#include "base/text.h"
#include "cluster/internal.h"

static json_t *describe_members(void)
{
    json_t *members = json_array();

    json_for_each_member (key, item, cluster.state) {
        const json_t *member = json_object_get(item, "value");

        if (text_after(key, MEMBERS))
            json_array_append_new(
                members, json_pack("{s:s, s:s?, s:o, s:s*}", "host", text_after(key, MEMBERS),
                                   "version", json_member_text(member, "version"), "config",
                                   json_bits(json_member_bits(member, "config")), "reason",
                                   json_member_text(member, "refusal")));
    }
    return members;
}

static json_t *describe_owner(const struct node_spec *member)
{
    const char *owner = state_owner(member->first_sink->sink_key);
    uint64_t epoch = 0;

    for_each_sink (sink, member)
        epoch = max_u64(epoch, json_member_bits(state_item(owner_key(sink->sink_key)), "created"));
    return json_pack("{s:s?, s:o}", "owner", owner, "epoch",
                     owner ? json_bits(epoch) : json_null());
}

static json_t *describe_hierarchies(void)
{
    json_t *hierarchies = json_array();

    for_each_hierarchy (first, cluster.graph->checked) {
        json_t *entry = describe_owner(first);
        json_t *problem = state_report(json_member_text(entry, "owner"), first->sink_key);

        json_object_set_new(entry, "name", json_string(hierarchy_name(first)));
        if (json_is_string(problem))
            json_object_set(entry, "reason", problem);
        json_array_append_new(hierarchies, entry);
    }
    return hierarchies;
}

void cluster_describe(json_t *status)
{
    json_for_each (node, json_object_get(status, "nodes")) {
        const struct viola_node *own =
            graph_find_node(cluster.graph, json_member_text(node, "name"));

        if (own)
            json_object_update_new(node, describe_owner(own->spec));
    }
    json_object_set_new(
        status, "cluster",
        json_pack("{s:s, s:s, s:s, s:o*, s:o, s:o, s:o}", "name", cluster.settings.name, "host",
                  cluster.settings.host, "state",
                  cluster_has_lease() ? "ok"
                  : cluster.joined    ? "degraded"
                                      : "missing",
                  "reason", *cluster.problem.text ? json_text(cluster.problem.text) : NULL,
                  "config", json_bits(json_member_bits(state_item(config_key()), "modified")),
                  "members", describe_members(), "hierarchies", describe_hierarchies()));
}
