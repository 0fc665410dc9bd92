/*
 * stateful.h: what the graph asks of a node's store. src/store implements it.
 *
 * Those that return an int may wait. Opening, formatting and updating leave a reason in the node.
 */
#pragma once

#include "base/json.h"
#include "graph/node.h"

/* Formats the children unless they are this node's already. */
int store_init(struct viola_node *node);

/* Checks the labels, recovers, and sets `node->store` and the windows of the edges. */
int store_open(struct viola_node *node);

/* Takes in children that have grown. */
int store_update(struct viola_node *node);

/* `is_flushed` tells whether the layer has written out all that it held. */
int store_close(struct viola_node *node, bool is_flushed);

/* The graph has a new shape, which the labels are to record soon. */
void store_follow_graph(struct viola_node *node);

/* A hash of the UUID. */
uint64_t store_id(const struct viola_node *node);

json_t *store_describe(const struct viola_node *node);
