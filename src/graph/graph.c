/* graph.c: opening and closing the graph as a whole. */
#include "graph/graph.h"

#include <stdlib.h>
#include <string.h>

#include "base/text.h"
#include "graph/stateful.h"
#include "graph/volume.h"

struct viola_node *graph_find_node(const struct graph *graph, const char *name)
{
    list_for_each (struct viola_node, node, &graph->nodes)
        if (strcmp(node->name, name) == 0)
            return node;
    return NULL;
}

struct export *graph_find_export(const struct graph *graph, const char *name)
{
    list_for_each (struct export, export, &graph->exports)
        if (*name ? strcmp(export->name, name) == 0 : export->config->is_default)
            return export;
    return NULL;
}

void graph_note(struct graph *graph, const char *format, ...)
{
    struct error line;
    va_list arguments;

    va_start(arguments, format);
    error_vformat(&line, format, arguments);
    va_end(arguments);
    if (graph->note)
        graph->note(graph->note_context, line.text);
    else
        log_info("%s", line.text);
}

void graph_event(struct graph *graph, const char *kind, const char *node, const char *state,
                 const char *format, ...)
{
    struct error text;
    va_list arguments;

    va_start(arguments, format);
    error_vformat(&text, format, arguments);
    va_end(arguments);
    if (graph->on_event)
        graph->on_event(kind, node, state, text.text);
}

void edge_settle(struct viola_child *edge)
{
    edge->fingerprint = edge->node->fingerprint;
    edge->is_serving = node_is_open(edge->node);
    edge->size = edge->is_serving ? edge->node->size : 0;
}

bool edge_is_preserved(const struct viola_child *edge, const struct viola_node *target)
{
    return !edge->is_serving || (node_is_open(target) && target->fingerprint == edge->fingerprint &&
                                 (target->size >= edge->size || target->layer->volume));
}

/* A node that was closed for a change that failed may not come back as it was. */
static void retire_remapped(struct graph *graph)
{
    list_for_each (struct viola_node, node, &graph->nodes)
        node_identify(node);
    list_for_each (struct export, export, &graph->exports) {
        const struct export_config *config = export->config;
        bool is_offshoot = export->is_offshoot;

        if (edge_is_preserved(&export->edge, export->edge.node) &&
            (!export->edge.is_serving || export->losses >= node_count_losses(export->edge.node)) &&
            !(is_offshoot && volume_has_layer(export->edge.node, graph->blueprint)))
            continue;
        export_retire(graph, export);
        if (!is_offshoot)
            export_create(graph, config);
    }
}

static bool has_failed_flush(const struct graph *graph, const struct viola_node *node)
{
    for (size_t i = 0; !node->child_count && i < graph->failed_count; i++)
        if (graph->failed_identities[i] == node->identity)
            return true;
    return false;
}

void graph_settle(struct graph *graph)
{
    retire_remapped(graph);
    list_for_each (struct viola_node, node, &graph->nodes) {
        node->is_written_off = false;
        node->former_child_count = 0;
        for (size_t i = 0; i < node->child_count; i++)
            edge_settle(&node->children[i]);
        node->settled_child_count = node->child_count;
        node->settled_size = node->size;
        node_identify(node);
        if (node->store)
            store_settle(node);
        for (size_t i = 0; node_is_open(node) && i < node->child_count; i++)
            if (node->children[i].is_spare_path)
                node_write_off(node->children[i].node, true);
        if (node_is_open(node) && node->layer->reshaped)
            node->layer->reshaped(node);
        volumes_sweep(node);
        node->is_fresh = false;
        node->flush_error = !has_failed_flush(graph, node) ? 0
                            : node->flush_error            ? node->flush_error
                                                           : -EIO;
    }
    list_for_each (struct export, export, &graph->exports)
        export_settle(graph, export);
    graph_stir(graph);
    wake_all(&graph->changed);
}

static bool children_are_open(const struct viola_node *node)
{
    for (size_t i = 0; i < node->child_count; i++)
        if (!node_is_open(node->children[i].node))
            return false;
    return true;
}

