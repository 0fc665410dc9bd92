/* beneath.c: what a node inherits from the nodes beneath it: thin space, and the order of writes.
 */
#include "graph/io/request.h"

static bool writes_through(const struct viola_node *node)
{
    return node->child_count && (node->layer->flags & VIOLA_WRITES_THROUGH);
}

static bool has_space_of_child(const struct viola_node *node)
{
    return !node->volume.owner &&
           (writes_through(node) || (node->layer->flags & VIOLA_TRANSPARENT) ||
            node->spec->is_transparent);
}

bool viola_child_space(const struct viola_child *child, struct viola_space *space)
{
    *space = (struct viola_space){0};
    if (!child->node || !node_is_open(child->node))
        return false;

    struct viola_node *node = node_unlinked(child->node);
    const struct viola_layer *layer = node->layer;
    if (!node_is_open(node))
        return false;
    if (layer->space)
        return layer->space(node, space);
    if (!has_space_of_child(node) || !viola_child_space(node->children, space))
        return false;
    space->ignores_trims |= !layer->trim && !layer->io;
    return true;
}

/* A node keeps one reservation, which the several parents of a shared child would overwrite. */
void node_reserve_room(struct viola_node *node, uint64_t bytes)
{
    if (!node || !node_is_open(node) || !node_is_open(node = node_unlinked(node)))
        return;
    if (node->layer->reserve)
        node->layer->reserve(node, bytes);
    else if (has_space_of_child(node) && !(node->layer->flags & VIOLA_SHARES_CHILD))
        node_reserve_room(node->children[0].node, bytes);
}

bool node_orders_writes(const struct viola_node *node)
{
    if (!node_is_open(node))
        return false;
    node = node_unlinked(node);
    return (node->layer->flags & VIOLA_ORDERS_WRITES) ||
           (!node->volume.owner && writes_through(node) &&
            node_orders_writes(node->children[0].node));
}
