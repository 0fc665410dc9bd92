/* volume.c: published nodes. A volume is a node that is not in the graph's list. */
#include "graph/volume/volume.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/text.h"
#include "graph/core/graph.h"
#include "graph/lien/lien.h"

/* This many volumes fit in what the daemon may use beyond `memory`. */
#define UNCHARGED_VOLUMES 4096

struct volume {
    struct viola_node node;
    struct viola_child to_owner;
    struct reserve charge;
    struct viola_lineage lineage;
    char name[];
};

static size_t volumes_in_all;

/* A volume has no section and no keys, so all volumes share two specs. */
static const struct node_config no_config;
static const struct viola_param no_params[1];
static const struct plugin no_plugin = {.layer = {.name = "volume", .params = no_params}};
static const struct node_spec specs[] = {
    {.config = &no_config, .plugin = &no_plugin},
    {.config = &no_config, .plugin = &no_plugin, .is_read_only = true}};

static struct volume *volume_of(struct viola_node *node)
{
    return CONTAINER_OF(node, struct volume, node);
}

bool volume_has_layer(const struct viola_node *volume, const struct checked_config *checked)
{
    size_t length = strcspn(volume->name, "+");

    for (size_t i = 0; i < checked->config.node_count; i++) {
        const struct node_config *config = checked->config.nodes[i];

        if (config->is_link && config->parent_count &&
            strncmp(config->name, volume->name, length) == 0 &&
            (!config->name[length] || strcmp(config->name, volume->name) == 0))
            return true;
    }
    return false;
}

static struct viola_node *create(struct viola_node *owner, const char *name)
{
    size_t name_size = strlen(owner->name) + strlen(name) + 2;
    size_t size = sizeof(struct volume) + name_size;
    struct volume *volume = must_calloc(1, size);

    if (volumes_in_all >= UNCHARGED_VOLUMES &&
        reserve_charge(&volume->charge, volume, size + owner->layer->volume->state_size) < 0) {
        free(volume);
        return NULL;
    }
    snprintf(volume->name, name_size, "%s/%s", owner->name, name);
    volume->node.volume.name_hash = hash_text(0, name);
    volume->to_owner.node = owner;
    volume->node.name = volume->name;
    volume->node.graph = owner->graph;
    volume->node.volume.owner = owner;
    volume->node.children = &volume->to_owner;
    volume->node.child_count = 1;
    list_append(&owner->volume.list, &volume->node.link);
    owner->volume.count++;
    volumes_in_all++;
    return &volume->node;
}

void volume_destroy(struct viola_node *node)
{
    list_remove(&node->volume.owner->volume.list, &node->link);
    node->volume.owner->volume.count--;
    volumes_in_all--;
    reserve_destroy(&volume_of(node)->charge);
    node_free_state(node);
    free(volume_of(node));
}

/* All volumes of an owner share one reserve, which is created for the first that needs it. */
static int check_publication(struct viola_node *node, const struct viola_publication *publication)
{
    size_t length = strlen(publication->name);
    uint32_t alignment = (uint32_t)max_u64(publication->alignment, 1);

    if (!node->layer->volume || !is_power_of_two(alignment) || alignment > BOUNCE_BYTES ||
        publication->max_transfer % alignment ||
        !is_all_zero(publication->reserved, sizeof(publication->reserved)))
        return viola_fail(node, EINVAL,
                          "its layer published a volume with invalid limits or fields");
    if (!length || length > VIOLA_MAX_VOLUME_NAME || !text_is_utf8(publication->name, length))
        return viola_fail(node, EINVAL, "a volume's name is 1 to %d bytes of UTF-8",
                          VIOLA_MAX_VOLUME_NAME);
    if (publication->size > INT64_MAX)
        return viola_fail(node, EFBIG, "that size is over the limit of 8 EiB");
    if (alignment > 1 && !node->io.volume_reserve.memory &&
        reserve_create(&node->io.volume_reserve, BOUNCE_BYTES) < 0)
        return viola_fail(node, ENOMEM, "too many nodes for this 'memory'; raise it");
    return 0;
}

static void tell_graph(struct viola_node *volume)
{
    struct graph *graph = volume->graph;

    graph->has_volume_changes |= graph_find_node(graph, volume->name) != NULL;
    graph->volume_change_count += graph->has_volume_changes;
    if (graph->has_volume_changes)
        graph_ask_for_retry(graph);
}

int viola_publish(struct viola_node *node, const struct viola_publication *publication,
                  struct viola_node **result)
{
    int err = check_publication(node, publication);
    struct viola_node *volume = err ? NULL : node_find_any_volume(node, publication->name);

