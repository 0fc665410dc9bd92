/*
 * sharing.c: checks which parents may share a child.
 *
 * A layer assumes that nothing else changes its child. Exports assume nothing, so any number of
 * them can share a node.
 */
#include "graph/check/checked_config.h"
#include "graph/core/node.h"

struct parent {
    const struct section *section;
    const struct node_spec *spec; /* NULL for an export */
    bool is_read_only, allows_stale;
    bool wants_volumes;
};

static bool shares_child(const struct parent *parent)
{
    return parent->spec && spec_has_flag(parent->spec, VIOLA_SHARES_CHILD);
}

static bool is_empty(struct span span)
{
    return span.start == span.end;
}

static bool may_collide(const struct parent *a, const struct parent *b)
{
    if (!a->spec && !b->spec)
        return false;
    if (!shares_child(a) || !shares_child(b))
        return true;
    /* A claim that depends on the disk is checked when the node opens. */
    if (is_empty(a->spec->claim) || is_empty(b->spec->claim))
        return is_empty(a->spec->claim) == is_empty(b->spec->claim) &&
               spec_layout_hash(a->spec) == spec_layout_hash(b->spec);
    return spans_overlap(a->spec->claim, b->spec->claim);
}

static int check_pair(const struct node_config *node, const struct parent *earlier,
                      const struct parent *later, struct error *error)
{
    if ((earlier->is_read_only && later->is_read_only) || !may_collide(earlier, later))
        return 0;

    const struct parent *second = earlier->is_read_only ? earlier : later;
    const struct section *a = second->section, *b = (second == later ? earlier : later)->section;
    if (!second->is_read_only)
        return FAIL_AT(error, origin_of_children(a),
                       "%s '%s' and %s '%s' (%s:%u) are overlapping writers of '%s'; give each a "
                       "slice of its own, or make one read-only",
                       a->type, a->name, b->type, b->name, b->origin.file, b->origin.line,
                       node->name);

    const struct node_spec *refuser = second->spec ? spec_refusing_stale(second->spec) : NULL;
    if (refuser)
        return FAIL_AT(error, origin_of_children(refuser->config->section),
                       "%s '%s' reads '%s' while %s '%s' writes it, and would give wrong data even "
                       "with 'allow-stale'; put it on a snapshot, as in 'on = tank/db@monday', or "
                       "set 'read-only = yes' on %s '%s'",
                       refuser->config->section->type, refuser->config->name, node->name, b->type,
                       b->name, b->type, b->name);
    if (second->allows_stale || node->allow_stale)
        return 0;
    return FAIL_AT(error, origin_of_children(a),
                   "%s '%s' reads '%s' while %s '%s' writes it, and may see stale data; set "
                   "'allow-stale = yes' if that is meant",
                   a->type, a->name, node->name, b->type, b->name);
}

static int check_kind(const struct node_spec *spec, const struct parent *parent,
                      struct error *error)
{
    const char *name = spec->config->name, *type = spec->config->section->type;

    if (parent->wants_volumes == (spec->plugin->layer.volume != NULL))
        return 0;
    if (parent->wants_volumes)
        return FAIL_AT(error, origin_of_children(parent->section),
                       "the %s '%s' publishes no volumes; name just '%s'", type, name, name);
    return FAIL_AT(error, origin_of_children(parent->section),
                   "the %s '%s' serves only through its volumes; name one, as in '%s/NAME'%s", type,
                   name, name, parent->spec ? "" : ", or all with a '*'");
}

static size_t list_parents(const struct checked_config *checked, const struct node_config *node,
                           struct parent *parents)
{
    const struct config *config = &checked->config;
    size_t count = 0;

    for (size_t i = node->index + 1; i < config->node_count; i++) {
        const struct node_spec *spec = &checked->nodes[i];

        for (size_t child = 0; child < spec->config->child_count; child++)
            if (spec->config->children[child] == node)
                parents[count++] =
                    (struct parent){spec->config->section, spec, spec->is_read_only,
                                    spec->config->allow_stale, spec->config->is_link};
    }
    for (size_t i = 0; i < config->export_count; i++) {
        const struct export_config *export = &config->exports[i];

        if (export->node == node)
            parents[count++] =
                (struct parent){export->section, NULL, export_is_read_only(checked, export),
                                export->allow_stale, export->is_wildcard};
    }
    return count;
}

/* A layer within a path must keep no state, which a write through another path would make wrong. */
static int check_path(const struct node_spec *paths, const struct node_config *config,
                      struct error *error)
{
    const struct node_spec *spec = spec_of(paths->checked, config);
    int err = 0;

    if (spec->plugin->layer.schema || spec_has_flag(spec, VIOLA_MAY_LACK_SECOND))
        return FAIL_AT(error, config->section->origin,
                       "'%s' keeps state, so it cannot be part of a path; put it above '%s'",
                       config->name, paths->config->name);
    for (size_t i = 0; !err && i < config->child_count; i++)
        err = check_path(paths, config->children[i], error);
    return err;
}

int check_writers(const struct checked_config *checked, struct error *error)
{
    const struct config *config = &checked->config;
    AUTO_FREE struct parent *parents =
        must_calloc(config->node_count + config->export_count, sizeof(*parents));
    int err = 0;

    for (size_t i = 0; !err && i < config->node_count; i++) {
        size_t count = list_parents(checked, config->nodes[i], parents);

        if (spec_has_flag(&checked->nodes[i], VIOLA_PATHS))
            err = check_path(&checked->nodes[i], config->nodes[i], error);
        for (size_t each = 0; !err && each < count; each++)
            err = check_kind(&checked->nodes[i], &parents[each], error);
        for (size_t later = 1; !err && !checked->nodes[i].plugin->layer.volume && later < count;
             later++)
            for (size_t earlier = 0; !err && earlier < later; earlier++)
                err = check_pair(config->nodes[i], &parents[earlier], &parents[later], error);
    }
    return err;
}
