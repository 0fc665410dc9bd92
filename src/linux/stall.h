/* stall.h: the calls on disks that are in the kernel, and may never come back. */
#pragma once

#include "base/list.h"

struct disk_call_record {
    struct link link;
    const char *path;
    int fd;        /* or -1 */
    uint64_t tick; /* of the watcher's clock, when it began */
};

/* Starts the watcher. Only the daemon needs it. */
void stall_watch_start(void);

/* Call these before and after each disk call. They do not wait. */
void stall_watch_enter(struct disk_call_record *record, const char *path, int fd);
void stall_watch_leave(struct disk_call_record *record);

/* Waits for the calls that are in flight now. Gives the path of one that outlasts the deadline, or
 * NULL. */
const char *stall_find(uint64_t deadline);

/* Starts the thread that manages the closer process; see closer.c. */
void closer_prepare(void);

/* Starts the closer. `stalled_fd` is the descriptor of the stalled call, or -1. */
void closer_request(int stalled_fd);

/* Ends the closer. With `waits`, the thread blocks until the closer is gone. An exec needs that,
 * because the closer would take the exec for the daemon's death. */
void closer_dismiss(bool waits);

/* ring.c: the ring's mappings, which keep it open. Empty without io_uring. */
struct mapping {
    void *start;
    size_t length;
};
extern struct mapping ring_mappings[3];
