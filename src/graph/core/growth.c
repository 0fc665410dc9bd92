/* growth.c: tells whether a node may grow, given the layers on it. */
#include "base/units.h"
#include "graph/core/graph.h"

/* The nearest node above in which data would move if this one grew. */
static const struct viola_node *find_obstacle(const struct viola_node *node)
{
    list_for_each (struct viola_node, parent, &node->graph->nodes) {
        bool stops_growth =
            (parent->layer->flags & VIOLA_SHARES_CHILD) && parent->claim.end != UINT64_MAX;

        for (size_t i = 0; node_is_open(parent) && i < parent->child_count; i++) {
            if (parent->children[i].node != node || stops_growth)
                continue;
            if ((parent->layer->flags & VIOLA_END_TO_END) && i + 1 < parent->child_count)
                return parent;

            const struct viola_node *obstacle = find_obstacle(parent);
            if (obstacle)
                return obstacle;
        }
    }
    return NULL;
}

int node_may_grow(struct viola_node *node)
{
    const struct viola_node *obstacle = find_obstacle(node);

    if (!obstacle)
        return 0;
    return FAIL(&node->reason, EINVAL,
                "it must stay at %s (%llu bytes): only the last child of '%s' may grow, or the "
                "data after it would move",
                format_size(node->size).text, (unsigned long long)node->size, obstacle->name);
}
