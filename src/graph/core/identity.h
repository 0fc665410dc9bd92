/* identity.h: hashes that tell whether two nodes show the same data. */
#pragma once

#include "graph/core/node.h"

/* Computes a node's identity from its config and its children's identities. */
uint64_t identity_of(const struct node_spec *spec, const struct backing *backing,
                     const uint64_t *child_identities, size_t child_count);

/* Returns how many of the children decide which data the node shows. `node` may be NULL. */
size_t identifying_children(const struct node_spec *spec, const struct viola_node *node);

/* Sets the node's identity and fingerprint, from those of its children. */
void node_identify(struct viola_node *node);

/* Mixes the node's offset and variant, if any, into a hash. The result is stored on disks. */
uint64_t node_mix_variant(const struct viola_node *node, uint64_t beneath);

/* Returns an id that stays the same across boots and when a `concat` grows. A `move` changes it. */
uint64_t node_persistent_id(const struct viola_node *node);

/* Returns a hash of the RAM files at or beneath the node, or zero if there are none. */
uint64_t node_ram_hash(const struct viola_node *node);
