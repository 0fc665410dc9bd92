/* server.c: the set of sessions: its limit, and bringing all of them to a halt. */
#include <linux/sockios.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "export/credentials.h"
#include "export/frontend.h"

/* A TLS session takes this many more shares of memory than a plain one. */
#define TLS_EXTRA_SHARES 4
/* How long TLS clients get to take their last replies, once their requests have ended. */
#define TLS_GRACE VIOLA_SECOND
/* The kernel raises no event when it has sent all that a socket holds. */
#define TLS_DRAIN_INTERVAL (10 * VIOLA_MILLISECOND)

void server_create(struct server *server, struct graph *graph, uint64_t memory)
{
    /* A session takes at most 32 KiB. So this many fit in an eighth of `memory`, and 1024 fit in
     * the 32 MiB that the daemon may use beyond it. TLS sessions may use both. */
    size_t shares = memory / (256 * KIB);

    *server = (struct server){.graph = graph,
                              .session_limit = clamp_u64(shares, 1024, 8192),
                              .share_limit = 1024 + shares,
                              .memory = memory,
                              .tls_mode = TLS_UNSET,
                              .is_frozen = true};
}

void server_set_tls(struct server *server, enum tls_mode mode, struct credentials *credentials)
{
    credentials_put(server->credentials);
    server->credentials = credentials;
    server->tls_mode = mode;
}

/* Closes the oldest sessions that have opened no export, so that stalled handshakes cannot keep
 * real clients out. `asker` is NULL for a new session. */
static bool make_room(struct server *server, size_t wanted, const struct session *asker)
{
    size_t taken = server->session_count + TLS_EXTRA_SHARES * server->tls_count;
    size_t lacking = min_u64(subtract_or_zero(taken + wanted, server->share_limit), wanted);

    if (!asker && server->session_count >= server->session_limit)
        lacking = 1;
    list_for_each (struct session, session, &server->sessions) {
        if (!lacking)
            break;
        if (session == asker || session->export || session->is_closed)
            continue;
        session_close(session, "its handshake made room for a newer one");
        lacking = subtract_or_zero(lacking, session->uses_tls ? 1 + TLS_EXTRA_SHARES : 1);
    }
    return !lacking;
}

bool session_reserve_tls(struct session *session)
{
    session->uses_tls = make_room(session->server, TLS_EXTRA_SHARES, session);
    session->server->tls_count += session->uses_tls;
    return session->uses_tls;
}

void server_accept(struct server *server, int fd)
{
    if (make_room(server, 1, NULL)) {
        server->frontend->accept(server, fd);
        return;
    }
    if (log_limit_allows(&server->client_log, viola_now()))
        log_warning(
            "refused a client: the limit is %zu connections, or %zu with TLS",
            server->session_limit,
            (size_t)min_u64(server->share_limit / (1 + TLS_EXTRA_SHARES), server->session_limit));
    close(fd);
}

size_t server_count_clients(const struct server *server, const struct export *export)
{
    size_t count = 0;

    list_for_each (struct session, session, &server->sessions)
        count += session->export == export && !session->device && !session_has_hung_up(session);
    return count;
}

static const struct session *find_busy(const struct server *server)
{
    list_for_each (struct session, session, &server->sessions)
        if (session->in_flight)
            return session;
    return NULL;
}

static bool all_are_paused(const struct server *server, bool is_resumed)
{
    list_for_each (struct session, session, &server->sessions)
        if (!session->is_paused || (!is_resumed && session->frontend->has_replies(session)))
            return false;
    return true;
}

/* Closing a TCP socket that has unread requests also throws away the replies that it still holds.
 */
static bool tls_is_drained(const struct server *server)
{
    list_for_each (struct session, session, &server->sessions) {
        int unsent = 0;

        if (!session->uses_tls || session->is_closed)
            continue;
        if (!session->client.peer.is_unix)
            ioctl(session->fd, SIOCOUTQNSD, &unsent);
        if (!session->is_paused || session->frontend->has_replies(session) || unsent)
            return false;
    }
    return true;
}

int server_freeze(struct server *server, uint64_t grace, uint64_t deadline, bool is_resumed,
                  struct error *error)
{
    uint64_t grace_end = viola_now() + grace, tls_grace_end = viola_now() + TLS_GRACE;

    server->is_frozen = true;
    list_for_each (struct session, session, &server->sessions)
        if (session->reader)
            fiber_wake(session->reader);
    for (;;) {
        const struct session *busy = find_busy(server);

        if (busy && !wait_until(&server->progress, deadline))
            return FAIL(error, ETIMEDOUT, "requests on export '%s' do not end; a disk may be hung",
                        busy->export->name);
        if (busy)
            tls_grace_end = viola_now() + TLS_GRACE;
        else if (!all_are_paused(server, is_resumed) && viola_now() < grace_end)
            wait_until(&server->progress, grace_end);
        else if (!tls_is_drained(server) && viola_now() < tls_grace_end)
            wait_until(&server->progress, viola_now() + TLS_DRAIN_INTERVAL);
        else
            break;
    }

    server->is_sealed = true;
    list_for_each (struct session, session, &server->sessions)
        if (!session->is_paused)
            session_close(session, session->reader ? "it was too slow to pause" : NULL);
    holds_settle();
    return 0;
}

void server_thaw(struct server *server)
{
    server->is_frozen = server->is_sealed = false;
    wake_all(&server->thawed);
}

void server_disconnect(struct server *server, const struct export *export)
{
    list_for_each (struct session, session, &server->sessions)
        if (!export || session->export == export)
            session_close(session, NULL);
}

void server_disconnect_tls(struct server *server)
{
    list_for_each (struct session, session, &server->sessions)
        if (session->uses_tls)
            session_close(session, NULL);
}

void server_destroy(struct server *server)
{
    server_disconnect(server, NULL);
    while (server->session_count)
        wait_on(&server->progress);
    server_set_tls(server, TLS_UNSET, NULL);
}
