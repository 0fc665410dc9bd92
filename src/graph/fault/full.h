/* full.h: when a sink, or a thin child, has no space left. */
#pragma once

#include "graph/core/graph.h"

/* For a change that has ended in -ENOSPC. It does not wait. */
void full_note(struct viola_node *node, const struct viola_request *request);

/* What is wrong with the node for lack of space, or NULL. The second gives the way out. */
const char *full_problem(const struct viola_node *node);
void full_advise(const struct viola_node *node, struct error *risk, struct error *fix);

/* The rest are for graph_retry(), and may wait. */

/* Notices that a sink has room again. Tells whether a node that is open only for reading should be
 * opened again. */
bool full_has_ended(struct viola_node *node);

/* Opens for reading what could not open for lack of space. Tells whether there was any. */
bool full_open_for_reading(struct graph *graph);
