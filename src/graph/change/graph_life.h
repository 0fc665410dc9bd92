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

/* settle.c: the last steps of every change of the graph, in their order. */

/* Releases every held edge. */
void graph_release(struct graph *graph);

/* Records the present shape of the graph as the one that the next change must preserve. */
void graph_settle(struct graph *graph);

/* Logs why nodes are closed, once for each new reason. */
void graph_log_failures(struct graph *graph);

/* Stores what an undo could not have taken back: secrets, dropped liens and orders. May wait. */
void graph_save_settled(struct graph *graph);

/* misplaced.c: disks of one hierarchy that have turned up under each other's paths. */

/* Moves one disk of a closed node to the store that the disk's label names, and returns whether it
 * did. Both traded disks are then closed, with all nodes on them. Writes nothing. May wait. */
bool node_return_misplaced_disk(struct viola_node *node);

/* Repeats the trades in the next config, unless the operator has corrected the paths there. */
void graph_keep_disks_in_place(const struct graph *graph, struct checked_config *next);
