/*
 * route.h: which other exports serve the same data as an export.
 *
 * An export without `allow` must be no more open than those exports, which are called its limits. A
 * route is an export with its limits. They are found once, and reused for a wildcard's volumes.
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

/* `node` may be NULL. A clone is then not recognized as one. */
struct served served_volume(const char *name, const struct viola_node *node);

struct limit {
    const struct export_config *export;
    /* The volume that is limited. Its name is NULL if the limit applies to the whole route. */
    struct served volume;
    bool covers_copies; /* the volume's snapshots and clones */
};

struct route {
    const struct checked_config *checked;
    const struct graph *graph;
    const struct export_config *export;
    struct limit *limits;
    size_t limit_count;
    /* Caches the last link that was looked up, and its volume. */
    const struct node_config *link;
    struct served linked;
};

/* `export` must belong to `checked`. If `graph` is NULL, only the config counts. The route is valid
 * until the caller next waits. */
void route_open(struct route *route, const struct checked_config *checked,
                const struct graph *graph, const struct export_config *export);
void route_close(struct route *route);

/* A quick test. It is true for every limit of the export, but also for some other exports. */
bool export_can_limit(const struct checked_config *checked, const struct export_config *other,
                      const struct export_config *export);

/* `volume` is NULL unless the route is a wildcard. */
bool limit_covers(const struct limit *limit, const struct served *volume);

/* The export's section in the graph's checked config, or NULL. During an `apply`, `export->config`
 * can still belong to the checked config that is being replaced. */
const struct export_config *export_config_now(const struct graph *graph,
                                              const struct export *export);
