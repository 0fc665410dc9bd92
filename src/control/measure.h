/* measure.h: the graph's counters at one instant, for `violactl top` and for metrics. */
#pragma once

#include "graph/core/graph.h"

/* {"time", "nodes", "exports"}, where docs/monitoring.md describes the items. */
json_t *measure_graph(const struct graph *graph);

/* Formats the result of measure_graph() for Prometheus. The caller frees the text. This blocks, and
 * any thread may call it. */
char *metrics_format(const json_t *measures, size_t *length);
