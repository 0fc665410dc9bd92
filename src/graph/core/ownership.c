/* ownership.c: opens only what this host owns, and stops serving what it no longer owns. */
#include "graph/core/ownership.h"

#include "base/text.h"
#include "runtime/host.h"

struct cluster_hooks *cluster_hooks;

uint64_t boot_stamp(void)
{
    return cluster_hooks ? ~host->boot : host->boot;
}

int ownership_begin(struct viola_node *node)
{
    node->life.epoch = cluster_hooks ? cluster_hooks->epoch_of(node->spec, &node->reason) : 0;
    return cluster_hooks && !node->life.epoch ? STANDBY : 0;
}

bool ownership_has_ended(const struct viola_node *node)
{
    return cluster_hooks && !cluster_hooks->epoch_of(node->spec, &(struct error){""});
}

static bool shares_a_sink(const struct node_spec *a, const struct node_spec *b)
{
    if (a->checked == b->checked)
        return a->first_sink == b->first_sink;
    for (const struct node_spec *x = a->first_sink; x; x = x->next_sink)
        for (const struct node_spec *y = b->first_sink; y; y = y->next_sink)
            if (x->sink_key == y->sink_key)
                return true;
    return false;
}

void ownership_revoke(struct graph *graph, const struct node_spec *member, const char *reason)
{
    list_for_each (struct viola_node, node, &graph->nodes) {
        if (node_is_broken(node) || !node->spec || (member && !shares_a_sink(node->spec, member)))
            continue;
        text_replace(&node->health.failure_reason, reason);
        node_schedule_reopen(node, REOPEN_BROKEN);
    }
    list_for_each (struct export, export, &graph->exports) {
        if (!node_is_broken(export_base(export)))
            continue;
        export->edge.is_serving = false;
        export->edge.size = 0;
        graph->on_retire(export);
    }
    wake_all(&cluster_hooks->changed);
    graph_ask_for_retry(graph);
}

bool viola_tenure(const struct viola_node *node, struct viola_tenure *tenure)
{
    if (!cluster_hooks || node->spec->is_read_only)
        return false;
    *tenure = (struct viola_tenure){cluster_hooks->cluster, node->life.epoch,
                                    spec_fence_command(node->spec)};
    return true;
}

void viola_set_fenced(struct viola_node *node)
{
    if (cluster_hooks)
        cluster_hooks->resign(node, "its storage has taken a later owner's epoch");
}

void ownership_resign_if_broken(const struct viola_node *node)
{
    if (!cluster_hooks || !node_is_broken(node) || !cluster_hooks->has_lease() ||
        ownership_has_ended(node))
        return;
    list_for_each (struct export, export, &node->graph->exports) {
        if (node_depends_on(export_base(export), node)) {
            cluster_hooks->resign(node, "it is cut off from its storage");
            return;
        }
    }
}
