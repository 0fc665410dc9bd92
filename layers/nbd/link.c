/*
 * link.c: one connection. Requests are sent on their callers' fibers, and a pump fiber takes
 * replies.
 *
 * Closing a connection does not stop the writes that the server has already received. A Viola
 * server stops them at the next handshake. With any other server the connection stays open until
 * they are answered, while their callers get an error. libnbd still needs the payloads then, so it
 * is given copies.
 */
#include <fcntl.h>
#include <limits.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include "sink.h"

#define MOST_EXTENTS 64
#define MOST_COPIED_BYTES (4 * VIOLA_MIB)

struct caller {
    struct viola_event ended;
    bool has_ended, has_given_up;
    int error;
    uint32_t extents[2 * MOST_EXTENTS];
    size_t extent_words;
};

void links_prepare(struct sink *sink)
{
    for (struct call *call = sink->calls; call < sink->calls + MOST_CALLS; call++) {
        call->next_free = sink->free_calls;
        sink->free_calls = call;
    }
}

static void free_call(struct sink *sink, struct call *call)
{
    if (call->copy)
        viola_buffer_put(call->copy);
    sink->copied_bytes -= call->copy_bytes;
    *call = (struct call){.next_free = sink->free_calls};
    sink->free_calls = call;
    viola_wake(&sink->call_freed);
}

static bool is_alive(struct nbd_handle *handle)
{
    return nbd_aio_is_ready(handle) == 1 || nbd_aio_is_processing(handle) == 1;
}

void links_hang_up(struct sink *sink, const char *problem)
{
    if (sink->is_hanging_up)
        return;
    snprintf(sink->problem, sizeof(sink->problem), "%s", problem);
    if (sink->is_up)
        sink->down_since = viola_now();
    sink->is_hanging_up = true;
    sink->is_up = false;
    for (size_t i = 0; i < sink->link_count; i++)
        viola_wake(&sink->links[i].wakeup);
    viola_wake(&sink->changed);
    viola_wake(&sink->call_freed);
}

static void mark_strays(struct link *link)
{
    link->sink->unsettled_links++;
    viola_set_stray_writes(link->sink->node, true);
}

static bool is_readable(struct link *link, int fd)
{
    char byte;
    int error = recv(fd, &byte, 1, MSG_PEEK | MSG_DONTWAIT) >= 0 ? 0 : errno;

    /* Unlike a reset, these errors come from the local kernel, so the server may still have the
     * writes. */
    if (link->changes_in_flight &&
        (error == ETIMEDOUT || error == EHOSTUNREACH || error == ENETUNREACH))
        mark_strays(link);
    return error != EAGAIN;
}

/* libnbd reads one reply for each notification. If it is notified with nothing to read, it stops
 * sending until a reply comes. */
static void take_replies(struct link *link, int fd)
{
    while (is_readable(link, fd) && nbd_aio_notify_read(link->handle) == 0 && link->in_flight &&
           is_alive(link->handle))
        continue;
}

static void turn(struct link *link, int fd, struct viola_event *wakeup, uint64_t deadline)
{
    struct sink *sink = link->sink;

    link->awaits_room = nbd_aio_get_direction(link->handle) & LIBNBD_AIO_DIRECTION_WRITE;

    int events = viola_wait_fd(fd, link->awaits_room ? POLLIN | POLLOUT : POLLIN, wakeup, deadline);
    /* If this process was suspended, the timeout has passed although replies are waiting. */
    if (!events && link->in_flight && viola_now() >= link->heard_at + sink->timeout &&
        !is_readable(link, fd))
        links_hang_up(sink, "the server does not answer");
    if (!events || !is_alive(link->handle))
        return;
    link->heard_at = viola_now();
    take_replies(link, fd);
    if (nbd_aio_get_direction(link->handle) & LIBNBD_AIO_DIRECTION_WRITE && events & POLLOUT)
        nbd_aio_notify_write(link->handle);
}

static void release_callers(struct link *link)
{
    for (struct call *call = link->sink->calls; call < link->sink->calls + MOST_CALLS; call++) {
        if (call->link != link || !call->caller)
            continue;
        call->caller->has_given_up = true;
        viola_wake(&call->caller->ended);
        call->caller = NULL;
    }
}

