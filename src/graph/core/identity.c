/*
 * identity.c: tells whether two arrangements of nodes show the same data.
 *
 * A node's identity is a hash of its layout keys, its storage and its children's identities. Names
 * count only where there is nothing else, and a transparent layer does not count at all. An
 * identity can be predicted from a config. A fingerprint adds what only open nodes know.
 *
 * One release hands fingerprints to the next, so the way they are computed must not change.
 */
#include "graph/core/identity.h"

#include "base/text.h"

uint64_t identity_of(const struct node_spec *spec, const struct backing *backing,
                     const uint64_t *child_identities, size_t child_count)
{
    if (spec->is_transparent)
        return child_identities[0];

    uint64_t hash = spec_layout_hash(spec);
    if (spec->has_changing_members || spec_has_flag(spec, VIOLA_PATHS))
        return hash_text(hash, spec->config->name);
    if (spec->backing_path)
        hash = hash_number(hash_number(hash, backing->medium), backing->span.start);
    else if (!child_count || spec->config->is_link)
        hash = hash_text(hash, spec->config->name);
    for (size_t i = 0; i < child_count; i++)
        hash = hash_number(hash, child_identities[i]);
    return hash;
}

size_t identifying_children(const struct node_spec *spec, const struct viola_node *node)
{
    size_t count = spec->config->child_count;

    if ((spec->has_changing_members && !spec->is_transparent) || spec_has_flag(spec, VIOLA_PATHS))
        return 0;
    if (node && node->before.settled_child_count && spec_has_flag(spec, VIOLA_END_TO_END))
        return min_u64(count, node->before.settled_child_count);
    return count;
}

static uint64_t fingerprint_of(const struct viola_node *node, size_t child_count)
{
    if (node->spec->is_transparent)
        return node->children[0].node->id.fingerprint;

    uint64_t hash = hash_number(hash_number(node->id.identity, node->claim.start),
                                node->id.own ^ node->id.variant ^ node->id.ram_id);
    for (size_t i = 0; i < child_count; i++) {
        const struct viola_node *child = node->children[i].node;

        hash = hash_number(hash, child->id.fingerprint);
        if (spec_has_flag(node->spec, VIOLA_END_TO_END) && i + 1 < child_count)
            hash = hash_number(hash, child->size);
    }
    return hash;
}

void node_identify(struct viola_node *node)
{
    size_t count = identifying_children(node->spec, node);
    AUTO_FREE uint64_t *children = must_calloc(count, sizeof(*children));

    for (size_t i = 0; i < count; i++)
        children[i] = node->children[i].node->id.identity;
    node->id.identity = identity_of(node->spec, &node->backing, children, count);
    node->id.native = node->id.identity;
    if (node->id.formatted_layout)
        node->id.identity = hash_text(node->id.formatted_layout, node->spec->config->name);
    node->id.fingerprint = fingerprint_of(node, count);

    const struct alias *alias = node->id.twin_alias.is_set ? &node->id.twin_alias : &node->id.alias;
    if (alias->is_set) {
        node->id.identity = alias->identity;
        node->id.fingerprint = alias->fingerprint;
    }
}

uint64_t node_ram_hash(const struct viola_node *node)
{
    uint64_t hash = node->id.ram_id;

    for (size_t i = 0; i < node->child_count; i++) {
        uint64_t below = node_ram_hash(node->children[i].node);

        hash = below ? hash_number(hash, below) : hash;
    }
    return hash;
}

uint64_t node_mix_variant(const struct viola_node *node, uint64_t beneath)
{
    uint64_t variant = node->claim.start ^ node->id.variant;

    return variant ? hash_number(beneath, variant) : beneath;
}

uint64_t node_persistent_id(const struct viola_node *node)
{
    node = node_unlinked(node);
    if (node->volume.owner)
        return hash_number(node_persistent_id(node->volume.owner), node->id.own);
    if (node->id.own)
        return node->id.own;
    if (!node->child_count)
        return node->backing.stable_id ? node->backing.stable_id
                                       : node->spec->sink_key ^ node->id.ram_id;
    return node_mix_variant(node, node_persistent_id(node->children[0].node));
}
