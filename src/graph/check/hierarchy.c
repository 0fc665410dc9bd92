/* hierarchy.c: finds the sets of connected nodes. A host in a cluster owns each set as a whole. */
#include "base/text.h"
#include "graph/check/checked_config.h"
#include "graph/core/node.h"

/* A host takes a hierarchy's sinks in one transaction, and etcd allows 128 operations in it. */
#define MOST_SINKS 120

static uint64_t key_of(const struct node_spec *sink)
{
    const char *place = sink->backing_path                  ? sink->backing_path
                        : spec_has_flag(sink, VIOLA_REMOTE) ? ""
                                                            : sink->config->name;

    return hash_text(spec_layout_hash(sink), place);
}

static size_t root_of(size_t *parents, size_t index)
{
    while (parents[index] != index)
        index = parents[index] = parents[parents[index]];
    return index;
}

/* Children come first, so the lowest index in a set is a sink's. */
static void link_sinks(struct checked_config *checked)
{
    size_t count = checked->config.node_count;
    AUTO_FREE size_t *parents = must_calloc(count, sizeof(*parents));

    for (size_t i = 0; i < count; i++) {
        const struct node_config *config = checked->nodes[i].config;

        parents[i] = i;
        for (size_t child = 0; child < config->child_count; child++) {
            size_t a = root_of(parents, i), b = root_of(parents, config->children[child]->index);

            parents[max_u64(a, b)] = min_u64(a, b);
        }
    }
    for (size_t i = count; i-- > 0;) {
        struct node_spec *spec = &checked->nodes[i], *first = &checked->nodes[root_of(parents, i)];

        spec->first_sink = first;
        if (spec->config->child_count)
            continue;
        spec->sink_key = key_of(spec);
        if (spec != first) {
            spec->next_sink = first->next_sink;
            first->next_sink = spec;
        }
    }
}

static int check_unique(const struct node_spec *sink, struct error *error)
{
    for (const struct node_spec *other = sink->checked->nodes; other < sink; other++)
        if (other->sink_key == sink->sink_key)
            return FAIL_AT(error, sink->config->section->origin,
                           "'%s' and '%s' are the same disk; open it once, and share it through "
                           "slices",
                           sink->config->name, other->config->name);
    return 0;
}

static int check_ownable(const struct node_spec *sink, struct error *error)
{
    const struct section *section = sink->config->section;
    size_t count = 0;

    if (!sink->is_read_only && !spec_has_flag(sink, VIOLA_FENCES) && !spec_fence_command(sink))
        return FAIL_AT(error, section->origin,
                       "a %s cannot shut a former owner out, so in a cluster '%s' needs a "
                       "'fence-command'",
                       section->type, section->name);
    for (const struct node_spec *each = sink; each && sink == sink->first_sink;
         each = each->next_sink)
        count++;
    if (count > MOST_SINKS)
        return FAIL_AT(error, section->origin,
                       "the hierarchy of '%s' is over a cluster's limit of %d sinks", section->name,
                       MOST_SINKS);
    return 0;
}

static int check_no_secret(const struct node_spec *spec, struct error *error)
{
    const struct viola_param *params = spec->plugin->layer.params;

    for (size_t i = 0; i < spec->plugin->param_count; i++)
        if ((params[i].flags & VIOLA_SECRET) && spec->values[i].is_given)
            return FAIL_AT(error, spec->values[i].origin,
                           "'%s' is a secret, and a cluster stores its config in etcd; give it in "
                           "a file if the layer can read one, or set 'allow-weaker = yes' on '%s'",
                           param_key(&params[i]), spec->config->name);
    return 0;
}

int find_hierarchies(struct checked_config *checked, struct error *error)
{
    bool is_clustered = checked->config.cluster.name;
    int err = 0;

    link_sinks(checked);
    for (size_t i = 0; !err && i < checked->config.node_count; i++) {
        const struct node_spec *spec = &checked->nodes[i];
        const struct node_config *config = spec->config;

        if (config->fence_command && (config->child_count || !is_clustered))
            err = FAIL_AT(error, section_find(config->section, "fence-command")->origin,
                          "'fence-command' is for a sink in a cluster");
        if (!err && spec_has_flag(spec, VIOLA_REMOTE))
            err = check_unique(spec, error);
        if (!err && is_clustered && !config->allow_weaker)
            err = check_no_secret(spec, error);
        if (!err && is_clustered && !config->child_count)
            err = check_ownable(spec, error);
    }
    return err;
}
