/* settle.c: after a change of the graph, records each node's size and identity, so that the next
 * change can be refused if it would alter them under a client. */
#include "graph/change/graph_life.h"

#include "base/text.h"
#include "graph/core/identity.h"
#include "graph/core/store_hooks.h"
#include "graph/fault/loss.h"
#include "graph/io/export.h"
#include "graph/lien/lien.h"
#include "graph/plugin/job.h"
#include "graph/volume/volume.h"

void graph_release(struct graph *graph)
{
    list_for_each (struct viola_node, node, &graph->nodes)
        for (size_t i = 0; i < node->child_count; i++)
            edge_release(&node->children[i]);
    list_for_each (struct export, export, &graph->exports)
        edge_release(&export->edge);
}

/* Retires the exports that now show other data or have lost writes. That can follow even a failed
 * change, since a node that it closed may not come back as it was. */
static void retire_remapped(struct graph *graph)
{
    list_for_each (struct viola_node, node, &graph->nodes)
        node_identify(node);
    list_for_each (struct export, export, &graph->exports) {
        const struct export_config *config = export->config;
        bool is_from_wildcard = export->is_from_wildcard;

        if (edge_is_preserved(&export->edge, export->edge.node) &&
            (!export->edge.is_serving || export->losses >= node_count_losses(export->edge.node)) &&
            !(is_from_wildcard && (!node_is_open(export->edge.node) ||
                                   volume_has_layer(export->edge.node, graph->checked))))
            continue;
        export_retire(graph, export);
        if (!is_from_wildcard)
            export_create(graph, config);
    }
}

static bool has_failed_flush(const struct graph *graph, const struct viola_node *node)
{
    for (size_t i = 0; !node->child_count && i < graph->failed_count; i++)
        if (graph->failed_identities[i] == node->id.identity)
            return true;
    return false;
}

void graph_settle(struct graph *graph)
{
    retire_remapped(graph);
    list_for_each (struct viola_node, node, &graph->nodes) {
        node_set_written_off(node, false);
        node->before.child_count = 0;
        for (size_t i = 0; i < node->child_count; i++)
            edge_settle(&node->children[i]);
        node->before.settled_child_count = node->child_count;
        node->before.size = node->size;
        node_identify(node);
        if (node->store)
            store_hooks->settle(node);
        for (size_t i = 0; node_is_open(node) && i < node->child_count; i++)
            if (node->children[i].is_unused_path)
                node_write_off(node->children[i].node, true);
        if (node_is_open(node) && node->layer->reshaped)
            node->layer->reshaped(node);
        volumes_sweep(node);
        node->before.was_blank = false;
        node->io.flush_error = !has_failed_flush(graph, node) ? 0
                               : node->io.flush_error         ? node->io.flush_error
                                                              : -EIO;
    }
    list_for_each (struct export, export, &graph->exports)
        export_settle(graph, export);
    graph_health_changed(graph);
    wake_all(&graph->changed);
}

void graph_log_failures(struct graph *graph)
{
    list_for_each (struct viola_node, node, &graph->nodes) {
        uint64_t reason = hash_text(0, node->reason.text);

        if (node_is_open(node) || (!children_are_open(node) && !node_is_undecided(node)) ||
            reason == node->health.logged_reason || node_condition(node) == NODE_STANDBY ||
            node_awaits_size(node) || node_is_deferred(node))
            continue;
        node->health.logged_reason = reason;
        log_about(LEVEL_ERROR, node->name, "%s", node->reason.text);
    }
}

void graph_save_settled(struct graph *graph)
{
    graph_keep_secrets(graph);
    graph_drop_lapsed_liens(graph);
    graph_record_orders(graph);
}
