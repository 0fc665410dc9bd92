/*
 * protection.h: how many lost disks a node survives, and whether it hides its data from them.
 *
 * A node must not take in a child that gives its data less protection than the rest has, unless the
 * node's section says `allow-weaker = yes`. A child that it already has is never judged again, so
 * a hierarchy that was formatted that way keeps opening. None of these waits.
 */
#pragma once

#include "graph/check/checked_config.h"

/* Sets the spec's `protection`. Its children have been assessed. */
void protection_assess(struct node_spec *spec);

/* Judges the child with this index as a new one. `former` is the node as it was before, or NULL. */
int protection_check_child(const struct node_spec *spec, size_t index,
                           const struct node_spec *former, struct error *error);

/* Judges a node that goes onto children which are in use. If it keeps what their data needs on
 * another child, that one must survive as much. */
int protection_check_store(const struct node_spec *spec, const struct node_spec *former,
                           struct error *error);

/* As protection_check_child(), for a child that the node is about to format. Fails with a reason.
 */
int protection_check_edge(struct viola_node *node, const struct viola_child *edge);

/* Names a child that gets plain text although the config does not say that this is meant. The text
 * is empty if there is none. */
struct error protection_describe_leak(const struct node_spec *spec);

/* Asks the layer whether its data is complete with only the `whole` ones of these `roles`. */
bool spec_suffices(const struct node_spec *spec, uint64_t roles, uint64_t whole);
