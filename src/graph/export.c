/* export.c: where clients' requests enter the graph. */
#include <stdlib.h>

#include "graph/graph.h"

struct export *export_create(struct graph *graph, const struct export_config *config)
{
    static uint64_t last_serial;
    struct export *export = must_calloc(1, sizeof(*export));

    export->serial = ++last_serial;
    export->name = config->name;
    export->config = config;
    export->edge.node = graph_find_node(graph, config->node->name);
    list_append(&graph->exports, &export->link);
    return export;
}

void export_retire(struct graph *graph, struct export *export)
{
    list_remove(&graph->exports, &export->link);
    export->config = NULL;
    export->edge.node = NULL;
    export->edge.is_held = false;
    wake_all(&export->edge.changed);
    if (!export->clients)
        free(export);
    else if (graph->on_retire)
        graph->on_retire(export);
}

void export_add_client(struct export *export)
{
    export->clients++;
}

void export_remove_client(struct export *export)
{
    if (--export->clients == 0 && !export->config)
        free(export);
}

json_t *export_save_view(const struct export *export, bool is_read_only)
{
    return json_pack("{s:s, s:o, s:o, s:b}", "name", export->name, "fingerprint",
                     json_bits(export->edge.fingerprint), "size", json_bits(export->edge.size),
                     "read-only", is_read_only);
}

struct export *export_find_view(const struct graph *graph, const json_t *view, struct error *error)
{
    const char *name = json_member_text(view, "name");
    struct export *export = name && *name ? graph_find_export(graph, name) : NULL;

    if (!export)
        error_format(error, "export '%s' is not in the config", name ? name : "");
    else if (!export_is_serving(export))
        error_format(error, "export '%s' does not serve: %s: %s", name, export->edge.node->name,
                     export->edge.node->reason.text);
    else if (export->edge.fingerprint != json_member_bits(view, "fingerprint") ||
             export->edge.size < json_member_bits(view, "size"))
        error_format(error, "export '%s' shows other data than before", name);
    else if (export->edge.is_read_only && !json_member_is_true(view, "read-only"))
        error_format(error, "export '%s' has become read-only", name);
    else
        return export;
    return NULL;
}

/*
 * Overlapping changes run in the order in which they arrived, on whichever connection. So a write
 * that a closed connection left in flight cannot land on top of a later one.
 */
static int change_in_order(struct export *export, const struct viola_request *request)
{
    struct viola_node *node = export->edge.node;
    struct viola_request change = *request;
    struct range_hold hold;

    if (export->edge.is_read_only)
        return -EROFS;
    change.flags |= export->config->write_cache ? 0 : VIOLA_FUA;
    range_lock(&node->client_locks, &hold, span_of(request->offset, request->length), true);
    int err = node_submit(node, &change);
    range_unlock(&node->client_locks, &hold);
    return err;
}

int export_submit(struct export *export, const struct viola_request *request)
{
    int err = VIOLA_GONE;

    edge_enter(&export->edge);
    if (export->config)
        err = op_changes_data(request->op) ? change_in_order(export, request)
                                           : node_submit(export->edge.node, request);
    edge_leave(&export->edge);
    return err;
}
