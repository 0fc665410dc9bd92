/*
 * ring.c: io_uring.
 *
 * Entries are only queued here. One io_uring_enter per turn of the loop submits them all. Sockets
 * are polled rather than read through the ring, so that no byte is ever consumed by an operation
 * that has been given up.
 */
#include <liburing.h>
#include <string.h>

#include "base/log.h"
#include "linux/driver.h"

enum {
    SUBMISSION_ENTRIES = 512,
    COMPLETION_ENTRIES = 8192,
};

struct completion {
    struct fiber *fiber;
    int result;
    bool is_done;
};

static struct io_uring ring;

static void reap(void)
{
    struct io_uring_cqe *entry;

    while (io_uring_cq_ready(&ring) && io_uring_peek_cqe(&ring, &entry) == 0) {
        struct completion *completion = io_uring_cqe_get_data(entry);

        if (completion) {
            completion->result = entry->res;
            completion->is_done = true;
            fiber_wake(completion->fiber);
        }
        io_uring_cqe_seen(&ring, entry);
    }
}

static void check_enter(int result)
{
    if (result < 0 && result != -ETIME && result != -EINTR && result != -EAGAIN && result != -EBUSY)
        log_fatal("io_uring_enter: %s", strerror(-result));
}

static void ring_poll(uint64_t timeout)
{
    struct __kernel_timespec limit = {.tv_sec = (int64_t)(timeout / VIOLA_SECOND),
                                      .tv_nsec = (int64_t)(timeout % VIOLA_SECOND)};
    struct io_uring_cqe *first;

    if (timeout == 0 || io_uring_cq_ready(&ring))
        check_enter(io_uring_submit_and_get_events(&ring));
    else
        check_enter(io_uring_submit_and_wait_timeout(&ring, &first, 1,
                                                     timeout == FOREVER ? NULL : &limit, NULL));
    reap();
}

static struct io_uring_sqe *next_entry(void)
{
    struct io_uring_sqe *entry;

    while (!(entry = io_uring_get_sqe(&ring))) {
        check_enter(io_uring_submit(&ring));
        reap();
    }
    return entry;
}

static int ring_wait(int fd, int events)
{
    struct completion completion = {.fiber = fiber_self()};
    struct io_uring_sqe *entry = next_entry();

    io_uring_prep_poll_add(entry, fd, (unsigned)events);
    io_uring_sqe_set_data(entry, &completion);
    fiber_park();
    if (!completion.is_done) {
        entry = next_entry();
        io_uring_prep_cancel(entry, &completion, 0);
        io_uring_sqe_set_data(entry, NULL);
        while (!completion.is_done)
            fiber_park();
    }
    if (completion.result < 0)
        return completion.result == -ECANCELED ? 0 : POLLERR;
    return completion.result;
}

static int ring_disk(const struct disk_operation *operation)
{
    struct completion completion = {.fiber = fiber_self()};
    struct io_uring_sqe *entry = next_entry();

    if (operation->call == DISK_SYNC)
        io_uring_prep_fsync(entry, operation->fd, IORING_FSYNC_DATASYNC);
    else
        io_uring_prep_rw(operation->call == DISK_READ ? IORING_OP_READ : IORING_OP_WRITE, entry,
                         operation->fd, operation->data, operation->length, operation->offset);
    io_uring_sqe_set_data(entry, &completion);
    while (!completion.is_done)
        fiber_park();
    return completion.result;
}

static int set_up(unsigned flags)
{
    struct io_uring_params params = {.cq_entries = COMPLETION_ENTRIES,
                                     .flags = IORING_SETUP_CQSIZE | flags};

    return io_uring_queue_init_params(SUBMISSION_ENTRIES, &ring, &params);
}

const struct driver *ring_create(void)
{
    static const struct driver ring_driver = {"io_uring", ring_poll, ring_wait, ring_disk};
    /* Completions then wait for our next turn instead of interrupting this one (Linux 6.1). */
    int err = set_up(IORING_SETUP_SINGLE_ISSUER | IORING_SETUP_DEFER_TASKRUN);

    if (err == -EINVAL)
        err = set_up(0);
    if (err < 0) {
        errno = -err;
        return NULL;
    }
    /* The default is four workers a core, which one hung disk's flushes and writes could use up. */
    unsigned workers[2] = {SUBMISSION_ENTRIES, 0};
    io_uring_register_iowq_max_workers(&ring, workers);
    return &ring_driver;
}
