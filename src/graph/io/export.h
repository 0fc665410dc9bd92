/* export.h: where clients and their requests enter the graph. */
#pragma once

#include "graph/core/graph.h"

struct export *export_create(struct graph *graph, const struct export_config *config);
void export_retire(struct graph *graph, struct export *export);
void export_remove_client(struct export *export);

/* Records what the export shows after a change. */
void export_settle(const struct graph *graph, struct export *export);

/* Returns the export that a client gets by this name, or NULL. For a volume of a wildcard export,
 * it creates one. The wildcard itself is never returned. */
struct export *graph_offer_export(struct graph *graph, const char *name);

/* False while a client that asks for this name must wait for a change to end. */
bool graph_can_admit(const struct graph *graph, const char *name);

/* Like graph_offer_export(), but also checks a volume's liens. May wait. */
struct export *graph_admit_to_export(struct graph *graph, const char *name);

/* Runs a client's request. May wait. */
int export_submit(struct export *export, const struct viola_request *request);

/* Returns the node that tracks which ranges of the export have changed, or NULL. */
struct viola_node *export_tracker(const struct export *export);

/* Answers an extents request with the ranges that have changed since a mark. May wait. */
int export_describe_changes(struct export *export, const struct viola_request *request,
                            const char *mark);

/* Describes what a client relies on, for a later process to check: name, data and size. */
json_t *export_save_view(const struct export *export, bool is_read_only);

/* Returns the export if it still matches a saved view. Otherwise returns NULL, with the reason. */
struct export *export_find_view(struct graph *graph, const json_t *view, struct error *error);
