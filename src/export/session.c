/* session.c: a session's life, and who its client is. */
#include "export/session.h"

#include <unistd.h>

#include "base/text.h"
#include "graph/io/export.h"

void session_create(struct session *session, struct server *server, const struct frontend *frontend,
                    int fd, struct fiber *reader)
{
    *session = (struct session){.server = server,
                                .frontend = frontend,
                                .fd = fd,
                                .client = {peer_of(fd), ""},
                                .reader = reader};
    list_append(&server->sessions, &session->link);
    server->session_count++;
}

void session_destroy(struct session *session)
{
    struct server *server = session->server;

    list_remove(&server->sessions, &session->link);
    server->session_count--;
    server->tls_count -= session->uses_tls;
    if (session->export)
        export_remove_client(session->export);
    text_assign(&session->claim.export, NULL);
    close(session->fd);
    wake_all(&server->progress);
}

void session_close(struct session *session, const char *reason)
{
    const struct export *export = session->export;

    if (session->is_closed)
        return;
    if (reason && log_limit_allows(&session->server->client_log, viola_now()))
        log_warning("dropped a client%s%s: %s (%s)", export ? " of " : "",
                    export ? export->name : "", reason, client_describe(&session->client).text);
    session->is_closed = true;
    session->frontend->close(session);
    if (!session->is_handed_over)
        shutdown(session->fd, SHUT_RDWR);
    if (session->reader)
        fiber_wake(session->reader);
    wake_all(&session->server->progress);
}

bool session_has_hung_up(const struct session *session)
{
    struct pollfd state = {.fd = session->fd, .events = POLLRDHUP};

    return poll(&state, 1, 0) > 0;
}

bool session_pause(struct session *session)
{
    struct server *server = session->server;

    if (!server->is_frozen)
        return false;
    session->is_paused = true;
    wake_all(&server->progress);
    while (server->is_frozen && !session->is_closed)
        wait_on(&server->thawed);
    session->is_paused = false;
    return true;
}

bool session_lacks_tls(const struct session *session)
{
    return session->server->tls_mode == TLS_REQUIRE && session->frontend->check_credentials &&
           !session->uses_tls && !session->device;
}

enum access session_access(const struct session *session, const struct export *export)
{
    if (session->device)
        return export->edge.is_read_only ? ACCESS_READ : ACCESS_WRITE;
    return access_judge_export(session->server->graph, export, &session->client).access;
}
