/* owner.c: whether the store that a label names belongs to this node. */

#include "store/store.h"

static bool config_has_node(const struct viola_node *node, const char *name)
{
    const struct config *config = &node->spec->checked->config;

    for (size_t i = 0; i < config->node_count; i++)
        if (strcmp(config->nodes[i]->name, name) == 0)
            return true;
    return false;
}

static int check_not_cloned(const struct store *store, const char *child)
{
    list_for_each (struct viola_node, other, &store->node->graph->nodes)
        if (other->store && other->store != store && !other->store->is_read_only &&
            other->store->saved.generation &&
            uuids_are_equal(other->store->label.seal.owner, store->label.seal.owner))
            return viola_fail(store->node, ESTALE,
                              "'%s' is a clone of the disk of '%s': both have the UUID %s", child,
                              other->name, uuid_text(store->label.seal.owner));
    return 0;
}

/* A node may be renamed on a host that knows its UUID. A read-only node can harm nothing. */
static int check_owner(const struct store *store, const char *child)
{
    struct viola_node *node = store->node;
    const char *name = store->label.name, *uuid = uuid_text(store->label.seal.owner);
    int err = store->is_read_only ? 0 : check_not_cloned(store, child);

    if (err || store->is_read_only || viola_is_accepted(node))
        return err;

    const char *known = host_record_read(node->name).uuid;
    bool has_same_name = strcmp(name, node->name) == 0;
    if (!has_same_name && known != uuid &&
        (config_has_node(node, name) || host_record_read(name).uuid != uuid))
        return viola_fail(node, ESTALE,
                          "'%s' belongs to another node, '%s' (UUID %s): it is swapped, cloned or "
                          "foreign; name the right disk, or 'violactl accept %s' takes it anyway",
                          child, name, uuid, node->name);
    if (known && known != uuid)
        return viola_fail(node, ESTALE,
                          "'%s' is foreign: its UUID is %s, and this host knows '%s' as %s; "
                          "name the right disk, or 'violactl accept %s' takes it anyway",
                          child, uuid, node->name, known, node->name);
    return 0;
}

int store_refuse_edit(struct viola_node *node, const char *format, ...)
{
    struct error cause;
    va_list arguments;

    va_start(arguments, format);
    error_vformat(&cause, format, arguments);
    va_end(arguments);
    viola_set_advice(node, NULL, "put the config back, then run: violactl apply");
    return viola_fail(node, ESTALE, "%s; put the config back", cause.text);
}

/* A label's hash covers the redundancy at `init`, which the config may have changed since. */
static bool match_layout(struct store *store)
{
    const struct node_spec *spec = store->node->spec;
    const struct viola_param *key = spec_redundancy_key(spec);

    for (unsigned value = 0; value <= (key ? key->maximum : 0); value++) {
        if (store->label.layout_hash == spec_label_hash(spec, value)) {
            store->membership.formatted_redundancy = value;
            return true;
        }
    }
    return false;
}

int label_check_owner(struct store *store, struct viola_child *edge)
{
    struct viola_node *node = store->node;
    const struct label *label = &store->label;
    const char *child = viola_child_name(edge);

    if (strcmp(label->type, node->layer->name) != 0)
        return viola_fail(node, ESTALE, "'%s' belongs to the %s node '%s'", child, label->type,
                          label->name);
    if (label->layer_version > store->schema.version)
        return viola_fail(node, ENOTSUP, "'%s' has format %u of %s, which needs a newer plugin",
                          child, label->layer_version, label->type);
    if (label->flags & LABEL_REQUIRED_FEATURES)
        return viola_fail(node, ENOTSUP, "'%s' uses a feature that needs a newer Viola", child);
    if (!(label->flags & LABEL_EXTERNAL) == store_is_external(store))
        return store_refuse_edit(node, "'%s' was formatted %s", child,
                                 store_is_external(store)
                                     ? "as a member, and not as a 'metadata' node"
                                     : "as a 'metadata' node, and holds no data");
    if (!match_layout(store))
        return store_refuse_edit(node, "its keys would misread the data: the label of '%s' has %s",
                                 child, config_copy_layout_keys(store, edge).text);
    if ((label->schema_flags ^ store->schema.flags) & (VIOLA_ALLOCATES | VIOLA_RECORDS))
        return viola_fail(node, ESTALE, "'%s' is not laid out as its layer's schema says", child);
    return check_owner(store, child);
}
