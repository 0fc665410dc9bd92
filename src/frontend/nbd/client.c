/*
 * client.c: a connection's client as src/export judges it, and the end of those that lose access.
 *
 * A plain client's identity is its socket's, so it is the same for the next process.
 */
#include <string.h>

#include "export/fence.h"
#include "frontend/nbd/connection.h"
#include "frontend/nbd/tls.h"

static const char *tls_name(const struct connection *connection)
{
    return connection->tls && connection->tls->is_established ? connection->tls->name : "";
}

static bool has_name(const void *tls, const char *name)
{
    return tls_has_certificate_for(tls, name);
}

struct client client_of(const struct connection *connection)
{
    const char *identity = tls_name(connection);

    return (struct client){connection->peer, identity, *identity ? connection->tls : NULL,
                           has_name};
}

void access_describe_client(const struct connection *connection, struct error *text)
{
    struct client client = client_of(connection);

    *text = client_describe(&client);
}

enum access access_to(const struct connection *connection, const struct export *export)
{
    struct client client = client_of(connection);

    if (connection->device)
        return export->edge.is_read_only ? ACCESS_READ : ACCESS_WRITE;
    return access_judge_export(connection->server->graph, export, &client).access;
}

static struct error explain_refusal(const struct connection *connection,
                                    const struct export *export)
{
    const struct graph *graph = connection->server->graph;
    struct client client = client_of(connection);

    return access_explain(&graph->checked->config.settings, export, &client,
                          access_judge_export(graph, export, &client));
}

bool access_admits(const struct connection *connection, const struct export *export)
{
    struct client client = client_of(connection);

    if (access_to(connection, export) != ACCESS_NONE)
        return true;
    if (log_limit_allows(&connection->server->client_log, viola_now()))
        log_warning("refused %s: %s", client_describe(&client).text,
                    explain_refusal(connection, export).text);
    return false;
}

struct writer_host access_host_of(const struct connection *connection)
{
    return writer_host_of(&connection->peer, tls_name(connection));
}

bool access_is_to_write(const struct connection *connection, const struct export *export)
{
    struct error reason;

    return access_to(connection, export) == ACCESS_WRITE &&
           writer_judge(&connection->writer, access_host_of(connection), export, &reason) ==
               WRITER_ADMITTED;
}

int access_check_writer(const struct connection *connection, const struct export *export,
                        struct error *error)
{
    int err = fence_check(&connection->writer, export, error);

    if (err || access_to(connection, export) != ACCESS_WRITE ||
        writer_judge(&connection->writer, access_host_of(connection), export, error) !=
            WRITER_REFUSED)
        return err;
    return -EBUSY;
}

int access_check_network(const struct connection *connection, struct error *error)
{
    const struct peer *peer = &connection->peer;

    if (connection->server->tls_mode != TLS_UNSET || peer->is_unix ||
        ip_is_loopback(&peer->address))
        return 0;
    return FAIL(error, EACCES, "a client beyond loopback needs TLS, or 'tls = off' in the config");
}

bool access_lacks_tls(const struct connection *connection)
{
    return connection->server->tls_mode == TLS_REQUIRE && !connection->tls && !connection->device;
}

/* Unlike a client's own mistakes, each of these is logged, and told to whoever applies. */
static bool expel(struct connection *connection, const char *reason)
{
    struct error client;

    access_describe_client(connection, &client);
    graph_note(connection->server->graph, "disconnect %s: %s", client.text, reason);
    /* The client cannot come back, so its hold does not wait for it. */
    writer_leave(&connection->writer, true);
    return connection_break(connection, NULL);
}

static bool has_old_credentials(const struct connection *connection)
{
    return !connection->is_broken && connection->tls && connection->tls->is_established &&
           connection->tls->credentials != connection->server->credentials;
}

bool access_review_credentials(struct connection *connection)
{
    struct error error;

    if (has_old_credentials(connection) &&
        tls_renew(connection->tls, connection->server->credentials, &error) < 0)
        return expel(connection, error.text);
    return !connection->is_broken;
}

static void review_rules(struct connection *connection)
{
    const struct export *export = connection->export;
    enum access access = access_to(connection, export);
    struct error text;

    if (access_lacks_tls(connection)) {
        expel(connection, "TLS is now required");
    } else if (access == ACCESS_NONE) {
        expel(connection, explain_refusal(connection, export).text);
    } else if (access == ACCESS_READ && !connection->writer.is_read_only) {
        connection->writer.is_read_only = true;
        access_describe_client(connection, &text);
        graph_note(connection->server->graph, "make export %s read-only for %s", export->name,
                   text.text);
    }
}

static bool is_client_of_export(const struct connection *connection)
{
    return !connection->is_broken && connection->export && connection->export->config;
}

static struct connection *find_old_credentials(const struct server *server)
{
    list_for_each (struct connection, connection, &server->connections)
        if (has_old_credentials(connection))
            return connection;
    return NULL;
}

void server_review_clients(struct server *server)
{
    struct error error;

    list_for_each (struct connection, connection, &server->connections) {
        if (!connection->is_broken && access_check_network(connection, &error) < 0)
            expel(connection, error.text);
        if (is_client_of_export(connection))
            review_rules(connection);
    }
    /* Checking a certificate takes a moment, so others get a turn in between. */
    for (struct connection *next; (next = find_old_credentials(server)); viola_sleep(0))
        access_review_credentials(next);
    /* Last, so that only a writer who stays can hold an export. */
    writers_review(server->graph);
}
