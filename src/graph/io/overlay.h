/*
 * overlay.h: opens a node without writing to its children.
 *
 * Recovery writes, and a full child refuses that. With an overlay, what the node writes while it
 * opens stays in memory, where its reads find it. The node then looks recovered, but nothing has
 * changed on its disks, in its tail or in state-dir. So the node can be closed at any time, and
 * recovered for real later. Until then it refuses every write.
 */
#pragma once

#include "graph/core/node.h"

struct overlay {
    struct patch *patches; /* oldest first */
    size_t count;
    bool is_sealed;            /* further writes get -ENOSPC */
    bool has_unflushed_writes; /* in the store's tail, where they have to stay */
};

/* Gives a closed node an overlay, which lasts until the node closes or fails to open. */
void overlay_create(struct viola_node *node);
void overlay_destroy(struct viola_node *node);

/* May wait. */
int overlay_submit(struct viola_child *edge, const struct viola_request *request);
