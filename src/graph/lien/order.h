/* order.h: the order and sizes of children that are laid end to end. Both may wait. */
#pragma once

#include "graph/core/graph.h"

/* For a node that is about to open. Fails, with a reason, if data would be at other offsets than
 * when its children were last served. */
int order_check(struct viola_node *node);

/* After the graph has settled. */
void graph_record_orders(struct graph *graph);
