/* audit.h: who can read and write each export, for `violactl access`. */
#pragma once

#include "graph/core/graph.h"

/*
 * A list with an entry for each export, or only for the export or wildcard's volume named `only`.
 * A wildcard has an entry for each set of its volumes that the same rules hold for. `listeners`
 * is a list of texts that start with "unix:" or "tcp:".
 */
json_t *audit_exports(const struct graph *graph, const json_t *listeners, const char *only);

/* "FILE:LINE". */
json_t *audit_origin(struct origin origin);
