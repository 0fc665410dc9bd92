/* watch.h: noticing changes that did not pass through a node. All of these may wait. */
#pragma once

#include "base/util.h"

struct viola_node;

/* Which root of a store is the newest. */
struct root_version {
    uint64_t session, generation;
};

/* Kept by each disk and each store that a layer watches. Only equality has a meaning. */
struct watch {
    uint64_t changes; /* drawn anew when it is found changed */
    uint64_t doubts;  /* drawn anew when it cannot be shown unchanged; zero if nobody watches it */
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
 * only by its address. This is a hash of those that no label beneath the node identifies, or zero.
 */
uint64_t node_attachments(const struct viola_node *node);

/* For any node: once its layer has opened or been updated, and before that closes. */
void watch_opened(struct viola_node *node);
void watch_updated(struct viola_node *node);
void watch_closing(struct viola_node *node, bool is_flushed);
