/* health.h: what `status` says about a node. Nothing here waits. */
#pragma once

#include "graph/core/node.h"

/* Returns "ok", "degraded", "rebuilding", "missing", "blank", "locked", "standby" or "failed". */
const char *node_state_name(const struct viola_node *node);

/* Returns what is wrong with the node, or NULL. */
const char *node_problem(const struct viola_node *node);

/* Returns why the node refuses to serve as a volume, or refuses any of its own volumes; or NULL.
 * `is_total` tells that nothing is left to serve. The text is valid until the next call. */
const char *node_refusal(const struct viola_node *node, bool *is_total);

/* Returns what the operator should know though the node works, or an empty text. */
struct error node_warning(const struct viola_node *node);

/* Has each layer bring its status fields up to date. */
void graph_refresh(const struct graph *graph);

bool node_is_nearly_full(const struct viola_node *node);

/* Records that a write has ended in -ENOSPC. */
void full_record(struct viola_node *node, const struct viola_request *request);

/* Returns what is wrong with the node for lack of space, or NULL. */
const char *full_problem(const struct viola_node *node);
