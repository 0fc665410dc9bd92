/* inbox.c: bytes from the client. Small requests arrive in bulk, and large payloads in place. */
#include "frontend/nbd/connection.h"
#include "frontend/nbd/tls.h"

/* For a batch of small writes. */
#define LARGE_INBOX_BYTES (64 * KIB)

size_t inbox_length(const struct connection *connection)
{
    return connection->inbox_end - connection->inbox_start;
}

static size_t take_backlog(struct connection *connection, void *data, size_t size)
{
    size = min_u64(size, connection->backlog_end - connection->backlog_start);
    memcpy(data, connection->backlog + connection->backlog_start, size);
    connection->backlog_start += size;
    if (connection->backlog_start == connection->backlog_end) {
        free(connection->backlog);
        connection->backlog = NULL;
    }
    return size;
}

static int await_bytes(struct connection *connection, uint64_t idle_since)
{
    return connection->backlog ? POLLIN : connection_wait(connection, POLLIN, idle_since);
}

static ssize_t receive_over_tls(struct connection *connection, void *data, size_t size)
{
    ssize_t count = tls_receive(connection->tls, data, size);

    if (count < 0 && connection->tls->stream_error)
        connection_close(connection, connection->tls->stream_error);
    return count;
}

/* Returns the count of bytes, zero if there are none now, or -1 at the end. */
static ssize_t receive(struct connection *connection, void *data, size_t size)
{
    if (connection->session.is_closed)
        return -1;
    if (connection->backlog)
        return (ssize_t)take_backlog(connection, data, size);
    if (connection->tls)
        return receive_over_tls(connection, data, size);

    ssize_t count = recv(connection->session.fd, data, size, MSG_DONTWAIT);
    if (count < 0 && (errno == EAGAIN || errno == EINTR))
        return 0;
    return count > 0 ? count : -1;
}

/* Moves what is left to the front, and into a larger inbox if the client has filled this one. */
static void compact(struct connection *connection)
{
    bool is_full =
        connection->inbox_end == SMALL_INBOX_BYTES && connection->inbox == connection->small_inbox;
    uint8_t *larger = is_full && connection->session.is_writing && memory_is_ample()
                          ? buffer_try(LARGE_INBOX_BYTES)
                          : NULL;
    size_t length = inbox_length(connection);

    memmove(larger ? larger : connection->inbox, connection->inbox + connection->inbox_start,
            length);
    if (larger) {
        connection->inbox = larger;
        connection->inbox_size = LARGE_INBOX_BYTES;
    }
    connection->inbox_start = 0;
    connection->inbox_end = length;
}

const uint8_t *inbox_peek(struct connection *connection, size_t length, size_t read_ahead)
{
    for (connection_pause(connection); inbox_length(connection) < length;
         connection_pause(connection)) {
        /* Waiting before each receive gives all other clients a turn, however busy this one is. */
        int events = connection->session.is_closed ? 0 : await_bytes(connection, FOREVER);

        if (connection->session.is_closed)
            return NULL;
        if (!events)
            continue;
        compact(connection);

        size_t end = min_u64(connection->inbox_size, length + min_u64(read_ahead, INT32_MAX));
        ssize_t count = receive(connection, connection->inbox + connection->inbox_end,
                                end - connection->inbox_end);
        if (count < 0)
            return NULL;
        connection->inbox_end += (size_t)count;
    }
    return connection->session.is_closed ? NULL : connection->inbox + connection->inbox_start;
}

void inbox_consume(struct connection *connection, size_t length)
{
    connection->inbox_start += length;
}

bool inbox_read(struct connection *connection, void *data, size_t length)
{
    size_t done = min_u64(inbox_length(connection), length);
    uint64_t idle_since = 0;

    memcpy(data, connection->inbox + connection->inbox_start, done);
    inbox_consume(connection, done);
    while (done < length) {
        ssize_t count = receive(connection, (char *)data + done, length - done);

        if (count < 0)
            return false;
        done += (size_t)count;
        if (done == length)
            break;
        if (count || !idle_since)
            idle_since = viola_now();
        if (connection->unfinished && connection->session.server->is_frozen) {
            connection->unfinished_bytes = done;
            connection_pause(connection);
        } else {
            await_bytes(connection, idle_since);
        }
    }
    return true;
}

bool inbox_read_payload(struct command *command)
{
    struct connection *connection = command->connection;

    connection->unfinished = command;
    bool is_whole = inbox_read(connection, command->buffer, command->request.length);
    connection->unfinished = NULL;
    return is_whole;
}

bool inbox_read_arrived(struct connection *connection, void *data, uint64_t *length)
{
    size_t done = min_u64(inbox_length(connection), *length);

    memcpy(data, connection->inbox + connection->inbox_start, done);
    inbox_consume(connection, done);

    ssize_t count = done < *length ? receive(connection, (char *)data + done, *length - done) : 0;
    if (count < 0)
        return false;
    done += (size_t)count;
    if (done < *length) {
        /* The inbox is empty by now. Part of a page waits there, so that no sector is torn. */
        *length = align_down(done, PAGE_BYTES);
        connection->inbox_start = 0;
        connection->inbox_end = done - *length;
        memcpy(connection->inbox, (char *)data + *length, connection->inbox_end);
    }
    return true;
}

bool inbox_discard(struct connection *connection, size_t length)
{
    size_t skipped = min_u64(inbox_length(connection), length);

    inbox_consume(connection, skipped);
    for (length -= skipped; length; length -= skipped) {
        /* The inbox is empty by now, so it serves as scratch space. */
        skipped = min_u64(length, connection->inbox_size);
        viola_sleep(0);
        if (!inbox_read(connection, connection->inbox, skipped))
            return false;
    }
    return true;
}

bool inbox_holds_more_than(const struct connection *connection, size_t length)
{
    return inbox_length(connection) > length || connection->backlog;
}

void inbox_release(struct connection *connection)
{
    if (connection->inbox != connection->small_inbox)
        viola_buffer_put(connection->inbox);
    free(connection->backlog);
}