void graph_log_failures(struct graph *graph)
{
    list_for_each (struct viola_node, node, &graph->nodes) {
        uint64_t reason = hash_text(0, node->reason.text);

        if (node_is_open(node) || (!children_are_open(node) && !node->is_undecided) ||
            reason == node->logged_reason || node->condition == NODE_STANDBY ||
            node_awaits_size(node) || (graph->defers_remote && node_is_remote(node)))
            continue;
        node->logged_reason = reason;
        log_about(LEVEL_ERROR, node->name, "%s", node->reason.text);
    }
}

static void populate(struct graph *graph, struct blueprint *blueprint)
{
    graph->blueprint = blueprint;
    graph->lock_deadline = viola_now() + LOCK_PATIENCE;
    for (size_t i = 0; i < blueprint->config.node_count; i++)
        node_bind(node_create(graph, blueprint->nodes[i].config->name), &blueprint->nodes[i]);
}

void graph_open(struct graph *graph, struct blueprint *blueprint)
{
    populate(graph, blueprint);
    for (size_t i = 0; i < blueprint->config.export_count; i++)
        export_create(graph, &blueprint->config.exports[i]);
    graph_retry(graph);
}

bool graph_is_whole(const struct graph *graph)
{
    list_for_each (struct viola_node, node, &graph->nodes)
        if (!node_is_open(node))
            return false;
    return true;
}

static void open_children(struct viola_node *node)
{
    for (size_t i = 0; i < node->child_count; i++) {
        struct viola_node *child = node->children[i].node;

        if (!node_is_open(child)) {
            open_children(child);
            node_open(child);
        }
        node_identify(child);
    }
}

/* One of them may be a member that is being replaced. */
static void open_unused_before(const struct viola_node *last)
{
    list_for_each (struct viola_node, node, &last->graph->nodes) {
        if (node == last)
            break;
        if (node->spec->config->is_unused && !node_is_open(node)) {
            open_children(node);
            node_open(node);
        }
    }
}

int graph_initialize(struct graph *graph, struct blueprint *blueprint, struct error *error)
{
    int err = 0;

    graph->is_initializing = true;
    populate(graph, blueprint);
    list_for_each (struct viola_node, node, &graph->nodes) {
        if (node->spec->has_changing_members)
            open_unused_before(node);
        if (!node_has_init(node))
            continue;
        open_children(node);
        /* These have more to create once they are open. */
        bool opens = node->spec->has_changing_members || node->layer->volume;
        if ((node_init(node) == 0 && (!opens || node_open(node) == 0)) || node_awaits_volume(node))
            continue;
        if (err)
            graph_note(graph, "%s: %s", node->name, node->reason.text);
        else
            err = FAIL(error, EIO, "%s: %s", node->name, node->reason.text);
    }
    return err;
}

static int from_the_top(struct graph *graph, int (*step)(struct viola_node *), struct error *error)
{
    int first_err = 0;

    list_for_each_reverse (struct viola_node, node, &graph->nodes) {
        int err =
            node_is_open(node) && (step == node_close || !node->is_written_off) ? step(node) : 0;

        if (err && !first_err)
            first_err = FAIL(error, -err, "%s: a flush failed, so recent writes may be lost: %s",
                             node->name, strerror(-err));
    }
    return first_err;
}

int graph_flush(struct graph *graph, struct error *error)
{
    return from_the_top(graph, node_flush, error);
}

int graph_close(struct graph *graph, struct error *error)
{
    return from_the_top(graph, node_close, error);
}

void graph_free(struct graph *graph)
{
    list_for_each (struct export, export, &graph->exports)
        export_retire(graph, export);
    list_for_each (struct viola_node, node, &graph->nodes)
        node_destroy(node);
    blueprint_free(graph->blueprint);
    free(graph->failed_identities);
    free(graph->losses);
    graph->failed_identities = graph->losses = NULL;
    graph->failed_count = graph->loss_count = 0;
    graph->blueprint = NULL;
}

bool node_is_forced(const struct viola_node *node)
{
    const json_t *name;
    size_t index;

    json_array_foreach (node->graph->forced, index, name)
        if (json_is_string(name) && strcmp(json_string_value(name), node->name) == 0)
            return true;
    return false;
}