/* Waits until the server answers or closes the connection, or until `violactl accept`. */
static void await_strays(struct link *link, int fd)
{
    struct sink *sink = link->sink;

    setsockopt(fd, IPPROTO_TCP, TCP_USER_TIMEOUT, &(int){INT_MAX}, sizeof(int));
    release_callers(link);
    while (link->changes_in_flight && is_alive(link->handle)) {
        if (sink->is_closing || !viola_has_stray_writes(sink->node))
            return;
        turn(link, fd, viola_stray_writes_changed(), VIOLA_FOREVER);
    }
    if (--sink->unsettled_links == 0)
        viola_set_stray_writes(sink->node, false);
}

static void pump(void *argument)
{
    struct link *link = argument;
    struct sink *sink = link->sink;
    /* libnbd closes its own descriptor wherever it meets an error. */
    int fd = fcntl(nbd_aio_get_fd(link->handle), F_DUPFD_CLOEXEC, 0);

    while (fd >= 0 && !sink->is_hanging_up && is_alive(link->handle))
        turn(link, fd, &link->wakeup,
             (link->in_flight ? link->heard_at : viola_now()) + sink->timeout);
    links_hang_up(sink, "the connection was lost");
    if (link->changes_in_flight && is_alive(link->handle))
        take_replies(link, fd);
    if (link->changes_in_flight && is_alive(link->handle)) {
        mark_strays(link);
        if (sink->copies_payloads && sink->is_open)
            await_strays(link, fd);
    }
    if (sink->is_closing && !link->in_flight && nbd_aio_disconnect(link->handle, 0) == 0)
        setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){0}, sizeof(struct linger));
    nbd_close(link->handle);
    link->handle = NULL;
    if (fd >= 0)
        close(fd);
    viola_wake(&sink->changed);
    viola_wake(viola_stray_writes_changed()); /* for await_old_writes() */
}

void links_start(struct sink *sink, const struct handshake *handshake)
{
    /* A handshake may end after the node has begun to close. */
    sink->is_hanging_up = sink->is_closing;
    sink->unsettled_links = 0;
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

static int take_result(void *context, int *error)
{
    const struct call *call = context;

    if (call->caller)
        call->caller->error = *error;
    return 1;
}

/* Unlike take_result(), this is called for every request, even when the handle is closed. */
static void end_call(void *context)
{
    struct call *call = context;
    struct link *link = call->link;

    link->in_flight--;
    link->changes_in_flight -= call->is_change;
    call->link = NULL;
    if (!call->caller) {
        free_call(link->sink, call);
        return;
    }
    call->caller->has_ended = true;
    viola_wake(&call->caller->ended);
}

static int take_extents(void *context, const char *name, uint64_t offset, uint32_t *words,
                        size_t count, int *error)
{
    struct caller *caller = ((struct call *)context)->caller;

    if (!caller)
        return 0;
    caller->extent_words = viola_min(count, VIOLA_COUNT_OF(caller->extents));
    for (size_t i = 0; i < caller->extent_words; i++)
        caller->extents[i] = words[i];
    return 0;
}

static int64_t start(struct call *call, const struct viola_request *request)
{
    struct nbd_handle *handle = call->link->handle;
    nbd_completion_callback done = {take_result, call, end_call};
    uint64_t offset = request->offset, length = request->length;
    void *data = call->copy ? call->copy : request->data;
    uint32_t flags = request->flags & VIOLA_FUA ? LIBNBD_CMD_FLAG_FUA : 0;

    switch (request->op) {
    case VIOLA_READ:
        return nbd_aio_pread(handle, data, length, offset, done, 0);
    case VIOLA_WRITE:
        return nbd_aio_pwrite(handle, data, length, offset, done, flags);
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
                                    (nbd_extent_callback){take_extents, call}, done, 0);
    }
}

static struct link *least_busy(struct sink *sink)
{
    struct link *best = sink->links;

    for (struct link *link = best + 1; link < sink->links + sink->link_count; link++)
        best = link->in_flight < best->in_flight ? link : best;
    return best;
}

