/* measure.c: counters and latencies, for `top` and the metrics. */

#include "control/describe.h"
#include "graph/fault/health.h"
#include "graph/plugin/job.h"

static json_t *measure_latencies(const struct statistics *statistics)
{
    static const char *const names[TIMED_OPS] = {"read", "write", "flush"};
    json_t *result = json_object();

    for (size_t op = 0; op < TIMED_OPS; op++) {
        const struct latency *latency = &statistics->latencies[op];

        if (is_all_zero(latency, sizeof(*latency)))
            continue;

        json_t *buckets = json_array();
        for (size_t i = 0; i < LATENCY_BUCKETS; i++)
            json_array_append_new(buckets, json_bits(latency->buckets[i]));
        json_object_set_new(result, names[op],
                            json_pack("{s:o, s:o}", "nanoseconds", json_bits(latency->nanoseconds),
                                      "buckets", buckets));
    }
    return result;
}

static json_t *measure(const char *name, const struct viola_node *node,
                       const struct counters *counters, const struct statistics *statistics)
{
    return json_pack("{s:s, s:s, s:o, s:o, s:o, s:o}", "name", name, "state", node_state_name(node),
                     "size", json_bits(node_is_open(node) ? node->size : 0), "io",
                     describe_counters(counters), "in-flight", json_bits(statistics->in_flight),
                     "latency", measure_latencies(statistics));
}

static void add_fields(json_t *result, const struct viola_node *node)
{
    json_t *sizes = json_object(), *numbers = json_object();

    for (const struct viola_param *field = node->layer->status; node_is_open(node) && field->member;
         field++)
        if (field->type <= VIOLA_TYPE_BOOL || field->type == VIOLA_TYPE_RATIO)
            json_object_set_new(field->type == VIOLA_TYPE_SIZE ? sizes : numbers, field->key,
                                param_describe(field, node->state));
    json_object_set_new(result, "sizes", sizes);
    json_object_set_new(result, "numbers", numbers);
}

/* A volume that the config names is listed once, with all of its requests. */
static json_t *measure_node(const struct viola_node *node)
{
    json_t *result = measure(node->name, node, &node->io.counters, &node->io.statistics),
           *on = json_array();

    for (size_t i = 0; i < node->child_count; i++)
        json_array_append_new(on, json_string(node->children[i].node->name));
    json_object_set_new(result, "type", json_string(node->layer->name));
    json_object_set_new(result, "on", on);
    if (node->layer->volume && node_is_open(node))
        json_object_set_new(result, "percent-full", json_bits(node->health.percent_full));
    if (node_has_jobs(node))
        json_object_set_new(result, "jobs", jobs_describe(node));
    add_fields(result, node);
    return result;
}

json_t *measure_graph(const struct graph *graph)
{
    json_t *nodes = json_array(), *exports = json_array();

    graph_refresh(graph);
    list_for_each (struct viola_node, node, &graph->nodes) {
        if (!node->volume.target)
            json_array_append_new(nodes, measure_node(node));
        list_for_each (struct viola_node, volume, &node->volume.list) {
            const struct viola_node *link = graph_find_node(graph, volume->name);

            if (node_is_open(volume) && (!link || link->volume.target))
                json_array_append_new(nodes, measure_node(volume));
        }
    }
    list_for_each (struct export, export, &graph->exports) {
        json_t *item =
            measure(export->name, export->edge.node, &export->counters, &export->statistics);

        json_object_set_new(item, "on", json_pack("[s]", export->edge.node->name));
        json_object_set_new(item, "connections", json_bits(export->clients));
        json_array_append_new(exports, item);
    }
    return json_pack("{s:o, s:o, s:o}", "time", json_bits(viola_now()), "nodes", nodes, "exports",
                     exports);
}
