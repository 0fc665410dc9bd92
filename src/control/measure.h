/* measure.h: the graph's counters at one instant, for `violactl top` and for metrics. */
#pragma once

#include "graph/core/graph.h"

/* {"time", "nodes", "exports"}, where docs/monitoring.md describes the items. */
json_t *measure_graph(const struct graph *graph);

/* The same in Prometheus's text format. The caller frees it. It blocks, and is for any thread. */
char *metrics_format(const json_t *measures, size_t *length);
