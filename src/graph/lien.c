/*
 * lien.c: refusing what is bound, and dropping liens whose holder the config has left out.
 *
 * A lien is dropped as late as is safe: before the first write, or once the config stands. So an
 * `apply` that is taken back has mostly changed none.
 */
#include "graph/lien.h"

#include <string.h>

#include "graph/graph.h"

static bool is_parent_of(const struct node_spec *parent, const struct node_config *config)
{
    for (size_t i = 0; i < parent->config->on_count; i++)
        if (parent->config->children[i] == config)
            return true;
    return false;
}

/* Through transparent layers. */
static bool has_above(const struct node_spec *spec, const char *type)
{
    const struct blueprint *blueprint = spec->blueprint;

    for (const struct node_spec *parent = spec + 1;
         type && parent < blueprint->nodes + blueprint->config.node_count; parent++)
        if (is_parent_of(parent, spec->config) &&
            (strcmp(parent->plugin->layer.name, type) == 0 ||
             (spec_is_transparent(parent) && has_above(parent, type))))
            return true;
    return false;
}

static bool is_overruled(const struct viola_node *node)
{
    bool is_forced = node_is_forced(node);

    list_for_each (struct viola_node, parent, &node->graph->nodes)
        for (size_t i = 0; i < parent->child_count; i++)
            is_forced |= parent->children[i].node == node && node_is_forced(parent);
    return node->is_accepted || is_forced;
}

/* The twin first, so that a crash in between leaves this one to be dropped again. */
static int drop(struct graph *graph, uint64_t key, const char *holder, const json_t *entry,
                struct error *error)
{
    uint64_t twin = json_member_bits(entry, "twin");
    int err = 0;

    if (twin)
        err = liens_put(graph, twin, holder,
                        json_pack("{s:O*, s:b, s:O*}", "type", json_object_get(entry, "type"),
                                  "bound", true, "reason", json_object_get(entry, "reason")),
                        error);
    if (!err && json_object_get(entry, "alias"))
        err = liens_put(graph, key, "alias", json_incref(json_object_get(entry, "alias")), error);
    return err ? err : liens_put(graph, key, holder, NULL, error);
}

/* Nothing can write it: it has no export, and above it are only transparent layers like that. */
static bool is_idle(const struct node_spec *spec)
{
    const struct config *config = &spec->blueprint->config;

    for (size_t i = 0; i < config->export_count; i++)
        if (config->exports[i].node == spec->config)
            return false;

    size_t idle_parents = 0;
    for (const struct node_spec *parent = spec + 1;
         parent < spec->blueprint->nodes + config->node_count; parent++)
        idle_parents += is_parent_of(parent, spec->config) && spec_is_transparent(parent) &&
                        parent->config->child_count == 1 && is_idle(parent);
    return idle_parents == spec->config->parent_count;
}

static bool has_lapsed(const struct viola_node *node, const json_t *entry)
{
    return json_member_text(entry, "type") && !is_idle(node->spec) &&
           !has_above(node->spec, json_member_text(entry, "type"));
}

static int refuse(struct viola_node *node, const struct viola_node *bound, const json_t *entry)
{
    const char *reason = json_member_text(entry, "reason");

    return viola_fail(node, -VIOLA_UNDECIDED, "'%s' %s; 'violactl accept %s' takes it as it is",
                      bound->name, reason ? reason : "is bound", node->name);
}

/* What is missing from one twin, such as a cache's dirty data, is missing from the other. */
static int check_twin(struct viola_node *node, uint64_t twin)
{
    json_t *liens = liens_read(twin), *entry;
    const char *holder;
    int err = 0;

    json_object_foreach (liens, holder, entry)
        if (!err && has_lapsed(node, entry) && json_member_is_true(entry, "bound") &&
            !is_overruled(node))
            err = refuse(node, node, entry);
    json_decref(liens);
    return err;
}

int liens_check_own(struct viola_node *node)
{
    if (lien_base(node) != node)
        return 0;

    json_t *liens = liens_read(lien_key(node)), *entry;
    const json_t *alias = json_object_get(liens, "alias");
    bool has_lapsed_liens = false;
    const char *holder;
    int err = 0;

    json_object_foreach (liens, holder, entry) {
        if (err || !has_lapsed(node, entry))
            continue;
        if (json_member_is_true(entry, "bound"))
            err = is_overruled(node)
                      ? drop(node->graph, lien_key(node), holder, entry, &node->reason)
                      : refuse(node, node, entry);
        else
            has_lapsed_liens = !node->spec->is_read_only;
        if (!err && json_member_bits(entry, "twin"))
            err = check_twin(node, json_member_bits(entry, "twin"));
        alias = json_object_get(entry, "alias") ? json_object_get(entry, "alias") : alias;
    }
    node->has_lapsed_liens = has_lapsed_liens;
    node->twin_alias = (struct alias){json_member_bits(alias, "identity"),
                                      json_member_bits(alias, "fingerprint"), alias};
    json_decref(liens);
    return err;
}

