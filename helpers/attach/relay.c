/*
 * relay.c: turns the kernel's requests into libnbd's calls, and their results into replies.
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
#include "nbd/protocol.h"

struct transfer {
    struct link link;
    struct list *finished;
    uint64_t cookie;
    size_t reply_length;
    int error;
    char data[];
};

static bool receive(int fd, void *data, size_t length)
{
    return !length || recv(fd, data, length, MSG_WAITALL) == (ssize_t)length;
}

static int on_finished(void *context, int *error)
{
    struct transfer *transfer = context;

    transfer->error = *error;
    list_append(transfer->finished, &transfer->link);
    return 1;
}

static int64_t issue(struct nbd_handle *server, const uint8_t *header, struct transfer *transfer)
{
    nbd_completion_callback done = {.callback = on_finished, .user_data = transfer};
    uint32_t flags = get_be16(header + 4) & NBD_FUA ? LIBNBD_CMD_FLAG_FUA : 0;
    uint64_t offset = get_be64(header + 16), length = get_be32(header + 24);

    switch (get_be16(header + 6)) {
    case NBD_READ:
        transfer->reply_length = length;
        return nbd_aio_pread(server, transfer->data, length, offset, done, 0);
    case NBD_WRITE:
        return nbd_aio_pwrite(server, transfer->data, length, offset, done, flags);
    case NBD_FLUSH:
        return nbd_aio_flush(server, done, 0);
    case NBD_TRIM:
        return nbd_aio_trim(server, length, offset, done, flags);
    default:
        return -1;
    }
}

/* Returns the command, or -1 if the kernel has gone. */
static int take_request(struct nbd_handle *server, int fd, struct list *finished)
{
    uint8_t header[NBD_REQUEST_BYTES];

    if (!receive(fd, header, sizeof(header)))
        return -1;

    uint16_t type = get_be16(header + 6);
    size_t size = type == NBD_READ || type == NBD_WRITE ? get_be32(header + 24) : 0;
    if (type == NBD_DISCONNECT)
        return type;

    struct transfer *transfer = must_calloc(1, sizeof(*transfer) + size);
    transfer->finished = finished;
    transfer->cookie = get_be64(header + 8);
    if (type == NBD_WRITE && !receive(fd, transfer->data, size)) {
        free(transfer);
        return -1;
    }
    if (issue(server, header, transfer) < 0 && nbd_aio_is_dead(server) != 1)
        on_finished(transfer, &(int){EIO});
    return type;
}

static bool send_replies(int fd, struct list *finished)
{
    bool is_sent = true;

    list_for_each (struct transfer, transfer, finished) {
        uint8_t header[16];

        put_be64(put_be32(put_be32(header, NBD_SIMPLE_REPLY_MAGIC), transfer->error ? NBD_EIO : 0),
                 transfer->cookie);
        /* A request that the server did not judge is sent again after the reconnection. */
        is_sent = is_sent && transfer->error != ESHUTDOWN && transfer->error != ENOTCONN &&
                  write_all(fd, header, sizeof(header)) == 0 &&
                  write_all(fd, transfer->data, transfer->error ? 0 : transfer->reply_length) == 0;
        free(transfer);
    }
    *finished = (struct list){0};
    return is_sent;
}

static bool is_alive(struct nbd_handle *server)
{
    return nbd_aio_is_ready(server) == 1 || nbd_aio_is_processing(server) == 1;
}

bool relay_run(struct nbd_handle *server, int kernel_fd)
{
    /* Closing the server later ends requests that still point here. */
    static struct list finished;
    int command = NBD_READ;

    send_replies(-1, &finished);
    while (command >= 0 && command != NBD_DISCONNECT && is_alive(server) &&
           send_replies(kernel_fd, &finished)) {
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
            command = take_request(server, kernel_fd, &finished);
    }
    return command == NBD_DISCONNECT;
}
