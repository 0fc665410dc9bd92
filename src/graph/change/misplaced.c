/*
 * misplaced.c: finds two disks that must trade places, and trades them.
 *
 * Device names change between boots. A store finds its own members in any order, but not a disk
 * that the config now puts beneath another store. The two disk sections then trade places in the
 * running graph, so that each disk lies beneath the store that its label names.
 */

#include "graph/change/graph_life.h"
#include "graph/change/node_life.h"
#include "graph/core/store_hooks.h"

/* The name by which the config's `on` keys mean this position in the graph. */
static const char *place_of(const struct node_spec *spec)
{
    return spec->stands_in_for ? spec->stands_in_for : spec->config->name;
}

/* Moves a disk's section into `spec`, which keeps its index and its parents. */
static void fill_place(struct checked_config *checked, size_t index, struct node_spec disk,
                       struct node_config section)
{
    struct node_spec *spec = &checked->nodes[index];
    struct node_config *config = checked->config.nodes[index];

    disk.stands_in_for = place_of(spec) == section.name ? NULL : place_of(spec);
    disk.config = config;
    disk.first_sink = spec->first_sink;
    disk.next_sink = spec->next_sink;
    section.index = index;
    section.parent_count = config->parent_count;
    section.is_unused = config->is_unused;
    *spec = disk;
    *config = section;
}

static void trade_places(struct checked_config *checked, const struct node_spec *a,
                         const struct node_spec *b)
{
    struct node_spec a_disk = *a;
    struct node_config a_section = *a->config;
    size_t b_index = b->config->index;

    fill_place(checked, a_section.index, *b, *b->config);
    fill_place(checked, b_index, a_disk, a_section);
}

/* In a cluster every host must mean the same disk by a section. */
static bool may_trade(const struct node_spec *a, const struct node_spec *b)
{
    return a != b && a->backing_path && b->backing_path && !a->config->child_count &&
           !b->config->child_count && a->first_sink == b->first_sink &&
           a->is_read_only == b->is_read_only && !a->checked->config.cluster.name;
}

static bool holds_label(const struct viola_node *node, size_t child)
{
    enum edge_role role = node->children[child].role;

    if (!node->spec->has_store || node->spec->metadata_index)
        return node->spec->has_store && role == EDGE_METADATA;
    return role == EDGE_MEMBER || role == EDGE_SPARE || role == EDGE_SIDE_STORE;
}

/* Returns the single disk that a child lies on, with no store in between; or NULL. */
static struct viola_node *only_disk_beneath(const struct viola_child *edge)
{
    struct viola_node *node = edge->node;

    while (node->child_count == 1 && !node->spec->has_store && !node->spec->config->is_link)
        node = node->children[0].node;
    return node->child_count || !node->spec->backing_path || node_is_deferred(node) ? NULL : node;
}

/* Opens the child, and returns the interned name of the node that its label names, or NULL. */
static const char *owner_of(struct viola_child *edge)
{
    node_open_with_children(edge->node);
    edge_release(edge);
    return node_is_open(edge->node) && !node_is_hung(edge->node) ? store_hooks->read_owner(edge)
                                                                 : NULL;
}

/* Whether the disk can be closed without taking it from a store or a client. */
static bool is_idle(const struct viola_node *disk)
{
    list_for_each (struct viola_node, node, &disk->graph->nodes)
        if (node_is_open(node) && node_depends_on(node, disk) &&
            (node->store || node_is_hung(node)))
            return false;
    list_for_each (struct export, export, &disk->graph->exports)
        if (export->clients && node_depends_on(export->edge.node, disk))
            return false;
    return true;
}

/* Finds an absent or foreign disk of `owner`, which sits where `disk` belongs. */
static struct viola_node *find_stand_in(struct viola_node *owner, const struct viola_node *disk)
{
    for (size_t i = 0; i < owner->child_count; i++) {
        struct viola_node *other = only_disk_beneath(&owner->children[i]);

        if (holds_label(owner, i) && other && may_trade(disk->spec, other->spec) &&
            is_idle(other) && owner_of(&owner->children[i]) != owner->name)
            return other;
    }
    return NULL;
}

static void rebind(struct viola_node *disk)
{
    disk->name = disk->spec->config->name;
    node_bind(disk, disk->spec);
}

static void send_to(struct viola_node *disk, struct viola_node *stand_in, const char *owner)
{
    graph_close_above(disk);
    graph_close_above(stand_in);
    graph_print(disk->graph, "'%s' (%s) has the label of '%s', so it trades places with '%s'",
                disk->name, disk->spec->backing_path, owner, stand_in->name);
    trade_places(disk->graph->checked, disk->spec, stand_in->spec);
    rebind(disk);
    rebind(stand_in);
}

/* Whether another store in the hierarchy lies directly on a disk, which might be this node's. */
static bool has_neighbour(const struct viola_node *node)
{
    list_for_each (struct viola_node, other, &node->graph->nodes)
        for (size_t i = 0; other != node && i < other->child_count; i++)
            if (other->spec->first_sink == node->spec->first_sink && holds_label(other, i) &&
                only_disk_beneath(&other->children[i]))
                return true;
    return false;
}

bool node_return_misplaced_disk(struct viola_node *node)
{
    if (!node->spec->has_store || !has_neighbour(node))
        return false;
    for (size_t i = 0; i < node->child_count; i++) {
        struct viola_node *disk = only_disk_beneath(&node->children[i]);
        const char *name = holds_label(node, i) && disk ? owner_of(&node->children[i]) : NULL;
        struct viola_node *owner = name ? graph_find_node(node->graph, name) : NULL;
        struct viola_node *stand_in = owner && owner != node ? find_stand_in(owner, disk) : NULL;

        if (stand_in && is_idle(disk)) {
            send_to(disk, stand_in, name);
            return true;
        }
    }
    return false;
}

static bool is_same_disk(const struct backing *a, const struct backing *b)
{
    return a->medium == b->medium && a->span.start == b->span.start;
}

/* Whether the next config names the disk beneath the parent that it has now. */
static bool is_put_right(const struct viola_node *disk, const struct node_spec *next)
{
    const struct config *config = &next->checked->config;

    for (size_t i = 0; i < config->node_count; i++) {
        const struct viola_node *parent = graph_find_node(disk->graph, config->nodes[i]->name);

        for (size_t child = 0; parent && child < config->nodes[i]->child_count; child++)
            if (config->nodes[i]->children[child] == next->config && node_has_child(parent, disk))
                return true;
    }
    return false;
}

static void keep_in_place(const struct viola_node *disk, struct checked_config *next)
{
    const struct node_spec *same = NULL, *place = NULL;

    for (const struct node_spec *spec = next->nodes; spec < next->nodes + next->config.node_count;
         spec++) {
        same = spec->backing_path && is_same_disk(&spec->backing, &disk->backing) ? spec : same;
        place = place_of(spec) == disk->spec->stands_in_for ? spec : place;
    }
    if (same && place && may_trade(same, place) && !is_put_right(disk, same))
        trade_places(next, same, place);
}

void graph_keep_disks_in_place(const struct graph *graph, struct checked_config *next)
{
    list_for_each (struct viola_node, node, &graph->nodes)
        if (node->spec->stands_in_for && node_is_open(node))
            keep_in_place(node, next);
}
