/* graph.c: finds nodes, volumes and exports, and passes messages to the program. */
#include "graph/core/graph.h"

#include "base/text.h"
#include "graph/core/store_hooks.h"

const struct store_hooks *store_hooks;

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

const char *viola_volume_name(const struct viola_node *node, const char *text)
{
    const char *rest = text_after(text, node->name);

    return rest && *rest == '/' ? rest + 1 : NULL;
}

struct viola_node *node_find_any_volume(const struct viola_node *owner, const char *name)
{
    uint64_t hash = hash_text(0, name);

    list_for_each (struct viola_node, node, &owner->volume.list)
        if (node->volume.name_hash == hash &&
            strcmp(viola_volume_name(owner, node->name), name) == 0)
            return node;
    return NULL;
}

struct viola_node *node_find_volume(struct viola_node *node, const char *name)
{
    struct viola_node *volume = node_find_any_volume(node, name);

    return volume && node_is_open(volume) ? volume : NULL;
}

struct viola_node *graph_find_volume(const struct graph *graph, const char *name)
{
    list_for_each (struct viola_node, node, &graph->nodes)
        if (node->layer->volume && viola_volume_name(node, name))
            return node_find_volume(node, viola_volume_name(node, name));
    return NULL;
}

bool node_is_forced(const struct viola_node *node)
{
    return json_has_text(node->graph->forced, node->name);
}

bool node_is_deferred(const struct viola_node *node)
{
    return (node->graph->startup == STARTUP_LOCAL && node_is_remote(node)) ||
           json_has_text(node->graph->deferred, node->name);
}

void graph_ask_for_retry(struct graph *graph)
{
    graph_health_changed(graph);
    if (graph->on_retry_wanted)
        graph->on_retry_wanted();
}

void graph_print(struct graph *graph, const char *format, ...)
{
    struct error line;

    ERROR_FROM_ARGUMENTS(&line, format);
    if (graph->print)
        graph->print(graph->print_context, line.text);
    else
        log_info("%s", line.text);
}

void graph_event(struct graph *graph, const char *kind, const char *node, const char *state,
                 const char *format, ...)
{
    struct error text;

    ERROR_FROM_ARGUMENTS(&text, format);
    if (graph->on_event)
        graph->on_event(kind, node, state, text.text);
}
