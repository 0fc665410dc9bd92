/*
 * route.c: finding the exports that serve the same data.
 *
 * Two exports are followed down the graph until they meet. They are independent if they never
 * meet, or meet in slices that do not overlap, or in unrelated volumes of one node.
 */
#include "export/route.h"

#include "graph/volume/volume.h"

#define WHOLE ((struct span){0, UINT64_MAX})

/* How far an export has been followed, and which part of that node the export shows. */
struct place {
    const struct node_spec *spec;
    struct span span;
    const struct node_config *link; /* the volume by which the node was entered, or NULL for all */
};

struct served served_volume(const char *name, const struct viola_node *node)
{
    struct served volume = {name, .identity = node ? node->id.own : 0};

    if (node)
        volume.lineage = *volume_lineage(node);
    else
        viola_lineage_add(&volume.lineage, name);
    return volume;
}

bool limit_covers(const struct limit *limit, const struct served *volume)
{
    if (!limit->volume.name)
        return true;
    if (limit->volume.identity && limit->volume.identity == volume->identity)
        return true;
    return limit->covers_copies ? lineage_includes(&volume->lineage, &limit->volume.lineage)
                                : strcmp(limit->volume.name, volume->name) == 0;
}

static const struct viola_node *running_node(const struct route *route, const char *name)
{
    return route->graph ? graph_find_node(route->graph, name) : NULL;
}

static const char *name_in_owner(const struct node_config *link)
{
    return strchr(link->name, '/') + 1;
}

/* A volume that is closed for the moment counts too, since its clients stay connected. */
static const struct served *follow_link(struct route *route, const struct node_config *link)
{
    if (route->link != link) {
        const struct viola_node *owner = running_node(route, link->children[0]->name);
        const char *name = name_in_owner(link);

        route->link = link;
        route->linked = served_volume(name, owner ? node_find_any_volume(owner, name) : NULL);
    }
    return &route->linked;
}

/* A partition's range is empty until its slice has opened. */
static struct span span_in_child(const struct route *route, struct place place)
{
    struct span claim = place.spec->claim;
    const struct viola_node *node =
        claim.start == claim.end ? running_node(route, place.spec->config->name) : NULL;

    claim = node ? node->claim : claim;

    uint64_t length = claim.end - claim.start;
    return (struct span){claim.start + min_u64(place.span.start, length),
                         claim.start + min_u64(place.span.end, length)};
}

static struct place step_down(const struct route *route, struct place place, size_t child)
{
    const struct node_spec *spec = place.spec;
    struct place next = {spec_child(spec, child), WHOLE};

    if (spec->config->is_link)
        next.link = spec->config;
    else if (child == 0 && spec_has_flag(spec, VIOLA_SHARES_CHILD))
        next.span = span_in_child(route, place);
    else if (child == 0 && spec->is_transparent && !spec->has_store)
        next.span = place.span;
    return next;
}

static void add_limit(struct route *route, struct limit limit)
{
    const struct limit *last = route->limit_count ? &route->limits[route->limit_count - 1] : NULL;

    if (!last || last->export != limit.export || last->volume.name != limit.volume.name)
        *APPEND(route->limits, route->limit_count) = limit;
}

/* Both exports lead to the same node with volumes. A limit passes from a volume to its snapshots
 * and clones, and not back. So a rule that lets only a backup host read the snapshots does not shut
 * other clients out of the volume. */
static void meet_in_volumes(struct route *route, const struct export_config *other,
                            struct place ours, struct place theirs)
{
    bool is_live_volume = ours.link && !ours.link->read_only && !ours.spec->is_read_only;
    struct limit limit = {other};

    if (!theirs.link) {
        if (other->rules.count && !(is_live_volume && other->read_only))
            add_limit(route, limit);
        return;
    }

    const char *name = name_in_owner(theirs.link);
    size_t base_length = strcspn(name, "@");
    if (is_live_volume && name[base_length] && strlen(name_in_owner(ours.link)) == base_length &&
        strncmp(name_in_owner(ours.link), name, base_length) == 0)
        return;

    limit.volume = served_volume(name, NULL);
    /* An inbox (a name with "+") shows no data. `read-only` does not pass to clones, which exist to
     * be written. */
    limit.covers_copies = other->rules.count && (theirs.spec->is_read_only || !strchr(name, '+'));
    /* A view publishes a file under the name of each link to the file. */
    if (theirs.spec->is_read_only)
        limit.volume.identity = follow_link(route, theirs.link)->identity;
    if (!ours.link)
        add_limit(route, limit);
    else if (limit_covers(&limit, follow_link(route, ours.link)))
        add_limit(route, (struct limit){other});
}

/* Children come before their parents, so the node that comes later cannot be the meeting point. */
static void follow(struct route *route, const struct export_config *other, struct place ours,
                   struct place theirs)
{
    if (ours.spec > theirs.spec) {
        for (size_t i = 0; i < ours.spec->config->child_count; i++)
            follow(route, other, step_down(route, ours, i), theirs);
    } else if (ours.spec < theirs.spec) {
        for (size_t i = 0; i < theirs.spec->config->child_count; i++)
            follow(route, other, ours, step_down(route, theirs, i));
    } else if (ours.spec->plugin->layer.volume) {
        meet_in_volumes(route, other, ours, theirs);
    } else if (spans_overlap(ours.span, theirs.span)) {
        add_limit(route, (struct limit){other});
    }
}

/* A wildcard does not name its volumes, so it must also respect a volume's `read-only`. */
bool export_can_limit(const struct checked_config *checked, const struct export_config *other,
                      const struct export_config *export)
{
    if (export->rules.count ||
        spec_of(checked, other->node)->first_sink != spec_of(checked, export->node)->first_sink)
        return false;
    return other->rules.count || (export->is_wildcard && other->read_only && other->node->is_link &&
                                  other->node->children[0] == export->node);
}

void route_open(struct route *route, const struct checked_config *checked,
                const struct graph *graph, const struct export_config *export)
{
    const struct config *config = &checked->config;
    struct place ours = {spec_of(checked, export->node), WHOLE};

    *route = (struct route){checked, graph, export};
    for (size_t i = 0; i < config->export_count; i++) {
        const struct export_config *other = &config->exports[i];
        struct place theirs = {spec_of(checked, other->node), WHOLE};

        if (export_can_limit(checked, other, export))
            follow(route, other, ours, theirs);
    }
}

void route_close(struct route *route)
{
    free(route->limits);
}

const struct export_config *export_config_now(const struct graph *graph,
                                              const struct export *export)
{
    const struct export_config *now =
        config_find_export(&graph->checked->config, export->config->name);

    return now && now->is_wildcard == export->config->is_wildcard ? now : NULL;
}
