/* lockout.h: whether an upgrade would take access away from a connected client. */
#pragma once

#include "graph/core/graph.h"

/* A daemon sets this in its demands if it has this program's defaults for access and writers. */
#define DEMAND_SAME_DEFAULTS "closed-by-default"

/* For a trial. Fails with -EBUSY, and names the affected clients and the config lines that would
 * keep them. `graph` is NULL while the disks are not open, and clones are then not recognized.
 * Blocks. */
int lockout_check(const json_t *demands, const struct checked_config *next, struct graph *graph,
                  struct error *error);
