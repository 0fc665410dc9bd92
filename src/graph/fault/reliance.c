/* reliance.c: which children a node depends on, and which it has written off. */
#include "graph/core/graph.h"
#include "graph/core/store_hooks.h"

/* As for a disk whose slices have all been dropped by their arrays. */
static bool are_parents_written_off(const struct viola_node *node)
{
    list_for_each (struct viola_node, parent, &node->graph->nodes)
        for (size_t i = 0; i < parent->child_count; i++)
            if (parent->children[i].node == node && !parent->is_written_off)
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

static void forgive_lost_writes(struct viola_node *sink)
{
    node_forget_failed_flush(sink);
    sink->must_reopen = true;
    graph_ask_for_retry(sink->graph);
}

bool edge_is_relied_on(const struct viola_child *edge)
{
    return !edge->is_spare_path && store_relies_on(edge);
}

/* Its disks may lose their caches, and a hung one may not say so before the process has gone. */
void node_set_written_off(struct viola_node *node, bool is_written_off)
{
    node->is_written_off = is_written_off;
    if (node->store && node_is_open(node))
        store_suspend_tail(node, is_written_off);
}

/* It goes down only as far as nothing else uses the nodes. */
void node_write_off(struct viola_node *node, bool is_written_off)
{
    if (node->spec->config->parent_count > 1 &&
        !(is_written_off ? are_parents_written_off(node) : node->is_written_off))
        return;
    node_set_written_off(node, is_written_off);
    for (size_t i = 0; i < node->child_count; i++)
        if (is_written_off || edge_is_relied_on(&node->children[i]))
            node_write_off(node->children[i].node, is_written_off);
    if (is_written_off && node->io.flush_error)
        forgive_lost_writes(node);
}

void viola_rely_on(struct viola_node *node, struct viola_child *child, bool relies)
{
    if (!spec_has_flag(node->spec, VIOLA_PATHS))
        log_fatal("%s: its layer chooses among children that are not paths", node->name);
    child->is_spare_path = !relies;
    node_write_off(child->node, !relies);
}

bool node_must_reopen(const struct viola_node *node)
{
    for (size_t i = 0; i < node->child_count; i++)
        if (edge_is_relied_on(&node->children[i]) && node_must_reopen(node->children[i].node))
            return true;
    return node->must_reopen;
}

bool node_depends_on(const struct viola_node *top, const struct viola_node *node)
{
    for (size_t i = 0; node != top && i < top->child_count; i++)
        if (edge_is_relied_on(&top->children[i]) && node_depends_on(top->children[i].node, node))
            return true;
    return node == top;
}
