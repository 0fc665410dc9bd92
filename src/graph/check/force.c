/*
 * force.c: finds the running nodes that lie on the same storage as a forced node of the next
 * config.
 *
 * Names do not count, since the edit may have renamed a node or given its name to another disk.
 */
#include "graph/check/edit.h"

/* A sink, a slice or a volume that may be overwritten, and the forced node that it belongs to. */
struct target {
    const struct node_spec *spec, *forced;
};

struct targets {
    struct target *items;
    size_t count;
};

static bool is_slice(const struct node_spec *spec)
{
    return spec_has_flag(spec, VIOLA_SHARES_CHILD);
}

static void add_targets(struct targets *targets, const struct node_spec *spec,
                        const struct node_spec *forced)
{
    /* A transparent layer formats only the children after its first. */
    size_t first = spec == forced && spec->is_transparent && spec->config->child_count > 1;

    if (!spec->config->child_count || spec->config->is_link || is_slice(spec))
        *APPEND(targets->items, targets->count) = (struct target){spec, forced};
    else
        for (size_t i = first; i < spec->config->child_count; i++)
            add_targets(targets, spec_child(spec, i), forced);
}

/* `init` leaves alone a formatted node that opens as it is. */
static bool stays_as_it_is(const struct graph *graph, const struct node_spec *spec)
{
    const struct viola_node *node = graph_find_node(graph, spec->config->name);
    bool stays = node && node_is_open(node) && node_has_init(node) && node->child_count &&
                 node->spec->plugin == spec->plugin &&
                 node->child_count == spec->config->child_count &&
                 spec_place(node->spec) == spec_place(spec);

    for (size_t i = 0; stays && i < spec->plugin->param_count; i++)
        stays = values_are_equal(&spec->values[i], &node->spec->values[i]);
    return stays;
}

static struct targets find_targets(const struct checked_config *next, const json_t *forced)
{
    struct targets targets = {0};

    json_for_each (name, forced) {
        const struct node_spec *spec =
            json_is_string(name) ? checked_config_find(next, json_string_value(name)) : NULL;

        if (spec)
            add_targets(&targets, spec, spec);
    }
    return targets;
}

static bool is_same_storage(const struct viola_node *node, const struct node_spec *spec)
{
    if (node->spec->backing_path && spec->backing_path && node_is_open(node))
        return backings_overlap(&node->backing, &spec->backing);
    return spec_place(node->spec) == spec_place(spec);
}

/* `is_whole` is false beneath a slice, where only a part of the node is meant. */
static bool overlaps(const struct viola_node *node, const struct node_spec *target, bool is_whole)
{
    if (node->spec->is_transparent)
        return false;
    if (!is_slice(target))
        return is_same_storage(node, target);
    if (is_slice(node->spec) && is_same_storage(node->children[0].node, spec_child(target, 0)))
        return spans_overlap(node->claim, target->claim) || is_same_storage(node, target);
    return is_whole && is_same_storage(node, spec_child(target, 0));
}

/* A node can do without the destination of a copy, and without a side store that has failed. */
static bool needs_child(const struct viola_node *node, size_t index)
{
    enum edge_role role = node->children[index].role;
    bool is_optional =
        role == EDGE_DESTINATION ||
        (role == EDGE_SIDE_STORE && (node->health.lacks_store || node->health.degraded_reason));

    return !is_optional && edge_is_relied_on(&node->children[index]);
}

static bool depends_on(const struct viola_node *node, const struct node_spec *target, bool is_whole)
{
    for (size_t i = 0; i < node->child_count; i++)
        if (needs_child(node, i) &&
            depends_on(node->children[i].node, target, !is_slice(node->spec)))
            return true;
    return overlaps(node, target, is_whole);
}

int force_check_unused(const struct graph *graph, const struct checked_config *next,
                       const json_t *forced, struct error *error)
{
    struct targets targets = find_targets(next, forced);
    int err = 0;

    for (size_t i = 0; i < targets.count; i++)
        list_for_each (struct export, export, &graph->exports)
            if (!err && export_is_serving(export) &&
                depends_on(export_base(export), targets.items[i].spec, true))
                err = FAIL(error, EBUSY,
                           "%s: it is serving: export '%s' depends on '%s', and --force never "
                           "overwrites that; to overwrite a new disk, name only that one",
                           targets.items[i].forced->config->name, export->config->name,
                           targets.items[i].spec->config->name);
    free(targets.items);
    return err;
}

/* A redundant node keeps its data when only some members are overwritten. */
static bool loses_data(const struct viola_node *node, const struct targets *targets, bool is_whole)
{
    size_t needed = 0, lost = 0;

    for (size_t i = 0; i < targets->count; i++)
        if (overlaps(node, targets->items[i].spec, is_whole))
            return true;
    for (size_t i = 0; i < (node->spec->is_transparent ? 1 : node->child_count); i++) {
        needed += needs_child(node, i);
        lost += needs_child(node, i) &&
                loses_data(node->children[i].node, targets, !is_slice(node->spec));
    }
    return lost > node->spec->tolerated || (lost && lost == needed);
}

/* For a closed node, only the volumes that its section lists are known. */
static void list_volumes(const struct viola_node *node, json_t *losses)
{
    const struct viola_param *params = node->layer->params, *key = params_find(params, "volume");
    struct viola_list lines =
        key && !node_is_open(node) ? node->spec->values[key - params].list : (struct viola_list){0};

    for (size_t i = 0; i < lines.count; i++)
        json_array_append_new(losses,
                              json_sprintf("volume %s/%.*s", node->name,
                                           (int)strcspn(lines.items[i], " \t"), lines.items[i]));
    list_for_each (struct viola_node, volume, &node->volume.list)
        if (node_is_open(volume))
            json_array_append_new(losses, json_sprintf("volume %s", volume->name));
}

json_t *force_list_losses(const struct graph *graph, const struct checked_config *next,
                          const json_t *forced)
{
    struct targets targets = find_targets(next, forced);
    json_t *losses = json_array();
    size_t kept = 0;

    for (size_t i = 0; i < targets.count; i++)
        if (!stays_as_it_is(graph, targets.items[i].forced))
            targets.items[kept++] = targets.items[i];
    targets.count = kept;
    list_for_each (struct viola_node, node, &graph->nodes)
        if (node->layer->volume && loses_data(node, &targets, true))
            list_volumes(node, losses);
    list_for_each (struct export, export, &graph->exports)
        if (!export->is_from_wildcard && loses_data(export->edge.node, &targets, true))
            json_array_append_new(losses, json_sprintf("export %s", export->name));
    free(targets.items);
    return losses;
}
