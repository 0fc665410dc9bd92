/*
 * route.h: which other exports serve the same data as an export.
 *
 * An export without `allow` must be no more open than those exports. They are its limits. The
 * limits are found once for the export, so that each of a wildcard's volumes costs little.
 */
#pragma once

#include <viola/lineage.h>

#include "graph/core/graph.h"

/* One of the volumes that a wildcard serves. */
struct served {
    const char *name; /* as in "db@monday" */
    struct viola_lineage lineage;
    uint64_t identity; /* zero if unknown */
};

/* `node` may be NULL. A clone is then not known for a clone. */
struct served served_volume(const char *name, const struct viola_node *node);

struct limit {
    const struct export_config *export;
    /* The volume that the export serves, or a NULL name if the limit is for all of the route. */
    struct served volume;
    bool covers_copies; /* the volume's snapshots and clones */
};

struct route {
    const struct checked_config *checked;
    const struct graph *graph;
    const struct export_config *export;
    struct limit *limits;
    size_t limit_count;
    /* The last link that was looked up, and its volume. */
    const struct node_config *link;
    struct served linked;
};

/* `export` is the checked config's. `graph` may be NULL, and then only the config counts. The route
 * is valid until the caller next waits. */
void route_open(struct route *route, const struct checked_config *checked,
                const struct graph *graph, const struct export_config *export);
void route_close(struct route *route);

/* A quick test, which is true for each of the export's limits and for some exports that are not. */
bool export_can_limit(const struct checked_config *checked, const struct export_config *other,
                      const struct export_config *export);

/* `volume` is NULL unless the route is a wildcard. */
bool limit_covers(const struct limit *limit, const struct served *volume);

/* The export's section in the graph's checked config, or NULL. During an `apply`, `export->config`
 * can still belong to the checked config that is being replaced. */
const struct export_config *export_config_now(const struct graph *graph,
                                              const struct export *export);
