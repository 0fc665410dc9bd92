/* node_life.h: creates, formats, opens, updates and closes one node. */
#pragma once

#include "graph/core/graph.h"

struct viola_node *node_create(struct graph *graph, const char *name);
void node_destroy(struct viola_node *node);

/* Gives a closed node its spec, and edges to the nodes that the spec names. */
void node_bind(struct viola_node *node, const struct node_spec *spec);

/* Each runs the layer's callback of that name, and may wait. A failure sets the node's `reason`. */
int node_init(struct viola_node *node);
int node_open(struct viola_node *node);
int node_update(struct viola_node *node, const struct node_spec *spec);
int node_leave(struct viola_node *node);

/* Opens the node and those beneath it, as far as they can be opened. May wait. */
void node_open_with_children(struct viola_node *node);

/* Returns the result of the last flush. A hung node stays open. May wait. */
int node_close(struct viola_node *node);

/* full.c: what graph_retry() does when a sink or a thin child is full. Both calls may wait. */

/* Notices that a sink has room again. True if a node with an overlay can now open for writing. */
bool full_has_ended(struct viola_node *node);

/* Opens for reading the nodes that could not open for lack of space. True if there were any. */
bool full_open_for_reading(struct graph *graph);
