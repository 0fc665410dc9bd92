/* connection.c: a connection's life, and its waits for the socket. */
#include "frontend/nbd/connection.h"

#include "base/text.h"
#include "frontend/nbd/tls.h"

#define HANDSHAKE_TIMEOUT (10 * VIOLA_SECOND)
#define STALL_TIMEOUT (30 * VIOLA_SECOND)

static void serve(void *argument)
{
    struct connection *connection = argument;
    bool is_orderly = false;

    if (handshake_run(connection)) {
        connection->sender = fiber_start_lean(outbox_run, connection);
        if (connection->session.device) {
            fiber_populate(connection->session.reader);
            fiber_populate(connection->sender);
        }
        is_orderly = transmission_run(connection);
    }
    session_leave(&connection->session, is_orderly);
    wake_all(&connection->outbox_filled);
    while (connection->sender)
        wait_on(&connection->progress);
    if (connection->tls) {
        tls_say_goodbye(connection->tls);
        tls_destroy(connection->tls);
    }
    text_assign(&connection->contexts.export, NULL);
    for (size_t i = 0; i < MOST_CONTEXTS; i++)
        text_assign(&connection->contexts.marks[i], NULL);
    inbox_release(connection);
    session_destroy(&connection->session);
    free(connection);
}

static const struct frontend nbd;

static struct session *nbd_accept(struct server *server, int fd)
{
    struct connection *connection = must_calloc(1, sizeof(*connection));

    tune_tcp(fd);
    session_create(&connection->session, server, &nbd, fd, fiber_start_lean(serve, connection));
    connection_renew_deadline(connection);
    connection->inbox = connection->small_inbox;
    connection->inbox_size = sizeof(connection->small_inbox);
    return &connection->session;
}

static void nbd_close(struct session *session)
{
    struct connection *connection = connection_of(session);

    if (connection->tls)
        tls_say_goodbye(connection->tls);
    if (connection->sender)
        fiber_wake(connection->sender);
}

static bool nbd_has_replies(const struct session *session)
{
    return !list_is_empty(&connection_of(session)->outbox);
}

static int nbd_check_credentials(struct session *session, struct error *error)
{
    return tls_renew(connection_of(session)->tls, session->server->credentials, error);
}

static const struct frontend nbd = {
    .accept = nbd_accept,
    .close = nbd_close,
    .has_replies = nbd_has_replies,
    .save = connection_save,
    .adopt = connection_adopt,
    .check_credentials = nbd_check_credentials,
};

void nbd_register(struct server *server)
{
    commands_create(server);
    server->frontend = &nbd;
}

void nbd_attach(struct server *server, int fd, struct export *export, uint64_t device)
{
    struct session *session = nbd_accept(server, fd);

    commands_make_resident();
    session->device = device;
    session_open(session, export, !export->edge.is_read_only);
}

bool connection_close(struct connection *connection, const char *reason)
{
    session_close(&connection->session, reason);
    return false;
}

void connection_renew_deadline(struct connection *connection)
{
    connection->handshake_deadline = viola_now() + HANDSHAKE_TIMEOUT;
}

void connection_pause(struct connection *connection)
{
    if (!connection->is_in_pieces && session_pause(&connection->session))
        connection_renew_deadline(connection);
}

int connection_wait(struct connection *connection, int events, uint64_t idle_since)
{
    uint64_t deadline = FOREVER;

    if (!connection->session.export) {
        deadline = connection->handshake_deadline;
        if (viola_now() >= deadline)
            return connection_close(connection, "a step of its handshake took over 10 s");
    } else if (idle_since != FOREVER) {
        uint64_t now = viola_now();

        if (now >= idle_since + STALL_TIMEOUT && memory_is_scarce())
            return connection_close(connection, "it sat on scarce memory for 30 s");
        deadline = max_u64(idle_since + STALL_TIMEOUT, now + 2 * VIOLA_SECOND);
    }
    if (events == POLLIN && connection->tls && tls_has_pending(connection->tls)) {
        viola_sleep(0);
        return POLLIN;
    }
    return fd_wait(connection->session.fd, events, deadline);
}

int connection_wait_to_send(struct connection *connection, uint64_t idle_since)
{
    connection->session.is_send_blocked = true;
    wake_all(&connection->session.server->progress);

    int events = connection_wait(connection, POLLOUT, idle_since);
    connection->session.is_send_blocked = false;
    return events;
}
