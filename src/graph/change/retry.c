/* retry.c: the repairs that the graph makes by itself, between changes of the config. */
#include "graph/change/graph_life.h"
#include "graph/change/node_life.h"
#include "graph/core/identity.h"
#include "graph/core/ownership.h"
#include "graph/core/store_hooks.h"
#include "graph/fault/health.h"
#include "runtime/host.h"

/* Nodes are closed from the top, so each has nothing in flight when its turn comes. */
void graph_close_above(struct viola_node *node)
{
    struct graph *graph = node->graph;

    list_for_each (struct export, export, &graph->exports)
        if (node_depends_on(export->edge.node, node))
            edge_hold(&export->edge);
    list_for_each_reverse (struct viola_node, other, &graph->nodes) {
        /* A store that does not rely on the node may still be probing it. */
        for (size_t i = 0; !node_depends_on(other, node) && i < other->child_count; i++)
            if (node_depends_on(other->children[i].node, node))
                edge_hold(&other->children[i]);
        if (node_depends_on(other, node))
            node_close(other);
    }
}

/* A disk that was unplugged and comes back is another device behind the same path. */
static bool is_replugged(const struct viola_node *node)
{
    if (!node->health.is_written_off || !node->spec->backing_path)
        return false;

    struct backing now = host->backing_of(node->spec->backing_path);
    return now.exists && now.medium != node->backing.medium;
}

static bool has_destination_again(const struct viola_node *node)
{
    return node->health.lacks_destination && node_is_open(node->children[1].node);
}

static bool has_grown_beneath(const struct viola_node *node)
{
    for (size_t i = 0; i < node->child_count; i++)
        if (node->children[i].is_serving && node->children[i].node->size > node->children[i].size)
            return true;
    return node->health.needs_update;
}

/* A dropped disk may have been opened while its capacity was zero. */
static bool may_have_regained_size(const struct viola_node *node)
{
    return node->health.is_written_off && node->spec->backing_path && !node_is_hung(node);
}

/* True, for example, for a cache whose fast disk appeared after the daemon started. */
static bool has_store_again(const struct viola_node *node)
{
    for (size_t i = 0; node->health.lacks_store && i < node->child_count; i++)
        if (node->children[i].role == EDGE_SIDE_STORE && !node->children[i].is_serving &&
            node_is_open(node->children[i].node))
            return true;
    return false;
}

/* A node that opened before its last member was unlocked would be degraded, and rebuild it. */
static bool waits_for_unlock(struct viola_node *node)
{
    for (size_t i = 0; node->secrets.awaits_unlock && i < node->child_count; i++) {
        const struct viola_node *child = node->children[i].node;

        if (node->children[i].role == EDGE_MEMBER && node_condition(child) == NODE_LOCKED) {
            node_mark_closed(node, node_fail_for_child(node, child));
            return true;
        }
    }
    return false;
}

static bool mend(struct viola_node *node)
{
    uint64_t size = node->size;
    bool had_failed = node->health.logged_reason;

    if (node_is_open(node)) {
        node->secrets.awaits_unlock = false;
        if ((has_grown_beneath(node) || may_have_regained_size(node)) &&
            node_update(node, node->spec) < 0)
            log_about(LEVEL_ERROR, node->name, "%s", node->reason.text);
        if (has_store_again(node))
            viola_reopen(node);
        if (node->size > size)
            log_info("%s has grown", node->name);
        return node->size > size;
    }
    if (node_is_deferred(node) || waits_for_unlock(node) || node_open(node) < 0)
        return false;
    node->secrets.awaits_unlock = false;
    node_identify(node);
    if (had_failed)
        log_about(LEVEL_INFO, node->name, "open now");
    return true;
}

/* Returns false if two disks have traded places, after which the pass must start again. */
static bool mend_all(struct graph *graph, bool may_trade, bool *has_changed)
{
    list_for_each (struct viola_node, node, &graph->nodes) {
        for (size_t i = 0; i < node->child_count; i++)
            edge_release(&node->children[i]);
        *has_changed |= mend(node);
        if (may_trade && node_condition(node) == NODE_FAILED && node_return_misplaced_disk(node))
            return false;
    }
    return true;
}

bool graph_retry(struct graph *graph)
{
    bool has_changed = graph->has_volume_changes;

    graph->has_volume_changes = false;
    list_for_each (struct viola_node, node, &graph->nodes)
        if (node_is_open(node))
            ownership_resign_if_broken(node);
    list_for_each (struct viola_node, node, &graph->nodes)
        if (node_is_open(node) &&
            (node->life.reopen != REOPEN_NOT_NEEDED || has_destination_again(node) ||
             ownership_has_ended(node) || is_replugged(node) || full_has_ended(node)) &&
            !node_is_hung(node))
            graph_close_above(node);
    /* A disk that hangs in `open` must not keep clients from the volumes of others. */
    graph->is_only_opening = true;
    wake_all(&graph->changing.unlocked);
    for (size_t trades_left = graph->checked->config.node_count;
         !mend_all(graph, trades_left, &has_changed);)
        trades_left--;
    has_changed |= full_open_for_reading(graph);
    graph->is_only_opening = false;
    graph->lock_deadline = 0;
    graph_release(graph);
    graph_settle(graph);
    graph_log_failures(graph);
    graph_save_settled(graph);
    if (graph->has_unsaved_losses && graph->on_lost_writes) {
        graph->has_unsaved_losses = false;
        graph->on_lost_writes();
    }
    return has_changed;
}

bool graph_needs_retry(const struct graph *graph)
{
    list_for_each (struct viola_node, node, &graph->nodes)
        if (node_condition(node) != NODE_STANDBY &&
            (!node_is_open(node) || node_fails_requests(node) || node->health.needs_update ||
             node->health.lacks_destination || ownership_has_ended(node) || full_problem(node) ||
             node_store_status(node).awaits_members))
            return true;
    return graph->has_volume_changes;
}
