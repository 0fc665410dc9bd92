/* graph.c: opening and closing the graph as a whole. */
#include "graph/core/graph.h"

#include <stdlib.h>
#include <string.h>

#include "graph/change/misplaced.h"
#include "graph/volume/volume.h"

/* The last requests of a member that has just been dropped mostly end at once. */
#define ABANDONED_PATIENCE VIOLA_SECOND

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

static void populate(struct graph *graph, struct checked_config *checked)
{
    graph->checked = checked;
    graph->lock_deadline = viola_now() + LOCK_PATIENCE;
    for (size_t i = 0; i < checked->config.node_count; i++)
        node_bind(node_create(graph, checked->nodes[i].config->name), &checked->nodes[i]);
}

void graph_open(struct graph *graph, struct checked_config *checked)
{
    populate(graph, checked);
    for (size_t i = 0; i < checked->config.export_count; i++)
        export_create(graph, &checked->config.exports[i]);
    graph_retry(graph);
}

static void open_children(struct viola_node *node)
{
    for (size_t i = 0; i < node->child_count; i++)
        node_open_with_children(node->children[i].node);
}

void node_open_with_children(struct viola_node *node)
{
    if (!node_is_open(node)) {
        open_children(node);
        node_open(node);
    }
    node_identify(node);
}

/* One of them may be a member that is being replaced. */
static void open_unused_before(const struct viola_node *last)
{
    list_for_each (struct viola_node, node, &last->graph->nodes) {
        if (node == last)
            break;
        if (node->spec->config->is_unused)
            node_open_with_children(node);
    }
}

/* Before anything is formatted, or a new disk could be given the name of one that has moved. */
static int return_misplaced_disks(struct graph *graph, struct error *error)
{
    size_t trades_left = graph->checked->config.node_count;

    list_for_each (struct viola_node, node, &graph->nodes)
        while (trades_left && node_return_misplaced_disk(node))
            trades_left--;
    graph_close(graph, &(struct error){""});
    list_for_each (struct viola_node, node, &graph->nodes)
        if (node->spec->stands_in_for && json_array_size(graph->forced))
            return FAIL(error, EINVAL,
                        "by their labels, '%s' and '%s' have each other's paths, so --force could "
                        "overwrite the wrong one; put their paths right first",
                        node->name, node->spec->stands_in_for);
    return 0;
}

int graph_initialize(struct graph *graph, struct checked_config *checked, struct error *error)
{
    graph->is_initializing = true;
    populate(graph, checked);

    int err = return_misplaced_disks(graph, error);
    if (err)
        return err;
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

static int keep_first(int first_err, int err, const struct viola_node *node, struct error *error)
{
    if (first_err || !err)
        return first_err;
    return FAIL(error, -err, "%s: a flush failed, so recent writes may be lost: %s", node->name,
                strerror(-err));
}

int graph_flush(struct graph *graph, struct error *error)
{
    int err = 0;

    list_for_each_reverse (struct viola_node, node, &graph->nodes)
        if (node_is_open(node) && !node->is_written_off)
            err = keep_first(err, node_flush(node), node, error);
    return err;
}

int graph_close(struct graph *graph, struct error *error)
{
    uint64_t deadline = viola_now() + ABANDONED_PATIENCE;
    int err = 0;

    list_for_each_reverse (struct viola_node, node, &graph->nodes) {
        while (node_is_open(node) && node_is_hung(node) && viola_now() < deadline)
            viola_sleep(VIOLA_MILLISECOND);
        err = keep_first(err, node_close(node), node, error);
    }
    return err;
}

void graph_free(struct graph *graph)
{
    list_for_each (struct viola_node, node, &graph->nodes)
        if (node_is_open(node))
            return;
    list_for_each (struct export, export, &graph->exports)
        export_retire(graph, export);
    list_for_each (struct viola_node, node, &graph->nodes)
        node_destroy(node);
    checked_config_free(graph->checked);
    free(graph->failed_identities);
    free(graph->losses);
    graph->failed_identities = graph->losses = NULL;
    graph->failed_count = graph->loss_count = 0;
    graph->checked = NULL;
}

bool node_is_forced(const struct viola_node *node)
{
    return json_has_text(node->graph->forced, node->name);
}

bool node_is_deferred(const struct viola_node *node)
{
    return (node->graph->defers_remote && node_is_remote(node)) ||
           json_has_text(node->graph->deferred, node->name);
}
