/*
 * relay.c: turns the kernel's requests into libnbd's calls, and their results into replies.
 *
 * The relay adds TLS, and pads an export that ends within a sector. For write-through, it answers a
 * write only once a flush has covered the write. The kernel resends unanswered writes, so a server
 * that loses power loses no acknowledged write.
 *
 * The kernel reads replies on a thread of its own and sends each request whole, so the calls on its
 * socket can block.
 */
#include "relay.h"

#include <poll.h>
#include <stdlib.h>
#include <sys/socket.h>

#include "base/bytes.h"
#include "base/fs.h"
#include "base/list.h"
#include "frontend/nbd/protocol.h"

struct transfer {
    struct link link;
    struct list *on_success; /* the list that the transfer joins if it succeeds */
    uint64_t cookie;
    size_t reply_length;
    int error;
    char data[];
};

/* Static, because closing the libnbd handle later completes requests that still point here. */
static struct {
    const struct remote *remote;
    bool is_write_through;
    struct list unflushed; /* done by the server */
    struct list flushing;  /* covered by the relay's own flush, which is in flight */
    struct list finished;  /* to be answered */
} relay;

static bool receive(int fd, void *data, size_t length)
{
    return !length || recv(fd, data, length, MSG_WAITALL) == (ssize_t)length;
}

static int on_finished(void *context, int *error)
{
    struct transfer *transfer = context;

    transfer->error = *error;
    list_append(*error ? &relay.finished : transfer->on_success, &transfer->link);
    return 1;
}

static void finish_all(struct list *transfers, int error)
{
    list_for_each (struct transfer, transfer, transfers) {
        list_remove(transfers, &transfer->link);
        transfer->error = error;
        list_append(&relay.finished, &transfer->link);
    }
}

static int on_flushed(void *unused, int *error)
{
    finish_all(&relay.flushing, *error);
    return 1;
}

/* One flush covers all writes that have ended while the previous flush was in flight. */
static void start_flush(struct nbd_handle *server)
{
    if (list_is_empty(&relay.unflushed) || !list_is_empty(&relay.flushing))
        return;
    relay.flushing = relay.unflushed;
    relay.unflushed = (struct list){0};
    if (nbd_aio_flush(server, (nbd_completion_callback){.callback = on_flushed}, 0) < 0)
        finish_all(&relay.flushing, ENOTCONN);
}

/* Gives the flags for a write or a trim, and says whether a flush must follow it. */
static uint32_t plan_change(struct transfer *transfer, bool wants_fua)
{
    if (!wants_fua && relay.is_write_through && (relay.remote->flags & NBD_SEND_FLUSH)) {
        transfer->on_success = &relay.unflushed;
        return 0;
    }
    return wants_fua || relay.is_write_through ? LIBNBD_CMD_FLAG_FUA : 0;
}

static int64_t issue(struct nbd_handle *server, const uint8_t *header, struct transfer *transfer)
{
    nbd_completion_callback done = {.callback = on_finished, .user_data = transfer};
    bool wants_fua = get_be16(header + 4) & NBD_FUA;
    uint64_t offset = get_be64(header + 16), length = get_be32(header + 24);

    transfer->on_success = &relay.finished;
    switch (get_be16(header + 6)) {
    case NBD_READ:
        transfer->reply_length = length;
        length = min_u64(length, subtract_or_zero(relay.remote->size, offset));
        return nbd_aio_pread(server, transfer->data, length, offset, done, 0);
    case NBD_WRITE:
        return nbd_aio_pwrite(server, transfer->data, length, offset, done,
                              plan_change(transfer, wants_fua));
    case NBD_FLUSH:
        return nbd_aio_flush(server, done, 0);
    case NBD_TRIM:
        return nbd_aio_trim(server, length, offset, done, plan_change(transfer, wants_fua));
    default:
        return -1;
    }
}

/* Returns the command, or -1 if the kernel has gone. */
static int take_request(struct nbd_handle *server, int fd)
{
    uint8_t header[NBD_REQUEST_BYTES];

    if (!receive(fd, header, sizeof(header)))
        return -1;

    uint16_t type = get_be16(header + 6);
    size_t size = type == NBD_READ || type == NBD_WRITE ? get_be32(header + 24) : 0;
    if (type == NBD_DISCONNECT)
        return type;

    struct transfer *transfer = must_calloc(1, sizeof(*transfer) + size);
    transfer->cookie = get_be64(header + 8);
    if (type == NBD_WRITE && !receive(fd, transfer->data, size)) {
        free(transfer);
        return -1;
    }
    if (issue(server, header, transfer) < 0 && nbd_aio_is_dead(server) != 1)
        on_finished(transfer, &(int){EIO});
    return type;
}

static bool send_replies(int fd)
{
    bool is_sent = true;

    list_for_each (struct transfer, transfer, &relay.finished) {
        uint8_t header[16];

        put_be64(put_be32(put_be32(header, NBD_SIMPLE_REPLY_MAGIC), transfer->error ? NBD_EIO : 0),
                 transfer->cookie);
        /* A request that the server did not answer is resent by the kernel after it reconnects. */
        is_sent = is_sent && transfer->error != ESHUTDOWN && transfer->error != ENOTCONN &&
                  write_all(fd, header, sizeof(header)) == 0 &&
                  write_all(fd, transfer->data, transfer->error ? 0 : transfer->reply_length) == 0;
        free(transfer);
    }
    relay.finished = (struct list){0};
    return is_sent;
}

static bool is_alive(struct nbd_handle *server)
{
    return nbd_aio_is_ready(server) == 1 || nbd_aio_is_processing(server) == 1;
}

bool relay_run(const struct remote *remote, int kernel_fd, bool is_write_through)
{
    struct nbd_handle *server = remote->handle;
    int command = NBD_READ;

    /* Drop what the last connection has left, since the kernel resends it. */
    finish_all(&relay.unflushed, ENOTCONN);
    finish_all(&relay.flushing, ENOTCONN);
    send_replies(-1);
    relay.remote = remote;
    relay.is_write_through = is_write_through;
    while (command >= 0 && command != NBD_DISCONNECT && is_alive(server) &&
           send_replies(kernel_fd)) {
        unsigned direction = nbd_aio_get_direction(server);
        struct pollfd fds[2] = {{kernel_fd, POLLIN},
                                {nbd_aio_get_fd(server),
                                 (short)((direction & LIBNBD_AIO_DIRECTION_READ ? POLLIN : 0) |
                                         (direction & LIBNBD_AIO_DIRECTION_WRITE ? POLLOUT : 0))}};

        poll(fds, COUNT_OF(fds), -1);
        if (fds[1].revents & ~POLLOUT && direction & LIBNBD_AIO_DIRECTION_READ)
            nbd_aio_notify_read(server);
        else if (fds[1].revents)
            nbd_aio_notify_write(server);
        if (fds[0].revents && is_alive(server))
            command = take_request(server, kernel_fd);
        start_flush(server);
    }
    /* The server then frees the export for another host to write. */
    if (command == NBD_DISCONNECT)
        nbd_aio_disconnect(server, 0);
    return command == NBD_DISCONNECT;
}
