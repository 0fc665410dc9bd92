/*
 * loss.c: when disks have dropped unflushed writes while the daemon runs.
 *
 * For the stores above them that is a power cut. Their tails describe data that may be gone, and
 * their clients have been told of writes that are.
 */
#include <stdlib.h>

#include "graph/core/graph.h"
#include "graph/core/store_hooks.h"

static bool has_other_path(const struct viola_node *parent, size_t index)
{
    for (size_t i = 0; i < parent->child_count; i++) {
        const struct viola_child *edge = &parent->children[i];

        if (i != index && edge->is_path && !edge->is_spare_path &&
            !node_has_lost_writes(edge->node))
            return true;
    }
    return false;
}

static bool is_second(const struct viola_node *parent, size_t index)
{
    return index == 1 && spec_has_flag(parent->spec, VIOLA_MAY_LACK_SECOND);
}

static bool is_apart(const struct viola_node *parent, size_t index)
{
    struct viola_nodes apart = parent->spec->members;

    return apart.first && index >= apart.first && index < apart.first + apart.count;
}

static bool can_do_without(const struct viola_node *parent, size_t index)
{
    return parent->layer->suffices || has_other_path(parent, index) || is_apart(parent, index) ||
           is_second(parent, index);
}

/* One that is opening or closing commits to its store too. */
static bool is_active(const struct viola_node *node)
{
    return node_is_open(node) || (node->store && store_has_tail(node));
}

/* Under an overlay the store works on a copy of its tail, so the real one must get a mark. */
static bool has_tail_open(const struct viola_node *node)
{
    return is_active(node) && !node->overlay;
}

static void distrust(struct viola_node *node, bool has_clients_lost)
{
    if (node->store)
        store_distrust_tail(node, has_clients_lost);
}

static void spread_above(const struct viola_node *node)
{
    list_for_each (struct viola_node, parent, &node->graph->nodes) {
        for (size_t i = 0; is_active(parent) && i < parent->child_count; i++) {
            if (parent->children[i].node != node)
                continue;
            /* Whether that has cost its clients anything is decided when it next opens. */
            if (is_apart(parent, i))
                distrust(parent, false);
            if (can_do_without(parent, i))
                continue;
            distrust(parent, true);
            spread_above(parent);
        }
    }
}

void node_lose_unflushed(struct viola_node *node)
{
    /* One that is still opening may have a dead process's. */
    bool had_any = node->io.last_write > node->io.last_flushed_write || node->layer->volume ||
                   !node_is_open(node);

    distrust(node, had_any);
    if (had_any)
        spread_above(node);
}

/* By name, since nodes can go while the marks are written. */
struct marks {
    struct mark {
        const char *node, *member;
    } * all;
    size_t count;
};

/* A parent that may do without the node decides when it opens, and tells those above it then. */
static void find_closed_above(const struct viola_node *node, struct marks *marks)
{
    list_for_each (struct viola_node, parent, &node->graph->nodes) {
        for (size_t i = 0; i < parent->child_count; i++) {
            if (parent->children[i].node != node || is_second(parent, i) ||
                (has_tail_open(parent) && can_do_without(parent, i)))
                continue;
            if (is_apart(parent, i) ||
                (parent->layer->suffices && (!i || i != parent->spec->metadata_index))) {
                *APPEND(marks->all, marks->count) = (struct mark){parent->name, node->name};
                continue;
            }
            if (parent->spec->has_store && !has_tail_open(parent))
                *APPEND(marks->all, marks->count) = (struct mark){parent->name};
            find_closed_above(parent, marks);
        }
    }
}

int node_void_tails_above(const struct viola_node *node, struct error *error)
{
    struct marks marks = {0};
    int err = 0;

    find_closed_above(node, &marks);
    for (size_t i = 0; !err && i < marks.count; i++)
        err = store_void(marks.all[i].node, marks.all[i].member, error);
    free(marks.all);
    return err;
}

int node_record_loss(struct viola_node *node)
{
    struct graph *graph = node->graph;

    *APPEND(graph->losses, graph->loss_count) = store_id(node);
    graph->has_unsaved_losses = true;
    return node_void_tails_above(node, &node->reason);
}

uint64_t node_count_losses(const struct viola_node *node)
{
    uint64_t count = 0;

    node = node->volume.owner ? node->volume.owner : node;
    for (size_t i = 0; node->store && i < node->graph->loss_count; i++)
        count += node->graph->losses[i] == store_id(node);
    for (size_t i = 0; node->graph->loss_count && i < node->child_count; i++)
        count += can_do_without(node, i) ? 0 : node_count_losses(node->children[i].node);
    return count;
}
