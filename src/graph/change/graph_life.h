/*
 * graph_life.h: opens, repairs and closes the graph as a whole.
 *
 * Except for graph_needs_retry(), these calls may wait, and the caller holds `changing`.
 */
#pragma once

#include "graph/core/graph.h"

/* Takes over the config, and opens all that can be opened. */
void graph_open(struct graph *graph, struct checked_config *checked);

/* Takes over the config and runs each layer's `init`, opening only the nodes that this needs. */
int graph_initialize(struct graph *graph, struct checked_config *checked, struct error *error);

/* Opens nodes that are closed or broken, and passes growth on to parents. True if it did any. */
bool graph_retry(struct graph *graph);

/* Whether graph_retry() should be called from time to time. */
bool graph_needs_retry(const struct graph *graph);

/* Drains and closes the node and all that depend on it. graph_retry() opens them again. */
void graph_close_above(struct viola_node *node);

/* Has each layer that holds data which its first child lacks write that data. Logs failures. */
void graph_drain(struct graph *graph);

/* Both return the first failure of a flush. graph_retry() can open closed nodes again. */
int graph_flush(struct graph *graph, struct error *error);
int graph_close(struct graph *graph, struct error *error);

/* Call after graph_close(), with no clients left. Frees nothing while a hung node is still open. */
void graph_free(struct graph *graph);
