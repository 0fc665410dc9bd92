/* viola/remote.h: for a sink whose disk is at the far end of a connection. */
#ifndef VIOLA_REMOTE_H
#define VIOLA_REMOTE_H

#include <viola/runtime.h>

/* Runs `work` on a fiber of its own, at once. Unlike a job it can serve `open` and the last flush,
 * and it is the layer's to end before `close` or a failed `open` returns. */
VIOLA_API void viola_spawn(void (*work)(void *context), void *context);

/* Waits for POLLIN or POLLOUT and returns the events. Returns zero at the deadline, when `event` is
 * woken, or early. `event` may be NULL. A descriptor has at most one waiter for each direction, and
 * is closed only when it has none. */
VIOLA_API int viola_wait_fd(int fd, int events, struct viola_event *event, uint64_t deadline);

/* For `open`: page-aligned memory in `run-dir` that counts against `memory` and outlives the
 * daemon, but not the boot. `key` names the far disk. It is zeroes when it is new, and an earlier
 * process's keeps its size, which `size` then gives. A node has one. May wait. */
VIOLA_API int viola_map_lasting(struct viola_node *node, uint64_t key, size_t *size, void **memory);

/* Before `close` or a failed `open` returns. May wait. */
VIOLA_API void viola_unmap_lasting(struct viola_node *node, bool keeps);

/* Writes that the sink has acknowledged may be gone. Every flush fails from now on, and the sink
 * should fail its reads. A parent that has dropped it opens it again instead. May wait. */
VIOLA_API void viola_lose_writes(struct viola_node *node);

#endif
