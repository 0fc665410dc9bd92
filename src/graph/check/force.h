/* force.h: finds what `violactl init --force` would overwrite. `forced` lists its arguments. */
#pragma once

#include "graph/core/graph.h"

/* Fails if an export of the running graph depends on storage that would be overwritten. */
int force_check_unused(const struct graph *graph, const struct checked_config *next,
                       const json_t *forced, struct error *error);

/* Lists the volumes and exports that would lose their data, as in "volume tank/db". */
json_t *force_list_losses(const struct graph *graph, const struct checked_config *next,
                          const json_t *forced);
