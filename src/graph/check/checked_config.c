/* checked_config.c: binds each section to its plugin, and parses and checks its keys. */
#include "graph/check/checked_config.h"

#include "graph/check/protection.h"
#include "graph/volume/volume.h"

static int check_child_count(const struct node_spec *spec, struct error *error)
{
    const struct section *section = spec->config->section;
    const struct viola_layer *layer = &spec->plugin->layer;
    size_t count = spec->config->on_count;
    bool has_too_few = count < layer->children.minimum;
    unsigned bound = has_too_few ? layer->children.minimum : layer->children.maximum;

    if (!has_too_few && count <= bound)
        return 0;
    if (!bound)
        return FAIL_AT(error, origin_of_children(section), "a %s has no children; remove 'on'",
                       section->type);
    return FAIL_AT(error, origin_of_children(section), "'%s' needs %s %u %s in 'on', and has %zu",
                   section->name,
                   layer->children.minimum == layer->children.maximum ? "exactly"
                   : has_too_few                                      ? "at least"
                                                                      : "at most",
                   bound, bound == 1 ? "node" : "nodes", count);
}

static int check_backing(const struct checked_config *checked, struct node_spec *spec,
                         struct error *error)
{
    const struct value *path = NULL;

    for (size_t i = 0; i < spec->plugin->param_count; i++)
        if ((spec->plugin->layer.params[i].flags & VIOLA_BACKING) && spec->values[i].text)
            path = &spec->values[i];
    if (!path)
        return 0;

    spec->backing_path = path->text;
    spec->backing = backing_of(path->text);
    for (const struct node_spec *other = checked->nodes; other < spec; other++)
        if (other->backing_path && backings_overlap(&other->backing, &spec->backing))
            return FAIL_AT(error, path->origin,
                           "'%s' (%s) and '%s' (%s) are the same file or device; open it once, and "
                           "share it through slices",
                           spec->config->name, path->text, other->config->name,
                           other->backing_path);
    return 0;
}

static bool inherits_read_only(const struct checked_config *checked, const struct node_spec *spec)
{
    const struct viola_layer *layer = &spec->plugin->layer;

    for (size_t i = 0; i < spec->config->child_count; i++)
        if (spec_of(checked, spec->config->children[i])->is_read_only)
            return true;
    layer = layer->volume ? layer->volume : layer;
    return !layer->io && !layer->write;
}

static void link_values(struct node_spec *spec)
{
    const struct viola_param *params = spec->plugin->layer.params;

    if (!params_have_flag(params, VIOLA_MEMBERS))
        spec->members.count = (uint32_t)spec->config->on_count;
    for (size_t i = 0; i < spec->config->link_count; i++) {
        const struct link_key *link = &spec->config->links[i];
        const struct viola_param *param = params_find(params, link->key);

        spec->values[param - params].nodes = link->nodes;
        if ((param->flags & PARAM_UNSTORED) && link->nodes.count)
            spec->metadata_index = link->nodes.first;
        if (param->flags & VIOLA_MEMBERS)
            spec->members = link->nodes;
        if (param->flags & VIOLA_SPARES)
            spec->spares = link->nodes;
    }
    spec->has_store = spec->plugin->layer.schema && spec->members.count;
}

/* Runs the layer's `check`, and records in the spec what the layer declares. */
static int check_layer(struct node_spec *spec, struct error *error)
{
    struct viola_node node = node_with_keys_only(spec);
    struct viola_schema schema = {0};
    struct actor actor = {node.name, spec->plugin->path};
    struct activity outer = thread_activity;

    thread_activity = (struct activity){&actor, "check"};
    int err = node_call(&node, "check", node.layer->check);
    thread_activity = outer;
    if (err)
        error_format(error, "%s '%s': %s", node.layer->name, node.name, node.reason.text);
    if (!err && spec->has_store)
        node.layer->schema(&node, &schema);
    spec->is_elastic = schema.flags & VIOLA_ELASTIC;
    spec->has_changing_members = spec->has_store && (node.layer->suffices || spec->is_elastic);
    spec->claim = node.claim;
    spec->sections_hash = node.declared.sections_hash;
    spec->writes_back = node.declared.writes_back;
    spec->is_transparent =
        (node.declared.is_transparent || spec_has_flag(spec, VIOLA_TRANSPARENT)) &&
        (!spec->has_store || spec->metadata_index || spec->members.first);
    free(node.state);
    return err;
}

