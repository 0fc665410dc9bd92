/* volume.h: volumes, which are the nodes that a layer publishes, and the links that name them. */
#pragma once

#include <viola/lineage.h>

#include "graph/core/node.h"

/* The layer of a link: the node that stands for a volume, such as `tank/db`, in a config. */
extern const struct plugin link_plugin;

/* Returns the set that holds the volume's name, and those of the volumes it was copied from. */
const struct viola_lineage *volume_lineage(const struct viola_node *node);
bool lineage_includes(const struct viola_lineage *lineage, const struct viola_lineage *part);

/* Whether the config puts a layer on the volume. A layer on `db` counts for `db+WORD` too. */
bool volume_has_layer(const struct viola_node *volume, const struct checked_config *checked);

/* Whether the node is closed only because a volume beneath it does not exist yet. */
bool node_awaits_volume(const struct viola_node *node);

/* Whether the node is closed only because a volume's size is still being worked out. */
bool node_awaits_size(const struct viola_node *node);

/* Has the layer work out the volume's size, if that is unknown. Returns -EAGAIN until it is known,
 * and -EIO if the layer refuses the volume. */
int volume_ask(struct viola_node *volume, struct error *error);

/* Calls volume_ask() for the volume that the node is, stands for, or waits for. */
int node_ask_for_volumes(struct viola_node *node, struct error *error);

/* Grows a volume of the node's catalog, durably. The caller has locked the volumes. */
int catalog_grow_volume(struct viola_node *node, const char *name, uint64_t size);

/* Waits until no request is inside the volume. */
void volume_drain(struct viola_node *node);
void volume_destroy(struct viola_node *node);

/* Like viola_lock_volumes(), for the fiber that holds `changing`. A holder of the lock that waits
 * for `changing` lends the lock out. Returns true then, and the caller must not unlock. */
bool volumes_lock_or_borrow(struct viola_node *owner);

/* Closes the volumes but keeps them, so that their clients can go on if the owner opens again. */
void volumes_close(struct viola_node *owner);

/* Destroys the volumes that the owner has not published again. Their exports must be retired. */
void volumes_sweep(struct viola_node *owner);