static void give_extents(const struct caller *caller, const struct viola_request *request)
{
    uint64_t left = request->length;

    for (size_t i = 0; left && i + 1 < caller->extent_words; i += 2) {
        uint64_t length = viola_min(caller->extents[i], left);
        uint32_t state = caller->extents[i + 1];

        if (!viola_extent_add(request, length,
                              (state & LIBNBD_STATE_HOLE ? VIOLA_EXTENT_HOLE : 0) |
                                  (state & LIBNBD_STATE_ZERO ? VIOLA_EXTENT_ZERO : 0)))
            break;
        left -= length;
    }
}

/* Waits for a free call. Returns NULL if the current links close meanwhile. */
static struct call *take_call(struct sink *sink, const struct viola_request *request)
{
    bool has_payload = request->op == VIOLA_READ || request->op == VIOLA_WRITE;
    uint64_t session = sink->session,
             bytes = sink->copies_payloads && has_payload ? request->length : 0;

    while (!sink->is_hanging_up && session == sink->session &&
           (!sink->free_calls || sink->copied_bytes + bytes > MOST_COPIED_BYTES))
        viola_wait(&sink->call_freed, VIOLA_FOREVER);
    if (sink->is_hanging_up || session != sink->session)
        return NULL;

    struct call *call = sink->free_calls;
    sink->free_calls = call->next_free;
    sink->copied_bytes += call->copy_bytes = bytes;
    call->copy = bytes ? viola_buffer_get(sink->node, bytes) : NULL;
    if (sink->is_hanging_up || session != sink->session) {
        free_call(sink, call);
        return NULL;
    }
    if (call->copy && request->op == VIOLA_WRITE)
        memcpy(call->copy, request->data, bytes);
    return call;
}

static void run_call(struct sink *sink, struct call *call, const struct viola_request *request)
{
    struct link *link = call->link = least_busy(sink);
    struct caller *caller = call->caller;

    call->is_change =
        request->op == VIOLA_WRITE || request->op == VIOLA_ZERO || request->op == VIOLA_TRIM;
    link->changes_in_flight += call->is_change;
    if (!link->in_flight++)
        link->heard_at = viola_now();

    bool has_started = start(call, request) >= 0;
    if (!is_alive(link->handle))
        links_hang_up(sink, "the connection was lost");
    else if (!has_started)
        caller->error = EIO;
    else if (!link->awaits_room && nbd_aio_get_direction(link->handle) & LIBNBD_AIO_DIRECTION_WRITE)
        viola_wake(&link->wakeup);
    while (!caller->has_ended && !caller->has_given_up)
        viola_wait(&caller->ended, VIOLA_FOREVER);
}

int link_call(struct sink *sink, const struct viola_request *request)
{
    struct call *call = take_call(sink, request);
    struct caller caller;

    if (!call)
        return LINK_LOST;
    caller.ended = (struct viola_event){0};
    caller.has_ended = caller.has_given_up = false;
    caller.error = ENOTCONN;
    caller.extent_words = 0;
    call->caller = &caller;
    run_call(sink, call, request);
    if (caller.has_given_up)
        return LINK_LOST;
    if (!caller.error && call->copy && request->op == VIOLA_READ)
        memcpy(request->data, call->copy, request->length);
    free_call(sink, call);

    if (caller.error == ESHUTDOWN)
        links_hang_up(sink, "the server is stopping");
    if (caller.error == ESHUTDOWN || caller.error == ENOTCONN)
        return LINK_LOST;
    if (!caller.error)
        give_extents(&caller, request);
    return !caller.error || caller.error == ENOSPC || caller.error == ENOTSUP ? -caller.error
                                                                              : -EIO;
}

int link_call_retrying(struct sink *sink, const struct viola_request *request, uint64_t *session)
{
    uint64_t deadline = viola_now() + sink->timeout;

    for (;;) {
        while (!sink->is_up)
            if (sink->is_fenced || sink->is_closing ||
                !viola_wait(&sink->changed, viola_min(deadline, sink->down_since + sink->timeout)))
                return VIOLA_GONE;
        *session = sink->session;

        int err = link_call(sink, request);
        if (err != LINK_LOST)
            return err;
        if (viola_now() >= deadline)
            return VIOLA_GONE;
    }
}
