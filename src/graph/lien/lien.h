/*
 * lien.h: how the graph honours liens. Those that return an int may wait.
 *
 * A lien lies on the lowest node that shows the data, beneath any transparent layers. That node
 * checks that the config has a layer of the holder's type above it, and such a layer checks that it
 * is the holder.
 */
#pragma once

#include "base/json.h"
#include "graph/core/node.h"

/* For a node that has opened or has a new config. Fails, with a reason, if it is bound. */
int liens_check_own(struct viola_node *node);

/* The same for a volume that a wildcard is to serve. */
int liens_check_volume(struct viola_node *volume);

/* For one that is about to be opened, updated or formatted: fails if a child is bound to another of
 * its type. */
int liens_check_children(struct viola_node *node);

/* For one whose store does not open: it may go on without only if a node of its type is watching
 * its first child, and otherwise gets -ENOENT. It then keeps that watch. */
int liens_check_storeless(struct viola_node *node, struct error *error);

/* For a store that does not open: adds to the reason why the first child needs it. */
int liens_explain(struct viola_node *node, int err);

/* Before the first write, and when the graph has settled. All liens on a volume have lapsed. */
int liens_drop_lapsed(struct viola_node *node);
void graph_drop_lapsed_liens(struct graph *graph);

/* `violactl accept` on an open node: drops the liens of holders that are not open, and counts them.
 */
int liens_release(struct viola_node *node, struct error *error);

/* Fails, with the lien's reason, if the node with this key is bound. */
int liens_check_unbound(struct graph *graph, uint64_t key, struct error *error);

/* Has each layer whose first child lacks data write it there. Failures are logged. */
void graph_drain(struct graph *graph);

/* lien_shape.c: nothing here waits. */

/* The node on which a lien on this one lies. */
const struct viola_node *lien_base(const struct viola_node *node);
uint64_t lien_key(const struct viola_node *node);

/* The name under which the node holds liens, interned. */
const char *lien_holder(const struct viola_node *node);

/* Through transparent layers. The type "partition" stands for any that takes a range of its child.
 */
bool spec_has_above(const struct node_spec *spec, const char *type);

/* Whether a transparent layer with a store, which may hold liens, lies above it. */
bool spec_has_store_above(const struct node_spec *spec);

/* Nothing can write it: it has no export, and nor has any layer above, which writes nothing itself.
 */
bool spec_is_idle(const struct node_spec *spec);

/* Whether the config lets something write the node without a layer of the holder's type. */
bool lien_has_lapsed(const struct viola_node *node, const json_t *entry);
bool lien_is_held_in_chain(const struct viola_node *node, const char *holder);

/* A transparent layer that keeps data or records, so that its place among others matters. */
bool spec_keeps_track(const struct node_spec *spec);

/* How many of those show the same data above the node, and beneath it. */
size_t count_above(const struct node_spec *spec);
size_t count_beneath(const struct viola_node *node);

/* The transparent parent that has this node as its second child, and that the checked config lacks.
 */
const struct viola_node *node_leaving_twin(const struct viola_node *node,
                                           const struct checked_config *checked);

/* lien_note.c: the caller holds `noting`. */

/* Gives an object of liens by holder, which may also have "alias". It is empty after a failure. */
int liens_read(uint64_t key, json_t **liens, struct error *error);

/* Gives the key under which a lien on the node lies or belongs, and the liens there. */
int liens_find(const struct viola_node *node, const char *holder, uint64_t *key, json_t **liens,
               struct error *error);

/* Deletes the liens under a key if they cannot be read. */
int liens_forget_damaged(uint64_t key, struct error *error);

/* Takes over the entry. NULL deletes it. */
int liens_put(uint64_t key, const char *holder, json_t *entry, struct error *error);
json_t *lien_entry(const struct viola_node *holder, bool is_bound, const char *reason);

/* Drops a lien with all its parts. Binds a twin, and if the node has taken over from that, gives it
 * the twin's other liens. */
int lien_drop(struct graph *graph, uint64_t key, const char *holder, const json_t *entry,
              struct error *error);

/* The key of the twin from which the node is about to take over, or zero. Until it has, the liens
 * on its data stay there, so that the change can be taken back. */
uint64_t liens_predecessor(const struct viola_node *node, json_t *liens);

/* Those of that twin's liens that pass to a node which has these of its `own`. */
int liens_read_inherited(uint64_t twin, json_t *own, json_t **liens, struct error *error);

/* lien_parts.c: the caller holds `noting` for those that return an int. */

/* Lists the parts of a lien on the node, if it has any, as this member of the entry. */
int lien_add_parts(json_t *entry, const char *member, const struct viola_node *node,
                   const char *holder, struct error *error);

/* Places the parts of the lien that lies under this key. */
int lien_put_parts(uint64_t key, const json_t *entry, struct error *error);

/* Deletes those parts of the `old` lien that the entry, which may be NULL, does not list. */
int lien_remove_parts(const json_t *old, const json_t *entry, struct error *error);

/* For a lien on the disk of a slice or a kernel partition: whether that node would reach a range
 * that is held by another route. */
bool lien_is_overlapped(const json_t *entry, const struct viola_node *node);

static inline bool lien_is_part(const json_t *entry)
{
    return json_object_get(entry, "part-of");
}
