/* kernel.h: the kernel's NBD driver, through netlink and sysfs. These calls block. */
#pragma once

#include "base/error.h"

#define KERNEL_MAX_CONNECTIONS 4

struct kernel_setup {
    int index;           /* negative lets the kernel choose */
    const char *backend; /* names the device, in sysfs and for later calls */
    uint64_t size, block_size;
    uint16_t flags;   /* the protocol's transmission flags */
    unsigned timeout; /* seconds after which the kernel gives up on a connection, or zero */
    int sockets[KERNEL_MAX_CONNECTIONS];
    size_t socket_count;
};

/* Sets `index`. The kernel takes its own references to the sockets. */
int kernel_connect(struct kernel_setup *setup, struct error *error);

/* Sets the timeout. Each socket replaces a dead socket, or is dropped if none is dead. */
int kernel_reconnect(const struct kernel_setup *setup, struct error *error);

/* Sets only the size. From Linux 6.9 on, this waits for the requests in flight, and the kernel
 * takes no new socket meanwhile. So the device must be connected and served. */
int kernel_resize(const struct kernel_setup *setup, struct error *error);

/* A device has whole sectors. A partial last sector can be padded only on a read-only device. */
int kernel_check_size(uint64_t size, uint64_t block_size, bool is_read_only, struct error *error);

/* Disconnects without any check. Outstanding I/O fails. */
int kernel_disconnect_now(int index, struct error *error);

/* A descriptor that becomes readable when some device loses a connection. */
int kernel_watch_links(struct error *error);

/* Reads that descriptor, and tells whether the device at `index` was among them. */
bool kernel_link_died(int index);

/* usage.c */

/* Fails with -EBUSY, and says by what, if the device is mounted, claimed or open. */
int kernel_check_unused(int index, struct error *error);

/* Disconnects a device that is unused or `is_forced`, and waits up to 1 s for its release. */
int kernel_disconnect(int index, bool is_forced, struct error *error);

/* The lowest index from `first` on whose backend starts with `prefix`, or -1. */
int kernel_find(const char *prefix, int first);

/* Writes to a file in the device's sysfs folder, if it can. */
void kernel_set_attribute(int index, const char *name, const char *value);
