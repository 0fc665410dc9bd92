/* describe.h: graphs and layers as the JSON that violactl prints. */
#pragma once

#include "control/control.h"
#include "graph/core/graph.h"

/* Describes the running graph. With `only`: just that node, the nodes beneath, and its exports. */
json_t *describe_graph(const struct graph *graph, const struct viola_node *only);

/* Like describe_graph(), without what only a running daemon knows. */
json_t *describe_config(const struct checked_config *checked);

json_t *describe_plugin(const struct plugin *plugin);
json_t *describe_counters(const struct counters *counters);

/* measure.c and metrics.c: the counters at one instant, for `violactl top` and for metrics. */

/* {"time", "nodes", "exports"}, where docs/monitoring.md describes the items. */
json_t *measure_graph(const struct graph *graph);

/* Formats the result of measure_graph() for Prometheus. The caller frees the text. This blocks, and
 * any thread may call it. */
char *metrics_format(const json_t *measures, size_t *length);
