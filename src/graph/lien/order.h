/* order.h: guards the order and sizes of children that are laid end to end. Both calls may wait. */
#pragma once

#include "graph/core/graph.h"

/* Fails, with a reason, if the node's data would lie at other offsets than last time. */
int order_check(struct viola_node *node);

/* Records the children of each such node. Call it after the graph has settled. */
void graph_record_orders(struct graph *graph);
