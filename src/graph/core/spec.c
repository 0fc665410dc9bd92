/* spec.c: facts about a node that follow from the config alone. */
#include "graph/core/spec.h"

#include "base/text.h"
#include "graph/core/node.h"

static bool is_among(struct viola_nodes nodes, size_t index)
{
    return index >= nodes.first && index < nodes.first + nodes.count;
}

enum edge_role spec_role(const struct node_spec *spec, size_t index)
{
    if (spec_has_flag(spec, VIOLA_PATHS))
        return EDGE_PATH;
    if (spec_has_side_store(spec) && is_among(spec->members, index))
        return EDGE_SIDE_STORE;
    if (index == 1 && spec_has_flag(spec, VIOLA_MAY_LACK_SECOND))
        return EDGE_DESTINATION;
    if (index && index == spec->metadata_index)
        return EDGE_METADATA;
    if (is_among(spec->spares, index))
        return EDGE_SPARE;
    return spec->has_store && is_among(spec->members, index) ? EDGE_MEMBER : EDGE_DATA;
}

const struct node_spec *checked_config_find(const struct checked_config *checked, const char *name)
{
    for (size_t i = 0; checked && i < checked->config.node_count; i++)
        if (strcmp(checked->nodes[i].config->name, name) == 0)
            return &checked->nodes[i];
    return NULL;
}

static bool is_at_fallback(const struct node_spec *spec, size_t index)
{
    const struct viola_param *param = &spec->plugin->layer.params[index];
    struct value fallback = {0};

    if (param->fallback)
        param_parse(param, param->fallback, spec->config->section->directory, &fallback,
                    &(struct error){""});
    return values_are_equal(&spec->values[index], &fallback);
}

const struct viola_param *spec_redundancy_key(const struct node_spec *spec)
{
    for (size_t i = 0; i < spec->plugin->param_count; i++)
        if (spec->plugin->layer.params[i].flags & VIOLA_REDUNDANCY)
            return &spec->plugin->layer.params[i];
    return NULL;
}

/* Labels and etcd store this hash, so it must not depend on the order of keys and choices, or on
 * their defaults. */
uint64_t spec_label_hash(const struct node_spec *spec, uint64_t redundancy)
{
    uint64_t sum = 0;

    for (size_t i = 0; i < spec->plugin->param_count; i++) {
        const struct viola_param *param = &spec->plugin->layer.params[i];
        bool is_choice = param->type == VIOLA_TYPE_CHOICE;
        bool is_redundancy = param->flags & VIOLA_REDUNDANCY;
        uint64_t number = is_choice ? 0 : is_redundancy ? redundancy : spec->values[i].number;
        const char *text =
            is_choice ? param_choice(param, spec->values[i].number) : spec->values[i].text;

        if (!(is_redundancy || param_fixes_layout(param)) || (!number && !text) ||
            ((param->flags & VIOLA_ADDED_LATER) && is_at_fallback(spec, i)))
            continue;
        /* FNV is nearly linear in its last bytes, so terms that end in numbers would cancel. */
        sum += hash_text(hash_text(hash_number(hash_text(0, param->key), number), text ? text : ""),
                         param->key);
    }
    return hash_number(hash_text(0, spec->config->section->type), sum);
}

uint64_t spec_layout_hash(const struct node_spec *spec)
{
    return spec_label_hash(spec, 0);
}

/* A node comes after its children, so one pass finds all that lie above the reader. */
const struct node_spec *spec_refusing_stale(const struct node_spec *reader)
{
    const struct checked_config *checked = reader->checked;
    AUTO_FREE bool *is_above = must_calloc(checked->config.node_count, sizeof(*is_above));
    const struct node_spec *found = NULL;

    is_above[reader->config->index] = true;
    for (size_t i = reader->config->index; !found && i < checked->config.node_count; i++) {
        const struct node_spec *spec = &checked->nodes[i];

        for (size_t child = 0; child < spec->config->child_count; child++)
            is_above[i] |= is_above[spec->config->children[child]->index];
        found = is_above[i] && spec_has_flag(spec, VIOLA_REFUSES_STALE) ? spec : NULL;
    }
    return found;
}

const char *spec_fence_command(const struct node_spec *sink)
{
    if (sink->is_read_only || sink->config->fence_command)
        return sink->is_read_only ? NULL : sink->config->fence_command;
    return spec_has_flag(sink, VIOLA_FENCES) ? NULL : sink->checked->config.cluster.fence_command;
}
