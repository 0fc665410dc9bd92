/*
 * ring.c: io_uring.
 *
 * Entries are only queued here. One io_uring_enter submits them all when the loop turns. Sockets
 * are polled rather than read through the ring, so that no byte is ever consumed by an operation
 * that has been given up.
 */
#include <liburing.h>
#include <sched.h>
#include <string.h>

#include "base/log.h"
#include "linux/driver.h"
#include "linux/stall.h"

enum {
    SUBMISSION_ENTRIES = 512,
    COMPLETION_ENTRIES = 8192,
};

/* Waking a sleeping core takes longer than a fast disk does, so while events follow each other this
 * closely, the thread watches the ring for a moment before it sleeps. */
#define SPIN_LIMIT (VIOLA_MILLISECOND / 20)
#define SHORT_WAIT (2 * SPIN_LIMIT)

struct completion {
    struct fiber *fiber;
    int result;
    bool is_done;
};

struct mapping ring_mappings[3];

static struct io_uring ring;
static bool has_spare_core, last_wait_was_short;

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

static bool has_completions(void)
{
    return io_uring_cq_ready(&ring) || (IO_URING_READ_ONCE(*ring.sq.kflags) & IORING_SQ_TASKRUN);
}

static void ring_poll(uint64_t timeout)
{
    struct __kernel_timespec limit = {.tv_sec = (int64_t)(timeout / VIOLA_SECOND),
                                      .tv_nsec = (int64_t)(timeout % VIOLA_SECOND)};
    struct io_uring_cqe *first;
    uint64_t start = viola_now();

    if (timeout > SPIN_LIMIT && last_wait_was_short && has_spare_core) {
        check_enter(io_uring_submit(&ring));
        start = viola_now();
        while (!has_completions() && viola_now() - start < SPIN_LIMIT)
            continue;
    }
    if (timeout == 0 || has_completions())
        check_enter(io_uring_submit_and_get_events(&ring));
    else
        check_enter(io_uring_submit_and_wait_timeout(&ring, &first, 1,
                                                     timeout == FOREVER ? NULL : &limit, NULL));
    last_wait_was_short = viola_now() - start < SHORT_WAIT;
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
    int err =
        set_up(IORING_SETUP_SINGLE_ISSUER | IORING_SETUP_DEFER_TASKRUN | IORING_SETUP_TASKRUN_FLAG);

    if (err == -EINVAL)
        err = set_up(0);
    if (err < 0) {
        errno = -err;
        return NULL;
    }
    ring_mappings[0] = (struct mapping){ring.sq.ring_ptr, ring.sq.ring_sz};
    ring_mappings[1] = (struct mapping){ring.cq.ring_ptr, ring.cq.ring_sz};
    ring_mappings[2] = (struct mapping){ring.sq.sqes, ring.sq.ring_entries * sizeof(*ring.sq.sqes)};

    /* The default is four workers a core, which one hung disk's flushes and writes could use up. */
    unsigned workers[2] = {SUBMISSION_ENTRIES, 0};
    io_uring_register_iowq_max_workers(&ring, workers);

    cpu_set_t cores;
    has_spare_core = sched_getaffinity(0, sizeof(cores), &cores) < 0 || CPU_COUNT(&cores) > 1;
    return &ring_driver;
}