static bool is_held_in_chain(const struct viola_node *node, const char *holder)
{
    for (; lien_base(node) != node; node = node->children[0].node)
        if (strcmp(lien_holder(node), holder) == 0)
            return true;
    return false;
}

static int check_child(struct viola_node *node, const struct viola_node *child, bool *is_watched)
{
    json_t *liens = liens_read(lien_key(child)), *entry;
    const char *holder;
    int err = 0;

    json_object_foreach (liens, holder, entry) {
        const char *type = json_member_text(entry, "type");
        bool is_bound = json_member_is_true(entry, "bound");

        if (err || !type || strcmp(type, node->layer->name) != 0 ||
            strcmp(holder, lien_holder(node)) == 0 || is_held_in_chain(child, holder) ||
            (spec_is_transparent(node->spec) && has_above(node->spec, type)))
            continue;
        *is_watched |= !is_bound;
        if (is_bound && !node->is_accepted && !node_is_forced(node))
            err = refuse(node, child, entry);
        else if (!node->spec->is_read_only)
            err = drop(node->graph, lien_key(child), holder, entry, &node->reason);
    }
    json_decref(liens);
    return err;
}

int liens_check_children(struct viola_node *node, bool needs_watch)
{
    bool is_watched = false;
    int err = 0;

    for (size_t i = 0; !err && !node->spec->has_changing_members && i < viola_child_count(node);
         i++)
        if (node_is_open(node->children[i].node))
            err = check_child(node, node->children[i].node, &is_watched);
    return err || !needs_watch || is_watched || node->is_accepted ? err : -ENOENT;
}

int liens_explain(struct viola_node *node, int err)
{
    const struct viola_node *child = node->children[0].node;
    json_t *liens = liens_read(lien_key(child)), *entry;
    const char *holder;

    json_object_foreach (liens, holder, entry) {
        if (!json_member_is_true(entry, "bound") || is_held_in_chain(child, holder))
            continue;
        if (err == VIOLA_BLANK)
            error_format(&node->reason, "'%s' is blank",
                         node->children[node->spec->members.first].node->name);
        error_prefix(&node->reason, "'%s' %s", child->name, json_member_text(entry, "reason"));
        err = err == VIOLA_BLANK ? -ESTALE : err;
    }
    json_decref(liens);
    return err;
}

int liens_drop_lapsed(struct viola_node *node)
{
    json_t *liens = liens_read(lien_key(node)), *entry;
    const char *holder;
    struct error error;
    int err = 0;

    json_object_foreach (liens, holder, entry)
        if (!err && has_lapsed(node, entry))
            err = json_member_is_true(entry, "bound")
                      ? FAIL(&error, ESTALE, "it %s", json_member_text(entry, "reason"))
                      : drop(node->graph, lien_key(node), holder, entry, &error);
    json_decref(liens);
    node->has_lapsed_liens = err;
    if (err && log_limit_allows(&node->error_log, viola_now()))
        log_error("%s: %s", node->name, error.text);
    return err;
}

void graph_drop_lapsed_liens(struct graph *graph)
{
    list_for_each (struct viola_node, node, &graph->nodes)
        if (node_is_open(node) && node->has_lapsed_liens)
            liens_drop_lapsed(node);
}

static bool is_held_by_open_node(const struct graph *graph, const char *holder)
{
    list_for_each (struct viola_node, node, &graph->nodes)
        if (node_is_open(node) && strcmp(lien_holder(node), holder) == 0)
            return true;
    return false;
}

int liens_release(struct viola_node *node, struct error *error)
{
    json_t *liens = liens_read(lien_key(node)), *entry;
    const char *holder;
    int count = 0, err = 0;

    json_object_foreach (liens, holder, entry) {
        if (!err && json_member_is_true(entry, "bound") &&
            !is_held_by_open_node(node->graph, holder)) {
            err = drop(node->graph, lien_key(node), holder, entry, error);
            count++;
        }
    }
    json_decref(liens);
    return err ? err : count;
}

const struct viola_node *node_leaving_twin(const struct viola_node *node,
                                           const struct blueprint *blueprint)
{
    list_for_each (struct viola_node, parent, &node->graph->nodes) {
        bool is_leaving = node_is_open(parent) && viola_child_count(parent) == 2 &&
                          lien_base(parent) != parent &&
                          lien_base(parent->children[1].node) == node;

        for (size_t i = 0; is_leaving && i < blueprint->config.node_count; i++)
            is_leaving = blueprint->config.nodes[i]->name != parent->name ||
                         blueprint->nodes[i].plugin != parent->spec->plugin;
        if (is_leaving)
            return parent;
    }
    return NULL;
}
