/* volume.h: the nodes that layers publish, and the links by which a config names them. */
#pragma once

#include <viola/lineage.h>

#include "graph/core/node.h"

extern const struct plugin link_plugin;

/* By the name that its owner gave it, and only while it is open. */
struct viola_node *node_find_volume(struct viola_node *node, const char *name);

/* The same, but also while its owner is closed. */
struct viola_node *node_find_any_volume(const struct viola_node *owner, const char *name);

/* The volume's own name, and those of the volumes that it was copied from. */
const struct viola_lineage *volume_lineage(const struct viola_node *node);
bool lineage_includes(const struct viola_lineage *lineage, const struct viola_lineage *part);

/* By its whole name, and only while it is open. */
struct viola_node *graph_find_volume(const struct graph *graph, const char *name);

/* Whether the config puts a layer on it, or on `db` if it is `db+WORD`. */
bool volume_has_layer(const struct viola_node *volume, const struct checked_config *checked);

/* Whether all that keeps the node from opening is a volume that does not exist yet. */
bool node_awaits_volume(const struct viola_node *node);

/* Has the layer work out the volume's size if it must. Gives -EAGAIN meanwhile, and -EIO if the
 * volume is refused. */
int volume_ask(struct viola_node *volume, struct error *error);

/* The same for the volume that a node is, stands for, or waits for. */
int node_ask_for_volumes(struct viola_node *node, struct error *error);

/* Whether all that keeps the node from opening is a size that is being worked out. */
bool node_awaits_size(const struct viola_node *node);

/* Why the owner's volumes are refused, or NULL. It is valid until the next call. */
const char *volumes_refusal(const struct viola_node *owner, bool *is_of_all);

/* See viola_set_volume_optional(). */
bool volume_is_optional(struct viola_node *volume);

/* These three may wait. The last is for one who holds `changing`, and true if it has borrowed. */
int volume_submit(struct viola_node *node, const struct viola_request *request);
void volume_drain(struct viola_node *node);
bool volumes_lock_or_borrow(struct viola_node *owner);

void volume_destroy(struct viola_node *node);

/* An owner's volumes outlast its being opened again, so that clients can go on with them. Those
 * that it has not published again are swept when the graph settles, after their exports are
 * retired. */
void volumes_close(struct viola_node *owner);
void volumes_sweep(struct viola_node *owner);
