/* linux.c: puts the real host together. */
#include <time.h>

#include "base/log.h"
#include "linux/driver.h"
#include "linux/file.h"

const struct driver *driver;

static uint64_t monotonic_now(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * VIOLA_SECOND + (uint64_t)now.tv_nsec;
}

void linux_runtime_create(uint64_t memory)
{
    static struct host linux_host = {
        .now = monotonic_now,
        .offload = offload_run,
        .create_file = file_create,
        .open_file = file_open,
        .open_ram = ram_open,
        .drop_ram = ram_drop,
    };

    driver = ring_create();
    if (!driver) {
        log_warning("io_uring is not available (%m); using threads for disk I/O, which is slower");
        driver = epoll_driver_create();
    }
    linux_host.poll = driver->poll;
    runtime_create(&linux_host, memory);
    offload_create();
}

const char *linux_io_method(void)
{
    return driver->name;
}

int fd_wait(int fd, int events, uint64_t deadline)
{
    struct timer timer;

    timer_arm(&timer, deadline);
    int result = driver->wait(fd, events);
    timer_disarm(&timer);
    return result;
}
