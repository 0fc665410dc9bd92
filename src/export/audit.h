/* audit.h: who can read and write each export, for `violactl access`. */
#pragma once

#include "graph/core/graph.h"

/* Lists an entry for each export, or only for the export or volume named `only`. A wildcard has one
 * entry for each group of volumes with the same rules. `listeners` is a list of texts that start
 * with "unix:" or "tcp:". */
json_t *audit_exports(const struct graph *graph, const json_t *listeners, const char *only);

/* Gives "FILE:LINE". */
json_t *audit_origin(struct origin origin);
