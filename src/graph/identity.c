/*
 * identity.c: whether two arrangements of nodes show the same data.
 *
 * A node's identity is a hash of its layout keys, its storage and its children's identities. Names
 * count only where there is nothing else, and a transparent layer does not count at all.
 */
#include "base/text.h"
#include "graph/graph.h"

uint64_t identity_of(const struct node_spec *spec, const struct backing *backing,
                     const uint64_t *child_identities, size_t child_count)
{
    if (spec_has_flag(spec, VIOLA_TRANSPARENT))
        return child_identities[0];

    uint64_t hash = spec_layout_hash(spec);
    if (spec->backing_path)
        hash = hash_number(hash_number(hash, backing->medium), backing->span.start);
    else if (!child_count)
        hash = hash_text(hash, spec->config->name);
    for (size_t i = 0; i < child_count; i++)
        hash = hash_number(hash, child_identities[i]);
    return hash;
}
