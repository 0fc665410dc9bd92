/* graph_life.c: opens, formats and closes the graph as a whole. */
#include "graph/change/graph_life.h"

#include <stdlib.h>

#include "graph/change/node_life.h"
#include "graph/check/checked_config.h"
#include "graph/io/export.h"
#include "graph/io/request.h"
#include "graph/volume/volume.h"

/* How long closing waits for abandoned requests. Those of a dropped member mostly end at once. */
#define ABANDONED_PATIENCE VIOLA_SECOND

static void populate(struct graph *graph, struct checked_config *checked)
{
    graph->checked = checked;
    graph->lock_deadline = viola_now() + LOCK_PATIENCE;
    for (size_t i = 0; i < checked->config.node_count; i++)
        node_bind(node_create(graph, checked->nodes[i].config->name), &checked->nodes[i]);
}

void graph_open(struct graph *graph, struct checked_config *checked)
{
    populate(graph, checked);
    for (size_t i = 0; i < checked->config.export_count; i++)
        export_create(graph, &checked->config.exports[i]);
    graph_retry(graph);
}

/* Opens the unused nodes, since any of them may be a member that is being replaced. */
static void open_unused_before(const struct viola_node *last)
{
    list_for_each (struct viola_node, node, &last->graph->nodes) {
        if (node == last)
            break;
        if (node->spec->config->is_unused)
            node_open_with_children(node);
    }
}

/* An encrypting node may take its key from an open one, which its parent would open only later. */
static void open_encrypting_before(const struct viola_node *last)
{
    list_for_each (struct viola_node, node, &last->graph->nodes) {
        if (node == last)
            break;
        if (node->layer == last->layer && node->spec->first_sink == last->spec->first_sink)
            node_open_with_children(node);
    }
}

/* This must precede all formatting, or a new disk could get the name of one that has moved. */
static int return_misplaced_disks(struct graph *graph, struct error *error)
{
    size_t trades_left = graph->checked->config.node_count;

    list_for_each (struct viola_node, node, &graph->nodes)
        while (trades_left && node_return_misplaced_disk(node))
            trades_left--;
    graph_close(graph, &(struct error){""});
    list_for_each (struct viola_node, node, &graph->nodes)
        if (node->spec->stands_in_for && json_array_size(graph->forced))
            return FAIL(error, EINVAL,
                        "by their labels, '%s' and '%s' have each other's paths, so --force could "
                        "overwrite the wrong one; put their paths right first",
                        node->name, node->spec->stands_in_for);
    return 0;
}

int graph_initialize(struct graph *graph, struct checked_config *checked, struct error *error)
{
    graph->is_initializing = true;
    populate(graph, checked);

    int err = return_misplaced_disks(graph, error);
    if (err)
        return err;
    list_for_each (struct viola_node, node, &graph->nodes) {
        if (node->spec->has_changing_members)
            open_unused_before(node);
        if (spec_has_flag(node->spec, VIOLA_ENCRYPTS))
            open_encrypting_before(node);
        if (!node_has_init(node))
            continue;
        for (size_t i = 0; i < node->child_count; i++)
            node_open_with_children(node->children[i].node);
        /* A node with members or volumes has more to create once it is open. */
        bool opens = node->spec->has_changing_members || node->layer->volume;
        if ((node_init(node) == 0 && (!opens || node_open(node) == 0)) || node_awaits_volume(node))
            continue;
        if (err)
            graph_print(graph, "%s: %s", node->name, node->reason.text);
        else
            err = FAIL(error, EIO, "%s: %s", node->name, node->reason.text);
    }
    return err;
}

/* Before the host stops, since only its state-dir records that a child lacks data. */
void graph_drain(struct graph *graph)
{
    list_for_each_reverse (struct viola_node, node, &graph->nodes) {
        if (!node_is_open(node) || !node->child_count || !node->children[0].is_bound ||
            node_is_broken(node) || node->health.is_written_off || node_is_hung(node))
            continue;
        log_about(LEVEL_INFO, node->name, "writing what it holds to '%s'",
                  node->children[0].node->name);
        if (node_leave(node) < 0)
            log_about(LEVEL_ERROR, node->name, "%s", node->reason.text);
    }
}

static int keep_first(int first_err, int err, const struct viola_node *node, struct error *error)
{
    if (first_err || !err)
        return first_err;
    return FAIL(error, -err, "%s: a flush failed, so recent writes may be lost: %s", node->name,
                strerror(-err));
}

int graph_flush(struct graph *graph, struct error *error)
{
    int err = 0;

    list_for_each_reverse (struct viola_node, node, &graph->nodes)
        if (node_is_open(node) && !node->health.is_written_off)
            err = keep_first(err, node_flush(node), node, error);
    return err;
}

int graph_close(struct graph *graph, struct error *error)
{
    uint64_t deadline = viola_now() + ABANDONED_PATIENCE;
    int err = 0;

    list_for_each_reverse (struct viola_node, node, &graph->nodes) {
        node_await_abandoned(node, deadline);
        err = keep_first(err, node_close(node), node, error);
    }
    return err;
}

void graph_free(struct graph *graph)
{
    list_for_each (struct viola_node, node, &graph->nodes)
        if (node_is_open(node))
            return;
    list_for_each (struct export, export, &graph->exports)
        export_retire(graph, export);
    list_for_each (struct viola_node, node, &graph->nodes)
        node_destroy(node);
    checked_config_free(graph->checked);
    free(graph->failed_identities);
    free(graph->losses);
    graph->failed_identities = graph->losses = NULL;
    graph->failed_count = graph->loss_count = 0;
    graph->checked = NULL;
}
