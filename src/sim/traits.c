/* traits.c: reads each node's traits, and the faults that each disk may get, from the configs. */
#include "sim/traits.h"

#include <stdlib.h>

#include "base/text.h"

/* Trying every set of lost members is too slow beyond this. */
#define MOST_TOLERANCE 3

struct stages stages;

static struct traits *all_traits[MOST_STAGES];

const struct traits *traits_of(const struct node_spec *spec)
{
    size_t stage = 0;

    while (stages.configs[stage] != spec->checked)
        stage++;
    return &all_traits[stage][spec->config->index];
}

const struct node_spec *stage_find_node(size_t stage, const char *name)
{
    for_each_spec (spec, stages.configs[stage])
        if (strcmp(spec->config->name, name) == 0)
            return spec;
    return NULL;
}

const struct node_spec *stage_find_export(size_t stage, const char *name)
{
    const struct checked_config *checked = stages.configs[stage];

    for (size_t i = 0; i < checked->config.export_count; i++) {
        const struct export_config *export = &checked->config.exports[i];
        const char *rest = text_after(name, export->name);

        if (rest && *rest == (export->is_wildcard ? '/' : '\0'))
            return spec_of(checked, export->node);
    }
    return NULL;
}

static const char *disk_name(const struct node_spec *sink)
{
    return sink->backing_path ? sink->backing_path : sink->config->name;
}

struct disk *disk_of(const struct node_spec *sink)
{
    return disk_find(disk_name(sink));
}

struct disk *sole_disk_of(const struct node_spec *spec)
{
    if (spec->has_store || spec->config->child_count > 1)
        return NULL;
    return spec->config->child_count ? sole_disk_of(child_of(spec, 0)) : disk_of(spec);
}

bool is_member_disk(const struct node_spec *spec, const struct disk *disk)
{
    for (size_t i = 0; i < spec->config->on_count; i++)
        if (sole_disk_of(child_of(spec, i)) == disk)
            return true;
    return false;
}

bool key_is(const struct node_spec *spec, const char *key, const char *value)
{
    const struct entry *entry =
        spec->config->is_link ? NULL : section_find(spec->config->section, key);

    return entry && strcmp(entry->value, value) == 0;
}

static uint64_t unsettled_stages(void)
{
    return viola_bit(world->tried_stage + 1) - viola_bit(world->healed_stage);
}

bool disk_is_redundant(const struct disk *disk)
{
    return !(disk->needed_in & unsettled_stages());
}

bool disk_is_repairable(const struct disk *disk)
{
    return disk->is_verified && !(disk->beyond_repair_in & unsettled_stages());
}

bool stage_drops_disk(size_t stage)
{
    for_each_disk (disk)
        if (disk_is_in(disk, stage - 1) && !disk_is_in(disk, stage) &&
            !disk_is_replaced_in(disk, stage))
            return true;
    return false;
}

/* Whether the data is complete however `losses` more of the roles from `first` on are lost. */
static bool survives(struct viola_node *node, uint64_t roles, uint64_t whole, unsigned first,
                     unsigned losses)
{
    if (!losses)
        return whole && node->layer->suffices(node, roles, whole);
    for (unsigned role = first; role < viola_count_bits(roles); role++)
        if (!survives(node, roles, whole & ~viola_bit(role), role + 1, losses - 1))
            return false;
    return true;
}

static unsigned find_tolerance(struct viola_node *node)
{
    unsigned count = node->spec->members.count, tolerance = 0;
    uint64_t roles = UINT64_MAX >> (64 - count);

    while (tolerance < min_u64(MOST_TOLERANCE, count - 1) &&
           survives(node, roles, roles, 0, tolerance + 1))
        tolerance++;
    return tolerance;
}

/* Dirty data outlasts a change of the mode, so every stage so far counts. */
static bool ever_writes_back(const struct node_spec *spec)
{
    for (size_t stage = 0; stage < stages.count; stage++) {
        const struct node_spec *same = stage_find_node(stage, spec->config->name);

        if (same && key_is(same, "mode", "write-back"))
            return true;
    }
    return false;
}

/* `schema` and `suffices` go by the keys alone, so a node that is never opened can answer. */
static struct traits read_traits(const struct node_spec *spec)
{
    const struct viola_layer *layer = &spec->plugin->layer;
    struct viola_node node = {.name = spec->config->name,
                              .spec = spec,
                              .layer = layer,
                              .state = must_calloc(1, layer->state_size),
                              .child_count = spec->config->child_count};
    struct viola_schema schema = {0};

    for (size_t i = 0; i < spec->plugin->param_count; i++)
        param_store(&layer->params[i], &spec->values[i], node.state);
    if (spec->has_store)
        layer->schema(&node, &schema);

