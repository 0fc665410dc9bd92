/* viola/remote.h: for a sink whose disk is at the far end of a connection. */
#ifndef VIOLA_REMOTE_H
#define VIOLA_REMOTE_H

#include <viola/runtime.h>

/* For `open`: page-aligned memory in `run-dir` that counts against `memory` and outlives the
 * daemon, but not the boot. `key` names the far disk. It is zeroes when it is new, and an earlier
 * process's keeps its size, which `size` then gives. In a cluster it is always new. A node has one.
 * May wait. */
VIOLA_API int viola_map_lasting(struct viola_node *node, uint64_t key, size_t *size, void **memory);

/* Before `close` or a failed `open` returns. Nothing is kept for a sink that its parent has
 * dropped. May wait. */
VIOLA_API void viola_unmap_lasting(struct viola_node *node, bool keeps);

/* For `open`: what the far disk calls itself, whichever way it is reached. It stands for a WWN. */
VIOLA_API void viola_set_far_disk(struct viola_node *node, uint64_t name);

/* The far end now has another disk. If a parent has dropped the sink, it is opened again. */
VIOLA_API void viola_set_replaced(struct viola_node *node);

/* Fails, with a reason, unless it has the form of an NBD URI. */
VIOLA_API int viola_check_uri(struct viola_node *node, const char *uri);

/* A copy in which relative paths start at viola_directory(), or NULL. The caller frees it. */
VIOLA_API char *viola_resolve_uri(const struct viola_node *node, const char *uri);

/* Whether the child is, or lies on, such a sink. */
VIOLA_API bool viola_is_remote(const struct viola_child *child);

/* A host's right to a disk in a cluster. Each takeover has a higher epoch. */
struct viola_tenure {
    uint64_t cluster; /* epochs of different clusters cannot be compared */
    uint64_t epoch;
    bool has_fence_command; /* so a far side that keeps no epoch will do */
    uint8_t reserved[15];
};

/* False outside a cluster, and for a read-only node. Otherwise the `open` of a VIOLA_FENCES sink
 * must have the far side refuse every lower epoch for good, and wait out their writes in flight. */
VIOLA_API bool viola_tenure(const struct viola_node *node, struct viola_tenure *tenure);

/* The far side refuses the open sink's epoch. The sink must fail every request from now on. The
 * engine closes the hierarchy, and sends its clients to the next owner. */
VIOLA_API void viola_set_fenced(struct viola_node *node);

#endif
