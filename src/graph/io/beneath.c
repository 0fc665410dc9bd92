/* beneath.c: what a node inherits from the nodes beneath it: thin space, and the order of writes.
 */
#include "graph/io/request.h"

static bool writes_through(const struct viola_node *node)
{
    return node->child_count && (node->layer->flags & VIOLA_WRITES_THROUGH);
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
    if (node->volume.owner ||
        !(writes_through(node) || (layer->flags & VIOLA_TRANSPARENT) ||
          node->spec->is_transparent) ||
        !viola_child_space(node->children, space))
        return false;
    space->ignores_trims |= !layer->trim && !layer->io;
    return true;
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
