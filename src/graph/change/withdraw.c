/* withdraw.c: takes a volume out of the graph, with its exports and the layers on it. */
#include "graph/change/graph_life.h"
#include "graph/change/node_life.h"
#include "graph/io/export.h"
#include "graph/volume/volume.h"

static bool is_served_by(const struct export *export, const struct viola_node *volume,
                         const struct viola_node *link)
{
    return export->edge.node == volume || (link && node_reaches(export->edge.node, link));
}

/* The exports are marked as retiring first, so that no client can arrive after the check. */
static int check_unused(struct viola_node *volume, const struct viola_node *link)
{
    struct graph *graph = volume->graph;
    struct error error;

    list_for_each (struct export, export, &graph->exports)
        export->is_retiring = is_served_by(export, volume, link);
    list_for_each (struct export, export, &graph->exports)
        if (export->is_retiring && graph->check_unused && graph->check_unused(export, &error) < 0)
            return viola_fail(volume->volume.owner, EBUSY, "'%s' is in use through export '%s': %s",
                              volume->name, export->name, error.text);
    return 0;
}

static int take_down(struct viola_node *volume, struct viola_node *link)
{
    struct graph *graph = volume->graph;

    if (link && node_is_open(link))
        graph_close_above(link);
    /* A request that was abandoned meanwhile has kept the link open. */
    if (link && node_is_open(link)) {
        graph_release(graph);
        graph->has_volume_changes = true;
        graph_ask_for_retry(graph);
        return viola_fail(volume->volume.owner, EBUSY, "requests to '%s' hang", volume->name);
    }
    volume->volume.is_withdrawn = true;
    node_mark_closed(volume, 0);
    list_for_each (struct export, export, &graph->exports) {
        if (export->edge.node == volume) {
            edge_hold(&export->edge);
            export_retire(graph, export);
        }
    }
    volume_drain(volume);
    volume_destroy(volume);
    graph_release(graph);
    if (link)
        graph_settle(graph);
    graph->has_volume_changes |= link != NULL;
    return 0;
}

/* Calls `leave` above the volume. Otherwise a cache would keep dirty data for a deleted volume. */
static void announce_leaving(const struct viola_node *link)
{
    list_for_each_reverse (struct viola_node, node, &link->graph->nodes) {
        if (node_is_open(node) && node->layer->leave && node_reaches(node, link)) {
            node_leave(node);
            node->health.needs_update = true; /* in case the node stays open */
        }
    }
}

static int withdraw(struct viola_node *volume, enum viola_withdrawal when)
{
    struct viola_node *owner = volume->volume.owner;
    struct graph *graph = volume->graph;

    /* The holder of `changing` may be closing the owner, and waiting for our caller to return. */
    while (graph->changing.is_locked && !node_is_closing(owner))
        wait_on(&graph->changing.unlocked);
    if (node_is_closing(owner))
        return viola_fail(owner, EBUSY, "it is being closed");
    LOCK_TO_END_OF_BLOCK(&graph->changing);

    struct viola_node *link = graph_find_node(graph, volume->name);
    int err = when == VIOLA_BY_FORCE ? 0 : check_unused(volume, link);
    if (!err && link && when == VIOLA_IF_UNNAMED)
        err = viola_fail(owner, EBUSY, "the config names '%s'", volume->name);
    if (!err && link && node_is_hung(link))
        err = viola_fail(owner, EBUSY, "requests to '%s' hang", volume->name);
    if (!err && link)
        announce_leaving(link);
    if (!err)
        err = take_down(volume, link);
    list_for_each (struct export, export, &graph->exports)
        export->is_retiring = false;
    wake_all(&graph->changed);
    return err;
}

int viola_withdraw(struct viola_node *volume, enum viola_withdrawal when)
{
    struct viola_node *owner = volume->volume.owner;

    if (owner->volume.lock_holder != fiber_self())
        return withdraw(volume, when);
    owner->volume.is_lent = true;
    wake_all(&owner->volume.released);

    int err = withdraw(volume, when);
    owner->volume.is_lent = false;
    return err;
}
