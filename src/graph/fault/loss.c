/*
 * loss.c: handles disks that drop unflushed writes while the daemon runs.
 *
 * For the stores above the disk, that is like a power cut. Their tails describe data that may be
 * gone, and their clients have had replies for writes that are lost.
 */
#include "graph/fault/loss.h"

#include "base/text.h"
#include "graph/core/graph.h"
#include "graph/core/store_hooks.h"

static bool has_other_path(const struct viola_node *parent, const struct viola_child *lost)
{
    for (const struct viola_child *edge = parent->children;
         edge < parent->children + parent->child_count; edge++)
        if (edge != lost && !edge->is_unused_path && !node_has_lost_writes(edge->node))
            return true;
    return false;
}

/* Whether the parent's clients keep their writes when the child loses its own. */
static bool can_do_without(const struct viola_node *parent, const struct viola_child *edge)
{
    return parent->layer->suffices || edge->role == EDGE_SIDE_STORE ||
           edge->role == EDGE_DESTINATION ||
           (edge->role == EDGE_PATH && has_other_path(parent, edge));
}

static void mark_tail(struct viola_node *node, enum tail_mark mark)
{
    if (node->store)
        store_hooks->mark_tail(node, mark);
}

/* A node that is opening or closing commits to its store too. */
static bool is_active(const struct viola_node *node)
{
    return node_is_open(node) || node_store_status(node).has_tail;
}

/* With an overlay the store works on a copy of its tail, so the real tail counts as closed. */
static bool has_tail_open(const struct viola_node *node)
{
    return is_active(node) && !node->overlay;
}

static void spread_above(const struct viola_node *node)
{
    list_for_each (struct viola_node, parent, &node->graph->nodes) {
        for (size_t i = 0; is_active(parent) && i < parent->child_count; i++) {
            if (parent->children[i].node != node)
                continue;
            /* The parent decides at its next opening whether its clients have lost anything. */
            if (parent->children[i].role == EDGE_SIDE_STORE)
                mark_tail(parent, TAIL_MARK_DOUBTED);
            if (can_do_without(parent, &parent->children[i]))
                continue;
            mark_tail(parent, TAIL_MARK_LOST);
            spread_above(parent);
        }
    }
}

void node_lose_unflushed(struct viola_node *node)
{
    /* A node that is still opening may hold unflushed writes of a process that died. */
    bool had_any = node->io.last_write > node->io.last_flushed_write || node->layer->volume ||
                   !node_is_open(node);

    mark_tail(node, had_any ? TAIL_MARK_LOST : TAIL_MARK_DOUBTED);
    if (had_any)
        spread_above(node);
}

void node_break(struct viola_node *node, const char *format, ...)
{
    struct error text;

    ERROR_FROM_ARGUMENTS(&text, format);
    text_replace(&node->health.failure_reason, text.text);
    log_about(LEVEL_ERROR, node->name, "%s", text.text);
    node_schedule_reopen(node, REOPEN_BROKEN);
    node_lose_unflushed(node);
}

/* The tails to void, by name, since nodes can be destroyed while the marks are written. */
struct marks {
    struct mark {
        const char *node, *member;
    } * all;
    size_t count;
};

/* A parent that may do without the node gets a mark for that member only. It decides when it opens,
 * and then tells its own parents. */
static void find_closed_above(const struct viola_node *node, struct marks *marks)
{
    list_for_each (struct viola_node, parent, &node->graph->nodes) {
        for (size_t i = 0; i < parent->child_count; i++) {
            const struct viola_child *edge = &parent->children[i];

            if (edge->node != node || edge->role == EDGE_DESTINATION ||
                (has_tail_open(parent) && can_do_without(parent, edge)))
                continue;
            if (edge->role == EDGE_SIDE_STORE ||
                (parent->layer->suffices && edge->role != EDGE_METADATA)) {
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
        err = store_hooks->void_tail(marks.all[i].node, marks.all[i].member, error);
    free(marks.all);
    return err;
}

int node_record_loss(struct viola_node *node)
{
    struct graph *graph = node->graph;

    *APPEND(graph->losses, graph->loss_count) = node_store_status(node).id;
    graph->has_unsaved_losses = true;
    return node_void_tails_above(node, &node->reason);
}

uint64_t node_count_losses(const struct viola_node *node)
{
    uint64_t count = 0;

    node = node_or_owner(node);
    for (size_t i = 0; node->store && i < node->graph->loss_count; i++)
        count += node->graph->losses[i] == node_store_status(node).id;
    for (size_t i = 0; node->graph->loss_count && i < node->child_count; i++)
        count += can_do_without(node, &node->children[i])
                     ? 0
                     : node_count_losses(node->children[i].node);
    return count;
}
