/* outbox.c: bytes to the client. One send carries many replies. */
#include <linux/sock_diag.h>

#include "frontend/nbd/connection.h"
#include "frontend/nbd/tls.h"

enum {
    MOST_VECTORS = 128,
    SMALLEST_TURN = 64 * KIB,
    LARGEST_TURN = 256 * KIB,
    WIDE_SOCKET_BYTES = 2 * MIB,
};

/* The answer to STARTTLS still goes out in plain text. */
static bool is_encrypted(const struct connection *connection)
{
    return connection->tls && connection->tls->is_established;
}

/* A count of bytes, or zero if the socket is full or broken. */
static size_t transmit(struct connection *connection, struct iovec *vectors, size_t count)
{
    struct msghdr message = {.msg_iov = vectors, .msg_iovlen = count};
    bool uses_tls = is_encrypted(connection);
    ssize_t sent = uses_tls
                       ? tls_send(connection->tls, vectors, count)
                       : sendmsg(connection->session.fd, &message, MSG_DONTWAIT | MSG_NOSIGNAL);

    connection->cannot_send |= sent < 0 && (uses_tls || (errno != EAGAIN && errno != EINTR));
    return sent < 0 ? 0 : (size_t)sent;
}

bool send_now(struct connection *connection, const void *data, size_t length)
{
    while (!connection->session.is_closed && !connection->cannot_send) {
        size_t sent = transmit(connection, &(struct iovec){(void *)data, length}, 1);

        data = (const char *)data + sent;
        length -= sent;
        if (!length)
            return true;
        connection_wait(connection, POLLOUT, FOREVER);
    }
    return false;
}

void outbox_add(struct command *command)
{
    if (!command->payload_length)
        command_put_buffer(command);
    list_append(&command->connection->outbox, &command->link);
    wake_all(&command->connection->outbox_filled);
}

/* The kernel counts its own overhead against the socket's buffer, and allows half for that. */
size_t outbox_room(const struct connection *connection)
{
    uint32_t memory[SK_MEMINFO_VARS] = {0};

    getsockopt(connection->session.fd, SOL_SOCKET, SO_MEMINFO, memory,
               &(socklen_t){sizeof(memory)});

    size_t used = max_u64(memory[SK_MEMINFO_WMEM_ALLOC], memory[SK_MEMINFO_WMEM_QUEUED]);
    return subtract_or_zero(memory[SK_MEMINFO_SNDBUF], used) / 2;
}

size_t outbox_gather(const struct connection *connection, struct iovec *vectors, size_t capacity)
{
    size_t count = 0, skip = connection->sent_of_first;

    list_for_each (struct command, command, &connection->outbox) {
        struct iovec parts[2] = {{command->header, command->header_length},
                                 {command->payload, command->payload_length}};

        for (size_t i = 0; i < COUNT_OF(parts); i++) {
            if (count == capacity)
                return count;
            if (skip < parts[i].iov_len)
                vectors[count++] =
                    (struct iovec){(char *)parts[i].iov_base + skip, parts[i].iov_len - skip};
            skip = subtract_or_zero(skip, parts[i].iov_len);
        }
    }
    return count;
}

static void advance(struct connection *connection, size_t sent)
{
    sent += connection->sent_of_first;
    list_for_each (struct command, command, &connection->outbox) {
        size_t length = command->header_length + command->payload_length;

        if (sent < length)
            break;
        sent -= length;
        list_remove(&connection->outbox, &command->link);
        command_release(command);
    }
    connection->sent_of_first = list_is_empty(&connection->outbox) ? 0 : sent;
    wake_all(&connection->progress);
    if (connection->session.server->is_frozen)
        wake_all(&connection->session.server->progress);
}

/* A Unix socket buffers only about 200 KiB by default. Only a client that reads gets more. */
static void widen_socket(struct connection *connection)
{
    int domain = 0, size = WIDE_SOCKET_BYTES;

    if (connection->has_wide_socket || connection->session.credit.earned < WIDE_SOCKET_BYTES)
        return;
    connection->has_wide_socket = true;
    getsockopt(connection->session.fd, SOL_SOCKET, SO_DOMAIN, &domain,
               &(socklen_t){sizeof(domain)});
    if (domain == AF_UNIX &&
        setsockopt(connection->session.fd, SOL_SOCKET, SO_SNDBUFFORCE, &size, sizeof(size)) < 0)
        setsockopt(connection->session.fd, SOL_SOCKET, SO_SNDBUF, &size, sizeof(size));
}

/*
 * Returns the count of bytes sent, and tells whether the socket took less than it was offered.
 *
 * A long queue is sent in batches, and the reader runs in between. The client follows each reply
 * with a new request, and the disk would be idle if those requests waited for the last reply.
 */
static size_t send_batch(struct connection *connection, bool *is_full)
{
    struct iovec vectors[MOST_VECTORS];
    size_t ready = outbox_gather(connection, vectors, COUNT_OF(vectors)), count = 0, offered = 0;
    size_t turn =
        clamp_u64(connection->session.credit.usage.bytes / 4, SMALLEST_TURN, LARGEST_TURN);

    for (; count < ready && offered < turn; count++) {
        vectors[count].iov_len = min_u64(vectors[count].iov_len, turn);
        offered += vectors[count].iov_len;
    }
    size_t sent = transmit(connection, vectors, count);
    *is_full = is_encrypted(connection) ? tls_is_send_blocked(connection->tls) : sent < offered;
    advance(connection, sent);
    if (!*is_full && !list_is_empty(&connection->outbox))
        viola_sleep(0);
    return sent;
}

void outbox_run(void *argument)
{
    struct connection *connection = argument;
    uint64_t idle_since = 0;

    while (connection->session.reader || connection->session.credit.usage.requests) {
        bool is_full;

        if (list_is_empty(&connection->outbox)) {
            wait_on(&connection->outbox_filled);
        } else if (connection->session.is_closed || connection->cannot_send) {
            advance(connection, SIZE_MAX / 2);
        } else if (connection->session.server->is_sealed) {
            wait_on(&connection->session.server->thawed);
        } else {
            if (send_batch(connection, &is_full))
                idle_since = 0;
            if (!is_full || connection->cannot_send)
                continue;
            idle_since = idle_since ? idle_since : viola_now();
            widen_socket(connection);
            connection_wait_to_send(connection, idle_since);
        }
    }
    connection->sender = NULL;
    wake_all(&connection->progress);
}
