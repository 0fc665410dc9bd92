/*
 * protection.h: how many lost disks a node survives, and whether it hides its data from them.
 *
 * A node must not take in a child that protects its data less than the other children do, unless
 * the node's section says `allow-weaker = yes`. Only new children are checked, so a hierarchy that
 * was formatted with a weak child keeps opening. Nothing here waits.
 */
#pragma once

#include "graph/core/spec.h"

/* Sets the spec's `protection`, `tolerated` and `leak_index`. Its children must have theirs. */
void protection_assess(struct node_spec *spec);

/* Checks the child with this index as a new one. `former` is the node before the edit, or NULL. */
int protection_check_child(const struct node_spec *spec, size_t index,
                           const struct node_spec *former, struct error *error);

/* Checks a node that is put onto children in use. If the node keeps vital metadata or dirty data on
 * another child, that child must survive the loss of as many disks. */
int protection_check_store(const struct node_spec *spec, const struct node_spec *former,
                           struct error *error);

/* Checks a child that the node is about to format. A failure sets the node's reason. */
int protection_check_edge(struct viola_node *node, const struct viola_child *edge);

/* Asks the layer whether its data is complete with only the `whole` ones of these `roles`. */
bool spec_suffices(const struct node_spec *spec, uint64_t roles, uint64_t whole);
