/* connection.c: a connection's life, and its waits for the socket. */
#include "frontend/nbd/connection.h"

#include <linux/sockios.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/socket.h"
#include "base/text.h"
#include "frontend/nbd/tls.h"

#define HANDSHAKE_TIMEOUT (10 * VIOLA_SECOND)
#define STALL_TIMEOUT (30 * VIOLA_SECOND)

static void destroy(struct connection *connection)
{
    list_remove(&connection->server->connections, &connection->link);
    connection->server->connection_count--;
    writer_destroy(&connection->writer);
    text_assign(&connection->contexts.export, NULL);
    for (size_t i = 0; i < MOST_CONTEXTS; i++)
        text_assign(&connection->contexts.marks[i], NULL);
    if (connection->export)
        export_remove_client(connection->export);
    if (connection->tls) {
        connection->server->tls_count--;
        tls_say_goodbye(connection->tls);
        tls_destroy(connection->tls);
    }
    inbox_release(connection);
    close(connection->fd);
    free(connection);
}

static void serve(void *argument)
{
    struct connection *connection = argument;
    bool was_dismissed = false;

    if (handshake_run(connection)) {
        connection->sender = fiber_start_lean(outbox_run, connection);
        if (connection->device) {
            fiber_populate(connection->reader);
            fiber_populate(connection->sender);
        }
        was_dismissed = transmission_run(connection);
    }
    connection->reader = NULL;
    writer_leave(&connection->writer, was_dismissed);
    if (connection->device)
        connection->server->on_device_hangup(connection->device, was_dismissed);
    wake_all(&connection->outbox_filled);
    while (connection->sender)
        wait_on(&connection->progress);
    destroy(connection);
}

static bool is_connected(const struct writer *writer)
{
    const struct connection *connection = CONTAINER_OF(writer, struct connection, writer);

    return !connection->is_broken && !connection_has_hung_up(connection);
}

static bool shut_out(struct writer *writer)
{
    struct connection *connection = CONTAINER_OF(writer, struct connection, writer);

    connection->refuses_writes = true;
    connection_break(connection, NULL);
    return connection->commands_inside;
}

static const struct writer_ops writer_ops = {is_connected, shut_out};

struct connection *connection_create(struct server *server, int fd)
{
    struct connection *connection = must_calloc(1, sizeof(*connection));

    tune_tcp(fd);
    connection->server = server;
    connection->fd = fd;
    connection->peer = peer_of(fd);
    writer_create(&connection->writer, &writer_ops);
    connection_renew_deadline(connection);
    connection->inbox = connection->small_inbox;
    connection->inbox_size = sizeof(connection->small_inbox);
    connection->reader = fiber_start_lean(serve, connection);
    list_append(&server->connections, &connection->link);
    server->connection_count++;
    return connection;
}

void connection_choose(struct connection *connection, struct export *export, bool may_write)
{
    struct writer_host from = access_host_of(connection);

    connection->phase = PHASE_TRANSMISSION;
    connection->export = export;
    writer_arrive(&connection->writer, connection->device ? NULL : &from, export, may_write);
    export_add_client(export);
}

bool connection_has_hung_up(const struct connection *connection)
{
    struct pollfd state = {.fd = connection->fd, .events = POLLRDHUP};

    return poll(&state, 1, 0) > 0;
}

bool connection_is_drained(const struct connection *connection)
{
    int unsent = 0;

    /* Closing a TCP socket that has unread requests throws these away. */
    if (!connection->peer.is_unix)
        ioctl(connection->fd, SIOCOUTQNSD, &unsent);
    return list_is_empty(&connection->outbox) && !unsent;
}

static void log_drop(const struct connection *connection, const char *reason)
{
    struct error client;

    access_describe_client(connection, &client);
    log_warning("dropped a client%s%s: %s (%s)", connection->export ? " of " : "",
                connection->export ? connection->export->name : "", reason, client.text);
}

bool connection_break(struct connection *connection, const char *reason)
{
    if (connection->is_broken)
        return false;
    if (reason && log_limit_allows(&connection->server->client_log, viola_now()))
        log_drop(connection, reason);
    connection->is_broken = true;
    if (connection->tls)
        tls_say_goodbye(connection->tls);
    if (!connection->is_handed_over)
        shutdown(connection->fd, SHUT_RDWR);
    if (connection->reader)
        fiber_wake(connection->reader);
    if (connection->sender)
        fiber_wake(connection->sender);
    return false;
}

void connection_renew_deadline(struct connection *connection)
{
    connection->handshake_deadline = viola_now() + HANDSHAKE_TIMEOUT;
}

void connection_rest(struct connection *connection)
{
    if (!connection->server->is_frozen || connection->is_in_pieces)
        return;
    connection->is_at_rest = true;
    while (connection->server->is_frozen && !connection->is_broken)
        wait_on(&connection->server->thawed);
    connection->is_at_rest = false;
    connection_renew_deadline(connection);
}

int connection_wait(struct connection *connection, int events, uint64_t idle_since)
{
    uint64_t deadline = FOREVER;

    if (connection->phase != PHASE_TRANSMISSION) {
        deadline = connection->handshake_deadline;
        if (viola_now() >= deadline)
            return connection_break(connection, "a step of its handshake took over 10 s");
    } else if (idle_since != FOREVER) {
        uint64_t now = viola_now();

        if (now >= idle_since + STALL_TIMEOUT && memory_is_scarce())
            return connection_break(connection, "it sat on scarce memory for 30 s");
        deadline = max_u64(idle_since + STALL_TIMEOUT, now + 2 * VIOLA_SECOND);
    }
    if (events == POLLIN && connection->tls && tls_has_news(connection->tls)) {
        viola_sleep(0);
        return POLLIN;
    }
    return fd_wait(connection->fd, events, deadline);
}
