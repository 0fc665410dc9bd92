/* watch.h: notices changes that did not pass through a node. All calls may wait. */
#pragma once

#include "base/util.h"

struct viola_node;

/* Identifies the newest root of a store. */
struct root_version {
    uint64_t session, generation;
};

/* Kept by each watched disk and store. The values are random, and are only compared. */
struct watch {
    uint64_t changes; /* redrawn when the node is found changed */
    uint64_t doubts;  /* redrawn when the node may have changed; zero if it is not watched */
    struct root_version version; /* of its store, when that opened or closed */
    /* The newest version, while an older copy is in its place, and `changes` as it was then. */
    struct root_version displaced;
    uint64_t displaced_changes;
    bool is_watching; /* the node's own layer has called viola_watch() */
};

/* `found` is the version that the store had before it began its session. */
void watch_store_opened(struct viola_node *node, struct root_version found,
                        struct root_version now);
void watch_store_closed(struct viola_node *node, struct root_version last);

/* A device without a WWN or a path in /dev/disk is known only until it is detached, and a server
 * only by its address. Returns a hash of such sinks beneath the node that have no label, or
 * zero. */
uint64_t node_attachments(const struct viola_node *node);

/* Called for every node: after its layer opens, after an update, and before the layer closes. */
void watch_opened(struct viola_node *node);
void watch_updated(struct viola_node *node);
void watch_closing(struct viola_node *node, bool is_flushed);
