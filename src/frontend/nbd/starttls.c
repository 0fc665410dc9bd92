/* starttls.c: switches a connection from plain text to TLS. */
#include "frontend/nbd/connection.h"
#include "frontend/nbd/tls.h"

struct step {
    struct tls *tls;
    struct error error;
    int result;
};

static void shake_hands(void *context)
{
    struct step *step = context;

    step->result = tls_shake_hands(step->tls, &step->error);
}

/* Steps run one at a time, so a flood of handshakes takes one thread, and never the I/O thread. */
static bool take_step(struct connection *connection, struct step *step)
{
    static struct mutex shaking;

    while (shaking.is_locked && !connection->session.is_closed)
        wait_on(&shaking.unlocked);
    if (connection->session.is_closed)
        return false;
    mutex_lock(&shaking);
    viola_offload(shake_hands, step);
    mutex_unlock(&shaking);
    return step->result >= 0 || connection_close(connection, step->error.text);
}

bool starttls_run(struct connection *connection)
{
    struct session *session = &connection->session;
    struct tls *tls = connection->tls;
    struct step step = {tls, .result = POLLIN};

    while (step.result) {
        connection_pause(connection);
        if (session->is_closed)
            return false;
        if (connection_wait(connection, step.result, FOREVER) && !take_step(connection, &step))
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
