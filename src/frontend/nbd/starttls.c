/* starttls.c: switches a connection from plain text to TLS. */
#include "frontend/nbd/connection.h"
#include "frontend/nbd/tls.h"

static int shake_hands(void *tls, struct error *error)
{
    return tls_shake_hands(tls, error);
}

/* Steps run one at a time, so a flood of handshakes takes one thread, and never the I/O thread. */
static bool take_step(struct connection *connection, int *events)
{
    static struct mutex shaking;
    struct error error;

    while (shaking.is_locked && !connection->session.is_closed)
        wait_on(&shaking.unlocked);
    if (connection->session.is_closed)
        return false;
    mutex_lock(&shaking);
    *events = offload_call(shake_hands, connection->tls, &error);
    mutex_unlock(&shaking);
    return *events >= 0 || connection_close(connection, error.text);
}

bool starttls_run(struct connection *connection)
{
    struct session *session = &connection->session;
    struct tls *tls = connection->tls;

    for (int events = POLLIN; events;) {
        connection_pause(connection);
        if (session->is_closed)
            return false;
        if (connection_wait(connection, events, FOREVER) && !take_step(connection, &events))
            return false;
    }
    tls->is_established = true;
    session->credentials = tls->credentials;
    session->client = (struct client){session->client.peer, tls->name, *tls->name ? tls : NULL,
                                      tls_has_certificate_for};
    /* Nothing that was agreed in plain text counts. */
    connection->is_structured = false;
    connection->contexts.count = 0;
    /* An apply may have replaced the credentials meanwhile. */
    return session_review_credentials(session);
}