    bool is_redundant = spec->has_store && layer->suffices;
    struct traits traits = {
        .tolerance = is_redundant ? find_tolerance(&node) : 0,
        .is_redundant = is_redundant,
        .needs_all_after_crash = schema.flags & VIOLA_DOUBT_NEEDS_ALL,
        .is_thin = (schema.flags & VIOLA_ALLOCATES) || (spec->has_store && layer->volume),
        .can_lack_second = spec_has_flag(spec, VIOLA_MAY_LACK_SECOND) && !ever_writes_back(spec),
        .uses_allocator = schema.flags & VIOLA_ALLOCATES,
        .can_reshape = schema.flags & VIOLA_FILLS_ROLES,
    };
    free(node.state);
    return traits;
}

typedef bool edge_test(const struct node_spec *parent, size_t index);

/* Whether every way from this node up to an export has an edge that passes the test. */
static bool is_always_beneath(const struct node_spec *spec, edge_test *test)
{
    const struct config *config = &spec->checked->config;

    for (size_t i = 0; i < config->export_count; i++)
        if (config->exports[i].node == spec->config)
            return false;
    for_each_spec (parent, spec->checked)
        for (size_t i = 0; i < parent->config->child_count; i++)
            if (child_of(parent, i) == spec && !test(parent, i) && !is_always_beneath(parent, test))
                return false;
    return true;
}

static bool verifies(const struct node_spec *parent, size_t index)
{
    return is_metadata_child(parent, index) ||
           (spec_has_flag(parent, VIOLA_VERIFIES) && !parent->is_transparent);
}

static bool can_drop(const struct node_spec *parent, size_t index)
{
    return traits_of(parent)->tolerance && !is_metadata_child(parent, index);
}

static bool can_repair(const struct node_spec *parent, size_t index)
{
    return verifies(parent, index) &&
           (can_drop(parent, index) || is_always_beneath(parent, can_drop));
}

static bool is_among(struct viola_nodes nodes, size_t index)
{
    return index >= nodes.first && index < nodes.first + nodes.count;
}

static bool is_spare(const struct node_spec *parent, size_t index)
{
    return is_among(parent->spares, index);
}

static bool is_fast(const struct node_spec *parent, size_t index)
{
    return parent->members.first && is_among(parent->members, index);
}

static bool is_labelled(const struct node_spec *parent, size_t index)
{
    if (parent->metadata_index)
        return is_metadata_child(parent, index);
    return parent->has_store && (is_among(parent->members, index) || is_spare(parent, index));
}

/* Whether each edge that leads straight to this node passes the test. */
static bool is_only_used_as(const struct node_spec *spec, edge_test *test)
{
    for_each_spec (parent, spec->checked)
        for (size_t i = 0; i < parent->config->child_count; i++)
            if (child_of(parent, i) == spec && !test(parent, i))
                return false;
    return spec->config->parent_count;
}

static void find_replaced(const struct node_spec *spec, size_t stage)
{
    const struct node_spec *before = stage_find_node(stage - 1, spec->config->name);
    bool gains_disk = false;

    for_each_disk (disk)
        gains_disk |= is_member_disk(spec, disk) && !disk_is_in(disk, stage - 1);
    for_each_disk (disk)
        if (gains_disk && before && is_member_disk(before, disk) && !is_member_disk(spec, disk))
            disk->replaced_in |= (uint32_t)viola_bit(stage);
}

int stages_add(struct checked_config *checked, struct error *error)
{
    size_t stage = stages.count++;
    uint32_t bit = (uint32_t)viola_bit(stage);
    struct traits *traits = must_calloc(checked->config.node_count + 1, sizeof(*traits));

    all_traits[stage] = traits;
    stages.configs[stage] = checked;
    for_each_spec (spec, checked)
        traits[spec->config->index] = read_traits(spec);
    for_each_spec (spec, checked) {
        if (spec->config->child_count)
            continue;

        struct disk *disk = disk_add(disk_name(spec));
        if (!disk)
            return FAIL(error, E2BIG, "the simulator takes at most %d disks", MOST_DISKS);
        disk->is_image |= section_find(spec->config->section, "size") != NULL;
        disk->is_verified &= is_always_beneath(spec, verifies);
        disk->named_in |= bit;
        disk->needed_in |= is_always_beneath(spec, can_drop) ? 0 : bit;
        disk->beyond_repair_in |= is_always_beneath(spec, can_repair) ? 0 : bit;
        disk->is_labelled &= is_only_used_as(spec, is_labelled) || spec->config->is_unused;
        disk->is_spare &= is_only_used_as(spec, is_spare);
        disk->is_fast &= is_only_used_as(spec, is_fast);
    }
    for_each_spec (spec, checked)
        if (stage && traits_of(spec)->can_reshape)
            find_replaced(spec, stage);
    return 0;
}
