/* space.c: bounds what the clients can have stored, and looks for space that has leaked. */
#include "sim/space.h"

#include <inttypes.h>

#include "base/text.h"
#include "graph/io/request.h"
#include "runtime/extents.h"
#include "sim/impact.h"
#include "sim/life.h"
#include "sim/pages.h"
#include "sim/traits.h"
#include "sim/versions.h"

/* The stretches of one volume, in whole blocks and with their maps. */
#define VOLUME_FOOTPRINT (1280 * KIB)
/* What a layer may keep for itself: this much of a child, and a quarter of the rest. */
#define OVERHEAD (4 * MIB)
/* The time that a layer gets to trim what it has freed. */
#define TRIM_TIME (5 * VIOLA_SECOND)

/* Everything may have to fit on one child, as after `evacuate` or in a mirror. */
static uint64_t least_capacity(const struct viola_node *node)
{
    uint64_t smallest = UINT64_MAX;

    for (size_t i = 0; i < node->spec->config->on_count; i++)
        if (node_is_open(node->children[i].node))
            smallest = min_u64(smallest, node->children[i].node->size);
    return subtract_or_zero(smallest, OVERHEAD) / 4 * 3;
}

/* Returns the layer that takes its blocks from this volume on demand, or NULL. */
static const struct viola_node *allocator_on(const struct viola_node *link)
{
    list_for_each (struct viola_node, node, &graph.nodes)
        for (size_t i = 0; node->spec && i < node->spec->config->on_count; i++)
            if (node->children[i].node == link && traits_of(node->spec)->uses_allocator)
                return node;
    return NULL;
}

static uint64_t most_stored(const struct viola_node *node);

static uint64_t most_stored_by_parent(const struct viola_node *link)
{
    const struct viola_node *parent = allocator_on(link);

    return parent ? min_u64(link->size, most_stored(parent) + OVERHEAD) : link->size;
}

/* A layer above may write anywhere, unless it allocates. Clients write only their stretches. */
static uint64_t most_stored(const struct viola_node *node)
{
    uint64_t bytes = 0;
    bool is_exported = !node->spec->config->parent_count;

    if (!node->layer->volume && !is_exported)
        return node->size;
    list_for_each (struct viola_node, link, &graph.nodes)
        if (link->volume.target && link->volume.target->volume.owner == node &&
            link->spec->config->parent_count)
            bytes += most_stored_by_parent(link);
    bytes += pages_most_ballast(node);
    for_each_volume (volume)
        bytes += strcmp(volume->node_name, node->name) == 0 ? VOLUME_FOOTPRINT : 0;
    return bytes;
}

bool space_may_run_out(const struct node_spec *spec)
{
    const char *name = spec->config->name;
    const struct viola_node *node = graph_find_node(&graph, name);

    for (size_t i = 0; i < world->crowded_count; i++)
        if (strcmp(world->crowded[i], name) == 0)
            return true;
    if (!node || !node->spec || most_stored(node) <= least_capacity(node))
        return false;
    if (world->crowded_count < COUNT_OF(world->crowded))
        world->crowded[world->crowded_count++] = name;
    return true;
}

/* By the engine's allocator, or else by the status field `live`. */
static uint64_t bytes_in_use(struct viola_node *node)
{
    uint64_t bytes = 0;

    if (!traits_of(node->spec)->uses_allocator)
        return life_read_status(node, "live", &bytes) ? bytes : 0;
    for (uint32_t slot = 0; slot < VIOLA_MAX_MEMBERS; slot++)
        bytes += viola_used(node, slot) - viola_used_by_store(node, slot);
    return bytes;
}

/* False if a volume is left that the faults, or the lack of a verb, keep there. */
static bool delete_volumes(const char *name)
{
    for (;;) {
        struct viola_node *node = graph_find_node(&graph, name), *found = NULL;

        if (!node_is_open(node))
            return false;
        list_for_each (struct viola_node, volume, &node->volume.list)
            found = node_is_open(volume) ? volume : found;
        if (!found)
            return true;
        if (!versions_delete_by_force(name, text_intern(found->name)))
            return false;
    }
}

/* A layer may ignore trims, but a layer that frees anything must free everything. */
static bool trim_all(struct viola_node *node)
{
    uint64_t before = bytes_in_use(node);

    return !node->spec->config->parent_count &&
           node_submit(node, &(struct viola_request){VIOLA_TRIM, .length = node->size}) == 0 &&
           node_flush(node) == 0 && life_await_jobs() && bytes_in_use(node) < before;
}

/* Returns the bytes that a member stores though the layer's allocator has them free. */
static uint64_t count_untrimmed(struct viola_node *node, uint32_t slot, uint64_t size)
{
    uint64_t bytes = 0;

    for (uint64_t at = 0; at < size;) {
        struct extent first = {0};
        struct extents extents = {&first, .capacity = 1, .limit = size - at};

        if (viola_submit(viola_member(node, slot),
                         &(struct viola_request){VIOLA_EXTENTS, 0, at, size - at, &extents}) < 0)
            life_fail("a member of '%s' has failed a request for its block status", node->name);
        for (uint64_t skip = 0; !(first.flags & VIOLA_EXTENT_HOLE) && skip < first.length;
             skip += PAGE_BYTES)
            bytes += viola_is_kept(node, slot, at + skip, PAGE_BYTES) == 0 ? PAGE_BYTES : 0;
        at += first.length;
    }
    return bytes;
}

static bool is_volume_that_shares_room(struct viola_node *node)
{
    return node->volume.target && node_unlinked(node)->layer->space;
}

/* On a volume that shares its layer's room, a free block that was never trimmed is lost to both. */
static void check_members_are_trimmed(struct viola_node *node)
{
    struct viola_member_info info;

    viola_sleep(TRIM_TIME);
    for (uint32_t slot = 0; life_await_jobs() && slot < VIOLA_MAX_MEMBERS; slot++) {
        if (!viola_member_info(node, slot, &info) ||
            !is_volume_that_shares_room(viola_member(node, slot)->node))
            continue;

        uint64_t bytes = count_untrimmed(node, slot, align_down(info.size, PAGE_BYTES));
        if (bytes)
            life_fail("'%s' has leaked %" PRIu64 " bytes of '%s': they are free but not trimmed",
                      node->name, bytes, info.name);
        world->leak_checks++;
    }
}

void space_check_for_leaks(void)
{
    /* From the top, since deleting a volume closes what lies on it. */
    list_for_each_reverse (struct viola_node, node, &graph.nodes) {
        if (!traits_of(node->spec)->is_thin || !node_is_open(node) || node->spec->is_read_only ||
            !(node->layer->volume ? delete_volumes(node->name) : trim_all(node)) ||
            !life_await_jobs() || !node_is_open(node))
            continue;

        struct impact impact = impact_on_node(node->name);
        if (impact.fails_until || impact.may_starve)
            continue;
        if (bytes_in_use(node))
            life_fail("'%s' has leaked %" PRIu64 " bytes: they are in use though it holds nothing",
                      node->name, bytes_in_use(node));
        if (traits_of(node->spec)->uses_allocator)
            check_members_are_trimmed(node);
        pages_check_returned(node);
        world->leak_checks++;
    }
}
