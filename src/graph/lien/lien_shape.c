/* lien_shape.c: what the shape of the graph means for liens: where they lie, and who holds them. */
#include <inttypes.h>

#include "base/text.h"
#include "graph/core/graph.h"
#include "graph/core/store_hooks.h"
#include "graph/lien/lien.h"

const struct viola_node *lien_base(const struct viola_node *node)
{
    while (node->spec->is_transparent && !node->spec->has_changing_members)
        node = node->children[0].node;
    return node;
}

static uint64_t hash_children(uint64_t hash, const struct viola_node *node)
{
    for (size_t i = 0; i < viola_child_count(node); i++)
        hash = hash_number(hash, lien_key(node->children[i].node));
    return hash;
}

uint64_t lien_key(const struct viola_node *node)
{
    node = lien_base(node);
    if (node->backing.stable_id)
        return node->backing.stable_id;
    if (node->spec->backing_path)
        return hash_text(0, node->spec->backing_path);
    if (node->id.own)
        return node->id.own;
    if (!node->child_count)
        return node->id.ram_id ? hash_text(node->id.ram_id, node->name) : node->spec->sink_key;
    /* Only the first child counts, since more children can be appended. */
    if (spec_has_flag(node->spec, VIOLA_END_TO_END))
        return hash_number(spec_layout_hash(node->spec), lien_key(node->children[0].node));
    return hash_children(hash_number(hash_text(0, node->layer->name), node->claim.start), node);
}

const char *lien_holder(const struct viola_node *node)
{
    uint64_t id = node->store ? node_store_status(node).id
                              : hash_children(hash_text(0, node->layer->name), node);

    return text_intern_and_free(must_format("by+%016" PRIx64, id));
}

/* Returns the parent of `spec` that follows `parent`, or NULL. Pass `spec` to get the first. */
static const struct node_spec *next_parent(const struct node_spec *spec,
                                           const struct node_spec *parent)
{
    while (++parent < spec->checked->nodes + spec->checked->config.node_count)
        for (size_t i = 0; i < parent->config->on_count; i++)
            if (parent->config->children[i] == spec->config)
                return parent;
    return NULL;
}

/* Paths share their disk's key, and so its liens, with the node that joins them. */
bool spec_has_above(const struct node_spec *spec, const char *type)
{
    for (const struct node_spec *parent = spec; (parent = next_parent(spec, parent));)
        if (strcmp(parent->plugin->layer.name, type) == 0 ||
            (strcmp(type, "partition") == 0 && spec_has_flag(parent, VIOLA_SHARES_CHILD)) ||
            ((parent->is_transparent || spec_has_flag(parent, VIOLA_PATHS)) &&
             spec_has_above(parent, type)))
            return true;
    return false;
}

bool spec_has_store_above(const struct node_spec *spec)
{
    for (const struct node_spec *parent = spec; (parent = next_parent(spec, parent));)
        if (parent->has_store ? parent->is_transparent && !parent->has_changing_members
                              : spec_has_store_above(parent))
            return true;
    return false;
}

bool spec_keeps_track(const struct node_spec *spec)
{
    return spec->is_transparent && (spec->has_store || spec->config->on_count > 1);
}

bool spec_is_idle(const struct node_spec *spec)
{
    const struct config *config = &spec->checked->config;
    size_t idle_parents = 0;

    for (size_t i = 0; i < config->export_count; i++)
        if (config->exports[i].node == spec->config)
            return false;
    for (const struct node_spec *parent = spec; (parent = next_parent(spec, parent));)
        idle_parents += parent->is_transparent && !spec_keeps_track(parent) && spec_is_idle(parent);
    return idle_parents == spec->config->parent_count;
}

bool lien_has_lapsed(const struct viola_node *node, const json_t *entry)
{
    const char *type = json_member_text(entry, "type");

    return type &&
           (node->volume.owner || (!spec_is_idle(node->spec) && !spec_has_above(node->spec, type)));
}

bool lien_is_held_in_chain(const struct viola_node *node, const char *holder)
{
    for (; lien_base(node) != node; node = node->children[0].node)
        if (strcmp(lien_holder(node), holder) == 0)
            return true;
    return false;
}

size_t count_above(const struct node_spec *spec)
{
    size_t count = 0;

    for (const struct node_spec *parent = spec; (parent = next_parent(spec, parent));)
        if (parent->is_transparent)
            count += spec_keeps_track(parent) + count_above(parent);
    return count;
}

size_t count_beneath(const struct viola_node *node)
{
    const struct viola_node *child = node->children[0].node;

    return child->spec->is_transparent ? spec_keeps_track(child->spec) + count_beneath(child) : 0;
}

const struct viola_node *node_leaving_twin(const struct viola_node *node,
                                           const struct checked_config *checked)
{
    list_for_each (struct viola_node, parent, &node->graph->nodes) {
        if (!node_is_open(parent) || viola_child_count(parent) != 2 ||
            lien_base(parent) == parent || lien_base(parent->children[1].node) != node)
            continue;

        const struct node_spec *next = checked_config_find(checked, parent->name);
        if (!next || next->plugin != parent->spec->plugin)
            return parent;
    }
    return NULL;
}
