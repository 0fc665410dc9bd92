/* link.c: one connection: requests start on their own fibers, and a pump takes the replies. */
#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <sys/socket.h>
#include <unistd.h>

#include "sink.h"

#define MOST_EXTENTS 64

struct call {
    struct link *link;
    struct viola_event ended;
    bool has_ended;
    int error;
    uint32_t extents[2 * MOST_EXTENTS];
    size_t extent_words;
};

static bool is_alive(struct nbd_handle *handle)
{
    return nbd_aio_is_ready(handle) == 1 || nbd_aio_is_processing(handle) == 1;
}

void links_hang_up(struct sink *sink, const char *trouble)
{
    if (sink->is_hanging_up)
        return;
    snprintf(sink->trouble, sizeof(sink->trouble), "%s", trouble);
    if (sink->is_up)
        sink->down_since = viola_now();
    sink->is_hanging_up = true;
    sink->is_up = false;
    for (size_t i = 0; i < sink->link_count; i++)
        viola_wake(&sink->links[i].stirred);
    viola_wake(&sink->changed);
}

static bool is_readable(int fd)
{
    char byte;

    return recv(fd, &byte, 1, MSG_PEEK | MSG_DONTWAIT) >= 0 || errno != EAGAIN;
}

/* libnbd takes one reply for each notice. After a false one it sends nothing until a reply comes.
 */
static void take_replies(struct link *link, int fd)
{
    while (is_readable(fd) && nbd_aio_notify_read(link->handle) == 0 && link->in_flight &&
           is_alive(link->handle))
        continue;
}

static void turn(struct link *link, int fd)
{
    struct sink *sink = link->sink;
    uint64_t since = link->in_flight ? link->heard_at : viola_now();

    link->awaits_room = nbd_aio_get_direction(link->handle) & LIBNBD_AIO_DIRECTION_WRITE;

    int events = viola_wait_fd(fd, link->awaits_room ? POLLIN | POLLOUT : POLLIN, &link->stirred,
                               since + sink->timeout);
    /* After this process has been stopped, the timer is due though the replies are there. */
    if (!events && link->in_flight && viola_now() >= link->heard_at + sink->timeout &&
        !is_readable(fd))
        links_hang_up(sink, "the server does not answer");
    if (!events || !is_alive(link->handle))
        return;
    link->heard_at = viola_now();
    take_replies(link, fd);
    if (nbd_aio_get_direction(link->handle) & LIBNBD_AIO_DIRECTION_WRITE && events & POLLOUT)
        nbd_aio_notify_write(link->handle);
}

static void pump(void *argument)
{
    struct link *link = argument;
    struct sink *sink = link->sink;
    /* libnbd closes its own descriptor wherever it meets an error. */
    int fd = fcntl(nbd_aio_get_fd(link->handle), F_DUPFD_CLOEXEC, 0);

    while (fd >= 0 && !sink->is_hanging_up && is_alive(link->handle))
        turn(link, fd);
    links_hang_up(sink, "the connection was lost");
    if (sink->is_closing && !link->in_flight && nbd_aio_disconnect(link->handle, 0) == 0)
        setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){0}, sizeof(struct linger));
    nbd_close(link->handle);
    link->handle = NULL;
    if (fd >= 0)
        close(fd);
    viola_wake(&sink->changed);
}

void links_start(struct sink *sink, const struct handshake *handshake)
{
    sink->is_hanging_up = false;
    sink->link_count = handshake->count;
    for (size_t i = 0; i < handshake->count; i++)
        sink->links[i] = (struct link){sink, handshake->handles[i]};
    for (size_t i = 0; i < handshake->count; i++)
        viola_spawn(&sink->pumps, pump, &sink->links[i]);
}

void links_await_end(struct sink *sink)
{
    viola_join(&sink->pumps, VIOLA_FOREVER);
    sink->link_count = 0;
}

static int note_result(void *context, int *error)
{
    ((struct call *)context)->error = *error;
    return 1;
}

