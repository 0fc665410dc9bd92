/* linux.h: the real host, and the sockets and threads that only it has. */
#pragma once

#include <poll.h>

#include "runtime/runtime.h"

/* Creates the runtime on io_uring or, where that is denied, on epoll and threads. */
void linux_runtime_create(uint64_t memory, const char *run_dir, const char *state_dir);

/* Until this is called, no secret is kept or recalled. Only the owner of `run-dir` keeps secrets.
 * Blocks. */
void linux_use_keyring(const char *run_dir, bool is_owner);

/* Drops the secrets of nodes that are gone. Blocks. */
void linux_prune_keyring(bool (*is_node)(const char *name));

/* Drops all secrets: at once, or after this many seconds unless a daemon has started by then. */
void linux_drop_keyring(unsigned seconds);

/* From now on, a shared file that is removed keeps its space in `run-dir` for its successor. */
void linux_keep_run_dir_room(void);

/* Frees the space that this or an earlier process has kept and not used. May wait. */
void linux_release_run_dir_room(void);

/* "io_uring" or "threads". */
const char *linux_io_method(void);

/* The backend names of this daemon's own NBD devices start with this. The daemon refuses to open
 * those devices as disks. */
extern const char *own_backend_prefix;

/* Locks the process in memory and makes the I/O path resident, or lets go. May wait. */
void linux_pin_memory(bool is_pinned);

/* Waits for POLLIN or POLLOUT and returns the events, or zero at the deadline or when the fiber is
 * woken. Each direction of a descriptor has at most one waiter. */
int fd_wait(int fd, int events, uint64_t deadline);

/* From any thread: has the I/O thread call `deliver`, which must not wait. */
struct message {
    struct link link;
    void (*deliver)(struct message *message);
};
void message_post(struct message *message);

/* Starts naming plugins that crash or block. Call this on the I/O thread, before its loop. */
void blame_start(void);

/* For the loop, each time that it wakes. */
void blame_report_wakeup(void);

/* What libblkid makes of a disk; see name_signature in struct host. signature_probe() blocks.
 * signature_name() runs it on an offload thread, and may wait. */
bool signature_probe(const struct disk_ends *ends, struct error *name);
bool signature_name(const struct disk_ends *ends, struct error *name);