    *result = NULL;
    if (err)
        return err;
    if (volume && (node_is_open(volume) || volume->volume.is_withdrawn))
        return viola_fail(node, EEXIST, "'%s' exists already", volume->name);
    if (!volume && node->volume.count >= VIOLA_MAX_VOLUMES)
        return viola_fail(node, ENOSPC, "it has the limit of %d volumes and snapshots",
                          VIOLA_MAX_VOLUMES);
    if (!volume && !(volume = create(node, publication->name)))
        return viola_fail(node, ENOMEM, "too many volumes for this 'memory'; raise it");

    volume->layer = node->layer->volume;
    volume->actor = node->actor;
    volume->spec = &specs[node->spec->is_read_only || strchr(publication->name, '@')];
    free(volume->state);
    volume->state = must_calloc(1, volume->layer->state_size);
    volume->volume.is_unsized = publication->is_unsized;
    volume->volume.is_optional = false;
    volume->size = volume->volume.is_unsized ? 0 : publication->size;
    text_replace(&volume->volume.refusal, NULL);
    volume->alignment = (uint32_t)max_u64(publication->alignment, 1);
    volume->max_transfer = publication->max_transfer;
    volume->sector_size = node->sector_size;
    volume->is_rotational = node->is_rotational;
    volume->id.own = hash_number(node->id.own, publication->identity);
    volume->id.identity = volume->id.fingerprint = volume->id.own;
    volume_of(volume)->lineage = (struct viola_lineage){0};
    viola_lineage_add(&volume_of(volume)->lineage, publication->name);
    node_mark_open(volume);
    *result = volume;
    if (node_is_open(node))
        tell_graph(volume);
    return 0;
}

void viola_set_volume_optional(struct viola_node *volume)
{
    volume->volume.is_optional = true;
}

void viola_set_lineage(struct viola_node *volume, const struct viola_lineage *lineage)
{
    viola_lineage_merge(&volume_of(volume)->lineage, lineage);
}

const struct viola_lineage *volume_lineage(const struct viola_node *node)
{
    return &CONTAINER_OF(node, struct volume, node)->lineage;
}

int viola_may_grow_volume(struct viola_node *volume)
{
    struct viola_node *link = graph_find_node(volume->graph, volume->name);
    int err = link && node_is_open(link) ? node_may_grow(link) : 0;

    return err ? viola_fail(volume->volume.owner, -err, "%s: %s", volume->name, link->reason.text)
               : 0;
}

void viola_grow_volume(struct viola_node *volume, uint64_t size)
{
    struct viola_node *link = graph_find_node(volume->graph, volume->name);

    volume->size = clamp_u64(size, volume->size, INT64_MAX);
    if (link)
        link->health.needs_update = true;
    list_for_each (struct export, export, &volume->graph->exports)
        if (export->edge.node == volume)
            export->edge.size = volume->size;
    tell_graph(volume);
}

/* The graph may change while a lien is read, so the keys are gathered first. */
int viola_check_volume_is_whole(struct viola_node *volume)
{
    const struct viola_node *link = graph_find_node(volume->graph, volume->name);
    uint64_t *keys = NULL;
    size_t count = 0;
    struct error reason;
    int err = 0;

    if (!link || !link->spec->config->parent_count)
        return 0;
    list_for_each (struct viola_node, node, &volume->graph->nodes)
        if (node_is_open(node) && node->spec->config->parent_count && node_reaches(node, link))
            *APPEND(keys, count) = lien_key(node);
    for (size_t i = 0; !err && i < count; i++)
        err = liens_check_unbound(volume->graph, keys[i], &reason);
    free(keys);
    return err ? viola_fail(volume->volume.owner, EBUSY, "'%s' is not whole: %s", volume->name,
                            reason.text)
               : 0;
}

void volume_drain(struct viola_node *node)
{
    while (node->volume.in_flight)
        wait_on(&node->volume.drained);
}

void volumes_close(struct viola_node *owner)
{
    list_for_each (struct viola_node, node, &owner->volume.list)
        node_mark_closed(node, 0);
    for (struct viola_node *node = list_first(&owner->volume.list, struct viola_node); node;
         node = LIST_ITEM(node->link.next, struct viola_node))
        volume_drain(node);
}

void volumes_sweep(struct viola_node *owner)
{
    list_for_each (struct viola_node, node, &owner->volume.list)
        if (!node_is_open(node))
            volume_destroy(node);
}

bool volumes_lock_or_borrow(struct viola_node *owner)
{
    while (owner->volume.lock_holder && !owner->volume.is_lent)
        wait_on(&owner->volume.released);
    if (!owner->volume.is_lent)
        viola_lock_volumes(owner);
    return owner->volume.is_lent;
}
