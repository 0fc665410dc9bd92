/* reliance.c: tracks which nodes no parent needs any more, and which have lost writes. */
#include "graph/core/graph.h"
#include "graph/core/store_hooks.h"
#include "graph/fault/loss.h"

/* True, for example, for a disk whose slices have all been dropped by their arrays. */
static bool are_parents_written_off(const struct viola_node *node)
{
    list_for_each (struct viola_node, parent, &node->graph->nodes)
        if (node_has_child(parent, node) && !parent->health.is_written_off)
            return false;
    return true;
}

void node_forget_failed_flush(struct viola_node *sink)
{
    struct graph *graph = sink->graph;

    for (size_t i = graph->failed_count; sink->io.flush_error && i-- > 0;)
        if (graph->failed_identities[i] == sink->id.identity)
            graph->failed_identities[i] = graph->failed_identities[--graph->failed_count];
    graph->has_unsaved_losses |= sink->io.flush_error != 0;
    sink->io.flush_error = 0;
}

/* The disks of a written-off node may lose their caches, and a hung disk may not report that before
 * the process ends. So the node's tail is not trusted meanwhile. */
void node_set_written_off(struct viola_node *node, bool is_written_off)
{
    node->health.is_written_off = is_written_off;
    if (node->store && node_is_open(node))
        store_hooks->mark_tail(node, is_written_off ? TAIL_MARK_SUSPENDED : TAIL_MARK_RESUMED);
}

void node_write_off(struct viola_node *node, bool is_written_off)
{
    if (node->spec->config->parent_count > 1 &&
        !(is_written_off ? are_parents_written_off(node) : node->health.is_written_off))
        return;
    node_set_written_off(node, is_written_off);
    for (size_t i = 0; i < node->child_count; i++)
        if (is_written_off || edge_is_relied_on(&node->children[i]))
            node_write_off(node->children[i].node, is_written_off);
    if (is_written_off && node->io.flush_error) {
        node_forget_failed_flush(node);
        node_schedule_reopen(node, REOPEN_LOST_WRITES);
    }
}

void viola_rely_on(struct viola_node *node, struct viola_child *child, bool relies)
{
    if (child->role != EDGE_PATH)
        log_fatal("%s: its layer chooses among children that are not paths", node->name);
    child->is_unused_path = !relies;
    node_write_off(child->node, !relies);
}

bool node_must_reopen(const struct viola_node *node)
{
    for (size_t i = 0; i < node->child_count; i++)
        if (edge_is_relied_on(&node->children[i]) && node_must_reopen(node->children[i].node))
            return true;
    return node->life.reopen == REOPEN_LOST_WRITES;
}

bool node_has_lost_writes(const struct viola_node *node)
{
    for (size_t i = 0; i < node->child_count; i++)
        if (edge_is_relied_on(&node->children[i]) && node_has_lost_writes(node->children[i].node))
            return true;
    return node->io.flush_error || node_is_broken(node);
}

bool viola_has_lost_writes(const struct viola_child *child)
{
    return node_has_lost_writes(child->node);
}