static const struct viola_param *keys_of(const struct settings *settings, const char *type)
{
    const struct plugin *plugin;

    return plugin_load(settings, type, &plugin, &(struct error){""}) < 0 ? NULL
                                                                         : plugin->layer.params;
}

static int bind_node(struct checked_config *checked, const struct node_config *config,
                     struct error *error)
{
    const struct section *section = config->section;
    struct node_spec *spec = &checked->nodes[config->index];

    spec->checked = checked;
    spec->config = config;
    spec->plugin = &link_plugin;
    if (!config->is_link &&
        plugin_load(&checked->config.settings, section->type, &spec->plugin, error) < 0)
        return blame(error, section->origin);
    spec->values = must_calloc(spec->plugin->param_count, sizeof(*spec->values));
    spec->is_read_only = config->read_only || inherits_read_only(checked, spec);

    int err = params_check_keys(section, spec->plugin->layer.params, node_keys, error);
    if (!err)
        err = params_parse(section, spec->plugin->layer.params, spec->values, error);
    link_values(spec);
    if (!err)
        err = check_child_count(spec, error);
    if (!err && spec->has_store && spec->members.count + spec->spares.count > VIOLA_MAX_MEMBERS)
        err =
            FAIL_AT(error, section->origin, "'%s' is over the limit of %d members, spares included",
                    config->name, VIOLA_MAX_MEMBERS);
    if (!err && check_layer(spec, error) < 0)
        err = blame(error, section->origin);
    if (!err)
        protection_assess(spec);
    return err ? err : check_backing(checked, spec, error);
}

int checked_config_build(struct document *document, struct checked_config **result,
                         struct error *error)
{
    struct checked_config *checked = must_calloc(1, sizeof(*checked));
    struct config *config = &checked->config;

    config->document = *document;
    *document = (struct document){0};
    int err = config_parse(config, keys_of, error);
    checked->nodes = must_calloc(config->node_count, sizeof(*checked->nodes));
    for (size_t i = 0; !err && i < config->node_count; i++)
        err = bind_node(checked, config->nodes[i], error);
    if (!err)
        err = check_writers(checked, error);
    if (!err)
        err = find_hierarchies(checked, error);
    if (err)
        checked_config_free(checked);
    *result = err ? NULL : checked;
    return err;
}

int checked_config_load(const char *path, struct checked_config **checked, struct error *error)
{
    CLEANUP(document_free) struct document document = {0};
    int err = document_read(&document, path, error);

    *checked = NULL;
    return err ? err : checked_config_build(&document, checked, error);
}

int checked_config_restore(const json_t *sources, struct checked_config **checked,
                           struct error *error)
{
    struct document document = {0};

    *checked = NULL;
    document_add_saved(&document, sources);
    return document.source_count ? checked_config_build(&document, checked, error) : 0;
}

int checked_config_join(const struct document *own, const json_t *shared,
                        struct checked_config **checked, struct error *error)
{
    struct document document = {0};
    json_auto_t *local = document_save_part(own, true);

    document_add_saved(&document, local);
    document_add_saved(&document, shared);
    return checked_config_build(&document, checked, error);
}

void checked_config_free(struct checked_config *checked)
{
    if (!checked)
        return;
    for (size_t i = 0; i < checked->config.node_count; i++)
        free(checked->nodes[i].values);
    free(checked->nodes);
    config_free(&checked->config);
    free(checked);
}
