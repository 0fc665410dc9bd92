/*
 * epoll.c: waiting for sockets where io_uring is denied.
 *
 * An epoll set takes a descriptor only once, so writers have a second set, nested in the first.
 */
#include <sys/epoll.h>

#include "base/log.h"
#include "linux/driver.h"

struct watch {
    struct fiber *fiber;
    int events;
};

static int readers, writers;

/* Tells whether the writers' set has events. */
static bool dispatch(int set, int timeout_ms)
{
    struct epoll_event events[128];
    int count = epoll_wait(set, events, COUNT_OF(events), timeout_ms);
    bool can_write = false;

    for (int i = 0; i < count; i++) {
        struct watch *watch = events[i].data.ptr;

        can_write |= !watch;
        if (watch) {
            watch->events = (int)events[i].events;
            fiber_wake(watch->fiber);
        }
    }
    return can_write;
}

static void epoll_poll(uint64_t timeout)
{
    uint64_t whole_ms = timeout / VIOLA_MILLISECOND + (timeout % VIOLA_MILLISECOND != 0);

    if (dispatch(readers, timeout == FOREVER ? -1 : (int)min_u64(whole_ms, INT32_MAX)))
        dispatch(writers, 0);
}

static int epoll_wait_for(int fd, int events)
{
    struct watch watch = {.fiber = fiber_self()};
    struct epoll_event event = {.events = (uint32_t)events, .data.ptr = &watch};
    int set = events & POLLOUT ? writers : readers;

    if (epoll_ctl(set, EPOLL_CTL_ADD, fd, &event) < 0)
        return POLLERR;
    fiber_park();
    epoll_ctl(set, EPOLL_CTL_DEL, fd, NULL);
    return watch.events;
}

const struct driver *epoll_driver_create(void)
{
    static const struct driver epoll_driver = {"threads", epoll_poll, epoll_wait_for, NULL};
    struct epoll_event nested = {.events = EPOLLIN};

    readers = epoll_create1(EPOLL_CLOEXEC);
    writers = epoll_create1(EPOLL_CLOEXEC);
    if (readers < 0 || writers < 0 || epoll_ctl(readers, EPOLL_CTL_ADD, writers, &nested) < 0)
        log_fatal("cannot create an epoll set: %m");
    return &epoll_driver;
}
