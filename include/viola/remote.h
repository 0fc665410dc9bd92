/* viola/remote.h: for a sink whose disk is at the far end of a connection. */
#ifndef VIOLA_REMOTE_H
#define VIOLA_REMOTE_H

#include <viola/runtime.h>

/* For `open`: page-aligned memory in `run-dir` that counts against `memory` and outlives the
 * daemon, but not the boot. `key` names the far disk. It is zeroes when it is new, and an earlier
 * process's keeps its size, which `size` then gives. In a cluster it is always new. A node has one.
 * It fails while another process has the same memory. May wait. */
VIOLA_API int viola_map_lasting(struct viola_node *node, uint64_t key, size_t *size, void **memory);

/* Before `close` or a failed `open` returns. Nothing is kept for a sink that its parent has
 * dropped. May wait. */
VIOLA_API void viola_unmap_lasting(struct viola_node *node, bool keeps);

/* The same number for every sink of this daemon until the next boot, and another in any other. */
VIOLA_API uint64_t viola_daemon_id(void);

/* The next three are for a sink that has lasting memory. */

/* Keeps other processes of this host from locking `key`, until viola_unmap_lasting(). Fails with
 * -EBUSY and a reason, except in a cluster, where epochs decide. May wait. */
VIOLA_API int viola_lock_remote(struct viola_node *node, uint64_t key);

/* The same number in every process that maps this memory, and different on any other host. */
VIOLA_API uint64_t viola_lasting_id(const struct viola_node *node);

/* Whether writes that the sink has given up on may still land. The mark lasts as the memory does,
 * also for a sink that is dropped. `violactl accept NODE` clears it. */
VIOLA_API void viola_set_stray_writes(struct viola_node *node, bool has_any);

/* Whether the node, or a sink beneath it, has that mark. */
VIOLA_API bool viola_has_stray_writes(const struct viola_node *node);

/* For `open`: the sink gives up writes that it had acknowledged, so the layers above must recover
 * as from a power cut. May wait. */
VIOLA_API int viola_lose_unflushed(struct viola_node *node);

/* For `open`: what the far disk calls itself, whichever way it is reached. It stands for a WWN. */
VIOLA_API void viola_set_far_disk(struct viola_node *node, uint64_t name);

/* The far end now has another disk. If a parent has dropped the sink, it is opened again. */
VIOLA_API void viola_set_replaced(struct viola_node *node);

/* Fails, with a reason, unless it has the form of an NBD URI. */
VIOLA_API int viola_check_uri(struct viola_node *node, const char *uri);

/* A copy in which relative paths start at viola_directory(), or NULL. The caller frees it. */
VIOLA_API char *viola_resolve_uri(const struct viola_node *node, const char *uri);

/* Why libnbd would not verify the server of this resolved URI, or NULL. Ask before each connection.
 * It blocks, and is for any thread. */
VIOLA_API const char *viola_why_unverified(const char *uri);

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

/* For `open`: the far side shows that etcd may have gone back in time, because its epoch has been
 * reset by hand or is ahead of this host's. `token` identifies that event, and zero means none. For
 * each new token, the cluster forgets which members of the nodes above are current. Return a
 * failure from `open`. May wait. */
VIOLA_API int viola_report_epoch_reset(struct viola_node *node, uint64_t token);

#endif
