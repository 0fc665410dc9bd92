/* lockout.h: whether an upgrade would take access away from a connected client. */
#pragma once

#include "graph/core/graph.h"

/* In the demands of a daemon whose defaults for access and for the writer are this program's. */
#define DEMAND_SAME_DEFAULTS "closed-by-default"

/* For a trial. Fails with -EBUSY, the clients, and the lines that would keep them. `graph` is NULL
 * while the disks are not open, and a clone is then not known for a clone. Blocks. */
int lockout_check(const json_t *demands, const struct checked_config *next, struct graph *graph,
                  struct error *error);
