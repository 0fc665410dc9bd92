/* describe.c: the fields of `status`, `check` and `layers`. */
#include "control/describe.h"

#include "graph/fault/advice.h"
#include "graph/fault/health.h"
#include "graph/plugin/job.h"
#include "store/hooks.h"

static json_t *name_children(const struct node_config *config, struct viola_nodes nodes)
{
    json_t *names = json_array();

    for (size_t i = nodes.first; i < nodes.first + nodes.count; i++)
        json_array_append_new(names, json_string(config->children[i]->name));
    return names;
}

static json_t *describe_spec(const struct node_spec *spec)
{
    const struct node_config *config = spec->config;
    json_t *uses = config->link_count ? json_object() : NULL;

    for (size_t i = 0; i < config->link_count; i++)
        json_object_set_new(uses, config->links[i].key,
                            name_children(config, config->links[i].nodes));
    return json_pack("{s:s, s:s, s:o, s:o*, s:b}", "name", config->name, "type",
                     config->section->type, "on",
                     name_children(config, (struct viola_nodes){0, (uint32_t)config->on_count}),
                     "uses", uses, "read-only", spec->is_read_only);
}

static json_t *describe_export_config(const struct checked_config *checked,
                                      const struct export_config *config)
{
    return json_pack("{s:s, s:o, s:b, s:b, s:s*, s:s*}", "name", config->name, "on",
                     json_sprintf("%s%s", config->node->name, config->is_wildcard ? "/*" : ""),
                     "read-only", export_is_read_only(checked, config), "default",
                     config->is_default, "description", config->description, "device",
                     config->device);
}

json_t *describe_counters(const struct counters *counters)
{
    return json_pack("{s:o, s:o, s:o, s:o, s:o, s:o}", "reads", json_bits(counters->reads),
                     "writes", json_bits(counters->writes), "flushes", json_bits(counters->flushes),
                     "errors", json_bits(counters->errors), "bytes-read",
                     json_bits(counters->bytes_read), "bytes-written",
                     json_bits(counters->bytes_written));
}

/* A problem is listed once, under the node that causes it. */
static void add_advice(json_t *item, const struct viola_node *node, json_t *problems)
{
    struct advice advice;

    if (!node_advise(node, &advice))
        return;
    json_object_update_missing_new(item,
                                   json_pack("{s:s, s:s, s:s}", "cause", advice.cause->name, "risk",
                                             advice.risk.text, "fix", advice.fix.text));
    if (problems && advice.cause == node && !node->volume.owner &&
        !(node->volume.target && node->volume.target->volume.refusal))
        json_array_append_new(problems,
                              json_pack("{s:s, s:s, s:i, s:s, s:s, s:s}", "name", node->name,
                                        "state", node_state_name(node), "severity", advice.severity,
                                        "reason", advice.reason.text, "risk", advice.risk.text,
                                        "fix", advice.fix.text));
}

/* Also adds the types of the layer's status fields to `fields`, under the node's type. */
static json_t *describe_node(const struct viola_node *node, json_t *problems, json_t *fields)
{
    const struct viola_node *source = node->volume.target ? node->volume.target : node;
    json_t *result =
        node->volume.owner
            ? json_pack("{s:s, s:s, s:[s], s:b}", "name", node->name, "type", node->layer->name,
                        "on", node->volume.owner->name, "read-only", node->spec->is_read_only)
            : describe_spec(node->spec);

    json_object_update_missing_new(
        result,
        json_pack("{s:s, s:I, s:o, s:s*, s:o}", "state", node_state_name(node), "size",
                  (json_int_t)(node_is_open(node) ? node->size : 0), "jobs", jobs_describe(node),
                  "reason", node_problem(node), "io", describe_counters(&node->io.counters)));
    add_advice(result, node, problems);
    if (*node_warning(node).text)
        json_object_set_new(result, "warning", json_string(node_warning(node).text));
    if (node->volume.is_unsized)
        json_object_update_missing_new(result, json_pack("{s:b}", "sized", false));
    if (node->store && node_is_open(node))
        json_object_update_missing_new(result,
                                       json_pack("{s:o, s:o*}", "store", store_describe(node),
                                                 "members", store_describe_members(node)));

    const char *type = json_member_text(result, "type");
    if (!json_object_get(fields, type))
        json_object_set_new(fields, type, json_object());
    for (const struct viola_param *field = source->layer->status;
         node_is_open(source) && field->member; field++) {
        json_object_update_missing_new(
            result, json_pack("{s:o}", field->key, param_describe(field, source->state)));
        json_object_set_new(json_object_get(fields, type), field->key,
                            json_text(param_type_name(field)));
    }
    return result;
}

