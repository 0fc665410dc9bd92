/* starttls.c: a connection's way from plain text to TLS. */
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

/* One at a time, so that a flood of handshakes takes one thread, and never the I/O thread. */
static bool take_step(struct connection *connection, struct step *step)
{
    struct server *server = connection->server;

    while (server->is_shaking_hands && !connection->is_broken)
        wait_on(&server->hands_shaken);
    if (connection->is_broken)
        return false;
    server->is_shaking_hands = true;
    viola_offload(shake_hands, step);
    server->is_shaking_hands = false;
    wake_all(&server->hands_shaken);
    return step->result >= 0 || connection_break(connection, step->error.text);
}

bool starttls_run(struct connection *connection)
{
    struct step step = {connection->tls, .result = POLLIN};

    while (step.result) {
        connection_rest(connection);
        if (connection->is_broken)
            return false;
        if (connection_wait(connection, step.result, FOREVER) && !take_step(connection, &step))
            return false;
    }
    connection->tls->is_established = true;
    /* Nothing that was agreed in plain text counts. */
    connection->is_structured = false;
    connection->contexts.count = 0;
    /* An apply may have passed meanwhile. */
    return access_review_credentials(connection);
}
