/* driver.h: the two ways of waiting for the kernel, and the threads that both rely on. */
#pragma once

#include "linux/linux.h"

enum disk_call {
    DISK_READ,
    DISK_WRITE,
    DISK_SYNC,
};

struct disk_operation {
    enum disk_call call;
    int fd;
    void *data;
    uint32_t length;
    uint64_t offset;
};

struct driver {
    const char *name;
    void (*poll)(uint64_t timeout);
    /* As fd_wait(), without the deadline. */
    int (*wait)(int fd, int events);
    /* Returns a count of bytes or a negative errno. NULL if disk I/O needs threads. */
    int (*disk)(const struct disk_operation *operation);
};

extern const struct driver *driver;

/* NULL, with errno set, where io_uring is missing or denied. */
const struct driver *ring_create(void);
const struct driver *epoll_driver_create(void);

void offload_create(void);

/* Makes malloc() take large blocks from the heap too, where pinning finds them. */
void pin_prepare_heap(void);
void offload_run(void (*work)(void *context), void *context);