static json_t *describe_export(const struct graph *graph, const struct export *export)
{
    const struct viola_node *node = export->edge.node;
    json_t *result = describe_export_config(graph->checked, export->config);

    if (export->is_from_wildcard) {
        json_object_set_new(result, "name", json_string(export->name));
        json_object_set_new(result, "on", json_string(node->name));
        json_object_set_new(result, "read-only", json_boolean(export->edge.is_read_only));
    }
    json_object_update_missing_new(
        result, json_pack("{s:s, s:I, s:I, s:s*}", "state", node_state_name(node), "size",
                          (json_int_t) export->edge.size, "clients", (json_int_t) export->clients,
                          "reason", node_problem(node)));
    add_advice(result, node, NULL);
    return result;
}

json_t *describe_graph(const struct graph *graph, const struct viola_node *only)
{
    json_t *nodes = json_array(), *exports = json_array(), *problems = json_array();
    json_t *fields = json_object();

    graph_refresh(graph);
    list_for_each (struct viola_node, node, &graph->nodes) {
        bool is_link_of_only = node->spec->config->is_link && node->children[0].node == only;

        if (!only || node_reaches(only, node) || is_link_of_only)
            json_array_append_new(nodes, describe_node(node, problems, fields));
        list_for_each (struct viola_node, volume, &node->volume.list)
            if ((!only || only == node || only == volume) && node_is_open(volume) &&
                !graph_find_node(graph, volume->name))
                json_array_append_new(nodes, describe_node(volume, problems, fields));
    }
    list_for_each (struct export, export, &graph->exports)
        if ((!only || export->edge.node == only) && (!export->is_from_wildcard || export->clients))
            json_array_append_new(exports, describe_export(graph, export));
    return json_pack("{s:o, s:o, s:o, s:o}", "nodes", nodes, "exports", exports, "problems",
                     problems, "fields", fields);
}

json_t *describe_config(const struct checked_config *checked)
{
    json_t *nodes = json_array(), *exports = json_array();

    for (size_t i = 0; i < checked->config.node_count; i++) {
        const struct node_spec *spec = &checked->nodes[i];
        json_t *node = describe_spec(spec), *keys = json_object();

        for (size_t key = 0; key < spec->plugin->param_count; key++) {
            const struct viola_param *param = &spec->plugin->layer.params[key];
            AUTO_FREE void *state = must_calloc(1, spec->plugin->layer.state_size);

            param_store(param, &spec->values[key], state);
            if (spec->values[key].is_given && param->type != VIOLA_TYPE_NODES &&
                !(param->flags & VIOLA_SECRET))
                json_object_set_new(keys, param->key, param_describe(param, state));
        }
        json_object_set_new(node, "keys", keys);
        json_array_append_new(nodes, node);
    }
    for (size_t i = 0; i < checked->config.export_count; i++)
        json_array_append_new(exports,
                              describe_export_config(checked, &checked->config.exports[i]));
    return json_pack("{s:o, s:o}", "nodes", nodes, "exports", exports);
}

static json_t *describe_params(const struct viola_param *table)
{
    json_t *result = json_array();

    for (; table->member; table++)
        json_array_append_new(
            result, json_pack("{s:s, s:o, s:o, s:b, s:b, s:o}", "name", table->key, "type",
                              json_text(param_type_name(table)), "default",
                              json_text(table->fallback), "required", table->flags & VIOLA_REQUIRED,
                              "live", table->flags & (VIOLA_LIVE | VIOLA_GROWS | VIOLA_KEEPS_DATA),
                              "help", json_text(table->help)));
    return result;
}

static json_t *describe_verbs(const struct viola_verb *verb)
{
    json_t *result = json_array();

    for (; verb->name; verb++)
        json_array_append_new(result,
                              json_pack("{s:s, s:s, s:o, s:o}", "name", verb->name, "usage",
                                        verb_usage(verb).text, "help", json_text(verb->help),
                                        "arguments", describe_params(verb->arguments)));
    return result;
}

json_t *describe_plugin(const struct plugin *plugin)
{
    const struct viola_layer *layer = &plugin->layer;

    return json_pack("{s:s, s:o, s:o, s:{s:i, s:i}, s:o, s:o, s:o}", "type", layer->name, "summary",
                     json_text(layer->summary), "file", json_text(plugin->path), "children", "min",
                     layer->children.minimum, "max", layer->children.maximum, "keys",
                     describe_params(layer->params), "status", describe_params(layer->status),
                     "verbs", describe_verbs(layer->verbs));
}
