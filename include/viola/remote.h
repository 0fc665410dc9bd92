/* viola/remote.h: for a sink whose disk is at the far end of a connection. */
#ifndef VIOLA_REMOTE_H
#define VIOLA_REMOTE_H

#include <viola/runtime.h>

/* For `open`: maps page-aligned memory in `run-dir`, which counts against `memory` and survives the
 * daemon but not a reboot. `key` identifies the remote disk. New memory is zeroed. Memory from an
 * earlier process keeps its size, which is returned in `size`. In a cluster the memory is always
 * new. A node can have one such mapping. Fails while another process has the same memory mapped.
 * May wait. */
VIOLA_API int viola_map_lasting(struct viola_node *node, uint64_t key, size_t *size, void **memory);

/* Unmaps that memory. Call this before `close` or a failed `open` returns. `keeps` is ignored for a
 * sink that its parent has dropped. May wait. */
VIOLA_API void viola_unmap_lasting(struct viola_node *node, bool keeps);

/* A number that identifies this daemon among all others, until the next boot. */
VIOLA_API uint64_t viola_daemon_id(void);

/* The next three functions are for a sink that has called viola_map_lasting(). */

/* Keeps other processes of this host from locking `key`, until viola_unmap_lasting(). Fails with
 * -EBUSY and a reason, except in a cluster, where epochs decide. May wait. */
VIOLA_API int viola_lock_remote(struct viola_node *node, uint64_t key);

/* The same number in every process that maps this memory, and different on any other host. */
VIOLA_API uint64_t viola_lasting_id(const struct viola_node *node);

/* Marks whether writes that the sink has given up on may still reach the disk. The mark survives as
 * the mapped memory does, even if the sink is dropped. `violactl accept NODE` clears it. */
VIOLA_API void viola_set_stray_writes(struct viola_node *node, bool has_any);

/* Whether the node, or a sink beneath it, is marked as having stray writes. */
VIOLA_API bool viola_has_stray_writes(const struct viola_node *node);

/* An event that is woken whenever the mark of any sink is set or cleared, and at other times. */
VIOLA_API struct viola_event *viola_stray_writes_changed(void);

/* For `open`: the sink gives up writes that it had acknowledged, so the layers above must recover
 * as from a power cut. May wait. */
VIOLA_API int viola_lose_unflushed(struct viola_node *node);

/* For `open`: identifies the remote disk, by whichever path it is reached, as a WWN would. */
VIOLA_API void viola_set_far_disk(struct viola_node *node, uint64_t name);

/* Reports that the server now has another disk. A sink that its parent has dropped is reopened. */
VIOLA_API void viola_set_replaced(struct viola_node *node);

/* Fails, with a reason, unless `uri` has the form of an NBD URI. */
VIOLA_API int viola_check_uri(struct viola_node *node, const char *uri);

/* A copy in which relative paths start at viola_directory(), or NULL. The caller frees it. */
VIOLA_API char *viola_resolve_uri(const struct viola_node *node, const char *uri);

/* Why libnbd would not verify the server of this resolved URI, or NULL. Ask before each connection.
 * It blocks, and is for any thread. */
VIOLA_API const char *viola_why_unverified(const char *uri);

/* Whether the child is a VIOLA_REMOTE sink, or lies on one. */
VIOLA_API bool viola_is_remote(const struct viola_child *child);

/* A host's ownership of a disk in a cluster. Each takeover has a higher epoch. */
struct viola_tenure {
    uint64_t cluster; /* epochs of different clusters cannot be compared */
    uint64_t epoch;
    bool has_fence_command; /* so the server need not keep an epoch */
    uint8_t reserved[15];
};

/* Returns false outside a cluster, and for a read-only node. Otherwise the `open` of a VIOLA_FENCES
 * sink must make the server refuse every lower epoch for good, and wait for the writes that those
 * epochs have in flight. */
VIOLA_API bool viola_tenure(const struct viola_node *node, struct viola_tenure *tenure);

/* Reports that the server refuses the open sink's epoch. The sink must fail every request from now
 * on. The engine closes the hierarchy, and sends its clients to the next owner. */
VIOLA_API void viola_set_fenced(struct viola_node *node);

/* For `open`: the far side shows that etcd may have gone back in time, because its epoch has been
 * reset by hand or is ahead of this host's. `token` identifies that event, and zero means none. For
 * each new token, the cluster forgets which members of the nodes above are current. Return a
 * failure from `open`. May wait. */
VIOLA_API int viola_report_epoch_reset(struct viola_node *node, uint64_t token);

#endif