/* Unlike the result, this comes for every request, also one that closing the handle ends. */
static void note_end(void *context)
{
    struct call *call = context;

    call->has_ended = true;
    call->link->in_flight--;
    viola_wake(&call->ended);
}

static int note_extents(void *context, const char *name, uint64_t offset, uint32_t *words,
                        size_t count, int *error)
{
    struct call *call = context;

    call->extent_words = viola_min(count, VIOLA_COUNT_OF(call->extents));
    for (size_t i = 0; i < call->extent_words; i++)
        call->extents[i] = words[i];
    return 0;
}

static int64_t start(struct call *call, const struct viola_request *request)
{
    struct nbd_handle *handle = call->link->handle;
    nbd_completion_callback done = {note_result, call, note_end};
    uint64_t offset = request->offset, length = request->length;
    uint32_t flags = request->flags & VIOLA_FUA ? LIBNBD_CMD_FLAG_FUA : 0;

    switch (request->op) {
    case VIOLA_READ:
        return nbd_aio_pread(handle, request->data, length, offset, done, 0);
    case VIOLA_WRITE:
        return nbd_aio_pwrite(handle, request->data, length, offset, done, flags);
    case VIOLA_ZERO:
        flags |= (request->flags & VIOLA_NO_HOLE ? LIBNBD_CMD_FLAG_NO_HOLE : 0) |
                 (request->flags & VIOLA_FAST_ZERO ? LIBNBD_CMD_FLAG_FAST_ZERO : 0);
        return nbd_aio_zero(handle, length, offset, done, flags);
    case VIOLA_TRIM:
        return nbd_aio_trim(handle, length, offset, done, flags);
    case VIOLA_FLUSH:
        return nbd_aio_flush(handle, done, 0);
    case VIOLA_PREFETCH:
        return nbd_aio_cache(handle, length, offset, done, 0);
    default:
        return nbd_aio_block_status(handle, length, offset,
                                    (nbd_extent_callback){note_extents, call}, done, 0);
    }
}

static struct link *least_busy(struct sink *sink)
{
    struct link *best = sink->links;

    for (struct link *link = best + 1; link < sink->links + sink->link_count; link++)
        best = link->in_flight < best->in_flight ? link : best;
    return best;
}

static void give_extents(const struct call *call, const struct viola_request *request)
{
    uint64_t left = request->length;

    for (size_t i = 0; left && i + 1 < call->extent_words; i += 2) {
        uint64_t length = viola_min(call->extents[i], left);
        uint32_t state = call->extents[i + 1];

        if (!viola_extent_add(request, length,
                              (state & LIBNBD_STATE_HOLE ? VIOLA_EXTENT_HOLE : 0) |
                                  (state & LIBNBD_STATE_ZERO ? VIOLA_EXTENT_ZERO : 0)))
            break;
        left -= length;
    }
}

int link_call(struct sink *sink, const struct viola_request *request)
{
    struct link *link = least_busy(sink);
    struct call call;

    if (sink->is_hanging_up)
        return LINK_LOST;
    call.link = link;
    call.ended = (struct viola_event){0};
    call.has_ended = false;
    call.error = ENOTCONN;
    call.extent_words = 0;
    if (!link->in_flight++)
        link->heard_at = viola_now();

    bool has_started = start(&call, request) >= 0;
    if (!is_alive(link->handle))
        links_hang_up(sink, "the connection was lost");
    else if (!has_started)
        call.error = EIO;
    else if (!link->awaits_room && nbd_aio_get_direction(link->handle) & LIBNBD_AIO_DIRECTION_WRITE)
        viola_wake(&link->stirred);
    while (!call.has_ended)
        viola_wait(&call.ended, VIOLA_FOREVER);

    if (call.error == ESHUTDOWN)
        links_hang_up(sink, "the server is stopping");
    if (call.error == ESHUTDOWN || call.error == ENOTCONN)
        return LINK_LOST;
    if (!call.error)
        give_extents(&call, request);
    return !call.error || call.error == ENOSPC || call.error == ENOTSUP ? -call.error : -EIO;
}
