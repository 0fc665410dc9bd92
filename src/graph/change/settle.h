/* settle.h: the last steps of every change of the graph, in their order. */
#pragma once

#include "graph/core/graph.h"

/* Releases every held edge. */
void graph_release(struct graph *graph);

/* Records the present shape of the graph as the one that the next change must preserve. */
void graph_settle(struct graph *graph);

/* Logs why nodes are closed, once for each new reason. */
void graph_log_failures(struct graph *graph);

/* Stores what an undo could not have taken back: secrets, dropped liens and orders. May wait. */
void graph_save_settled(struct graph *graph);
