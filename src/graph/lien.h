/*
 * lien.h: how the graph honours liens. Those that return an int may wait.
 *
 * A lien lies on the lowest node that shows the data, beneath any transparent layers. That node
 * checks that the config has a layer of the holder's type above it, and such a layer checks that it
 * is the holder.
 */
#pragma once

#include "base/json.h"
#include "graph/node.h"

/* For a node that has opened or has a new config. Fails, with a reason, if it is bound. */
int liens_check_own(struct viola_node *node);

/* For one that is about to be opened or formatted: fails if a child is bound to another of its
 * type. With `needs_watch` it must also have been watching its first child. */
int liens_check_children(struct viola_node *node, bool needs_watch);

/* Before the first write, and when the graph has settled. */
int liens_drop_lapsed(struct viola_node *node);
void graph_drop_lapsed_liens(struct graph *graph);

/* `violactl accept` on an open node: drops the liens of holders that are not open, and counts them.
 */
int liens_release(struct viola_node *node, struct error *error);

/* The transparent parent that has this node as its second child, and that the blueprint lacks. */
const struct viola_node *node_leaving_twin(const struct viola_node *node,
                                           const struct blueprint *blueprint);

/* lien_note.c */

/* The node on which a lien on this one lies. */
const struct viola_node *lien_base(const struct viola_node *node);
uint64_t lien_key(const struct viola_node *node);

/* The name under which the node holds liens, interned. */
const char *lien_holder(const struct viola_node *node);

/* An object of liens by holder, which may also have "alias". It is never NULL. */
json_t *liens_read(uint64_t key);

/* Takes over the entry. NULL deletes it. */
int liens_put(struct graph *graph, uint64_t key, const char *holder, json_t *entry,
              struct error *error);

/* For a store that does not open: adds to the reason why the first child needs it. */
int liens_explain(struct viola_node *node, int err);
