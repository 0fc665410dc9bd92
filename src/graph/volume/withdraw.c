/* withdraw.c: taking a volume away, and the lock under which a layer changes its volumes. */
#include "graph/core/graph.h"
#include "graph/volume/volume.h"

static bool is_served_by(const struct export *export, const struct viola_node *volume,
                         const struct viola_node *link)
{
    return export->edge.node == volume || (link && node_reaches(export->edge.node, link));
}

/* Exports are doomed first, so that no client can arrive behind the check. */
static int check_unused(struct viola_node *volume, const struct viola_node *link)
{
    struct graph *graph = volume->graph;
    struct error error;

    list_for_each (struct export, export, &graph->exports)
        export->is_doomed = is_served_by(export, volume, link);
    list_for_each (struct export, export, &graph->exports)
        if (export->is_doomed && graph->check_unused && graph->check_unused(export, &error) < 0)
            return viola_fail(volume->volume.owner, EBUSY, "'%s' is in use through export '%s': %s",
                              volume->name, export->name, error.text);
    return 0;
}

static int take_down(struct viola_node *volume, struct viola_node *link)
{
    struct graph *graph = volume->graph;

    if (link && node_is_open(link))
        graph_close_above(link);
    /* A request that was abandoned meanwhile has kept it open. */
    if (link && node_is_open(link)) {
        graph_release(graph);
        graph->has_news = true;
        graph_ask_for_retry(graph);
        return viola_fail(volume->volume.owner, EBUSY, "requests to '%s' hang", volume->name);
    }
    volume->is_closing = true;
    volume->condition = NODE_MISSING;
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
    graph->has_news |= link != NULL;
    return 0;
}

/* Otherwise a cache would be left with dirty data for a volume that is no more. */
static void announce_leaving(const struct viola_node *link)
{
    list_for_each_reverse (struct viola_node, node, &link->graph->nodes) {
        if (node_is_open(node) && node->layer->leave && node_reaches(node, link)) {
            node_leave(node);
            node->needs_update = true; /* in case it can do without the volume */
        }
    }
}

static int withdraw(struct viola_node *volume, enum viola_withdrawal when)
{
    struct viola_node *owner = volume->volume.owner;
    struct graph *graph = volume->graph;

    /* Whoever holds the lock may be closing the owner, and waiting for the caller to return. */
    while (graph->changing.is_locked && !owner->is_closing)
        wait_until(&graph->changing.unlocked, viola_now() + VIOLA_MILLISECOND);
    if (owner->is_closing)
        return viola_fail(owner, EBUSY, "it is being closed");
    mutex_lock(&graph->changing);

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
        export->is_doomed = false;
    wake_all(&graph->changed);
    mutex_unlock(&graph->changing);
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

void viola_lock_volumes(struct viola_node *node)
{
    while (node->volume.lock_holder)
        wait_on(&node->volume.released);
    node->volume.lock_holder = fiber_self();
}

bool volumes_lock_or_borrow(struct viola_node *owner)
{
    while (owner->volume.lock_holder && !owner->volume.is_lent)
        wait_on(&owner->volume.released);
    if (!owner->volume.is_lent)
        viola_lock_volumes(owner);
    return owner->volume.is_lent;
}

void viola_unlock_volumes(struct viola_node *node)
{
    node->volume.lock_holder = NULL;
    wake_all(&node->volume.released);
}
