/* full.h: what graph_retry() does when a sink or a thin child is full. Both calls may wait. */
#pragma once

#include "graph/core/graph.h"

/* Notices that a sink has room again. True if a node with an overlay can now open for writing. */
bool full_has_ended(struct viola_node *node);

/* Opens for reading the nodes that could not open for lack of space. True if there were any. */
bool full_open_for_reading(struct graph *graph);
