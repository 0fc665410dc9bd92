/*
 * lien.h: keeps a node from being served without a layer that it depends on.
 *
 * A lien is a record in state-dir that a layer, its holder, depends on a child which has no label.
 * A bound lien says that the child lacks data, as under a write-back cache. A watching lien only
 * says that the holder must learn of writes that bypass it. A lien has lapsed when the config lets
 * something write the child without the holder. A lapsed watch is dropped; a bound lien refuses.
 *
 * A lien lies on the lowest node that shows the data, beneath any transparent layers. Twins are two
 * nodes with the same data, such as the source and the destination of a finished `move`.
 *
 * Functions that return an int may wait.
 */
#pragma once

#include "graph/core/node.h"

/* Fails, with a reason, if the node's config leaves out the holder of a bound lien on the node. */
int liens_check_own(struct viola_node *node);

/* Fails if a volume that a wildcard export is to serve has a bound lien. */
int liens_check_volume(struct viola_node *volume);

/* Fails if a child is bound to another node of this node's type. */
int liens_check_children(struct viola_node *node);

/* Decides whether a node can serve without its store. That takes a watch on the first child by a
 * node of this type, which the node then takes over. Without one it returns -ENOENT. */
int liens_check_storeless(struct viola_node *node, struct error *error);

/* When the node's store fails to open, adds to the reason why the first child needs it. */
int liens_explain(struct viola_node *node, int err);

/* Drops the lapsed liens. This runs before the first write, and when the graph has settled. */
int liens_drop_lapsed(struct viola_node *node);
void graph_drop_lapsed_liens(struct graph *graph);

/* For `violactl accept` on an open node: drops and counts the bound liens of closed holders. */
int liens_release(struct viola_node *node, struct error *error);

/* Fails, with the lien's reason, if the node with this key is bound. */
int liens_check_unbound(struct graph *graph, uint64_t key, struct error *error);

/* The following are in lien_shape.c, and do not wait. */

/* Returns the node on which the liens for this node's data lie. */
const struct viola_node *lien_base(const struct viola_node *node);
uint64_t lien_key(const struct viola_node *node);

/* Returns the interned name under which the node holds liens. */
const char *lien_holder(const struct viola_node *node);

/* Whether a layer of this type lies above the node, with only transparent layers in between. The
 * type "partition" stands for any layer that takes a range of its child. */
bool spec_has_above(const struct node_spec *spec, const char *type);

/* Whether a transparent layer with a store, which may hold liens, lies above the node. */
bool spec_has_store_above(const struct node_spec *spec);

/* Whether nothing can write the node: it has no export, and only idle, stateless layers above. */
bool spec_is_idle(const struct node_spec *spec);

/* Whether the config lets something write the node without a layer of the holder's type. */
bool lien_has_lapsed(const struct viola_node *node, const json_t *entry);
bool lien_is_held_in_chain(const struct viola_node *node, const char *holder);

/* Whether the layer is transparent but keeps data or records, so that its place matters. */
bool spec_keeps_track(const struct node_spec *spec);

/* Count the layers of that kind which show the node's data, above it and beneath it. */
size_t count_above(const struct node_spec *spec);
size_t count_beneath(const struct viola_node *node);

/* Returns the transparent parent whose second child is this node, if `checked` removes it. */
const struct viola_node *node_leaving_twin(const struct viola_node *node,
                                           const struct checked_config *checked);

/* The following are in lien_note.c. The caller holds `lien_lock`. */

/* Gives an object with one lien for each holder, and perhaps an "alias". It is empty on failure. */
int liens_read(uint64_t key, json_t **liens, struct error *error);

/* Gives the key under which a lien on the node lies or belongs, and the liens there. */
int liens_find(const struct viola_node *node, const char *holder, uint64_t *key, json_t **liens,
               struct error *error);

/* Deletes the liens under a key if they cannot be read. */
int liens_forget_damaged(uint64_t key, struct error *error);

/* Stores one holder's lien, and takes over the entry. NULL deletes the lien. */
int liens_put(uint64_t key, const char *holder, json_t *entry, struct error *error);
json_t *lien_entry(const struct viola_node *holder, bool is_bound, const char *reason);

/* Drops a lien with all its parts. The node's twin, if any, is now stale and gets a bound lien. If
 * the node takes over from its twin, it inherits the twin's other liens. */
int lien_drop(struct graph *graph, uint64_t key, const char *holder, const json_t *entry,
              struct error *error);

/* Returns the key of the twin from which the node is about to take over, or zero. Until then the
 * liens stay on the twin, so that the change can be undone. */
uint64_t liens_predecessor(const struct viola_node *node, json_t *liens);

/* Gives the twin's liens that a node inherits, given the liens that are its `own`. */
int liens_read_inherited(uint64_t twin, json_t *own, json_t **liens, struct error *error);

/* The following are in lien_parts.c. The caller holds `lien_lock` for those that return an int. */

/* Lists the parts of a lien on the node, if it has any, as this member of the entry. */
int lien_add_parts(json_t *entry, const char *member, const struct viola_node *node,
                   const char *holder, struct error *error);

/* Places the parts of the lien that lies under this key. */
int lien_put_parts(uint64_t key, const json_t *entry, struct error *error);

/* Deletes those parts of the `old` lien that the entry, which may be NULL, does not list. */
int lien_remove_parts(const json_t *old, const json_t *entry, struct error *error);

/* Whether a slice or partition overlaps the range that a lien on its disk holds. */
bool lien_is_overlapped(const json_t *entry, const struct viola_node *node);

static inline bool lien_is_part(const json_t *entry)
{
    return json_object_get(entry, "part-of");
}

/* The following are in order.c, and guard children that are laid end to end. Both may wait. */

/* Fails, with a reason, if the node's data would lie at other offsets than last time. */
int order_check(struct viola_node *node);

/* Records the children of each such node. Call it after the graph has settled. */
void graph_record_orders(struct graph *graph);
