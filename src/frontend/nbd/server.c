/* server.c: the set of connections: its limit, and bringing all of it to a halt. */
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "frontend/nbd/connection.h"
#include "frontend/nbd/credentials.h"

/* A TLS session takes this many more shares than a plain connection. */
#define TLS_SURCHARGE 4
/* For TLS clients to take their last replies, once the graph has none of their requests. */
#define TLS_GRACE VIOLA_SECOND

void server_create(struct server *server, struct graph *graph, uint64_t memory)
{
    /* A connection takes at most 32 KiB, so these fit in an eighth of `memory`, or in the 32 MiB
     * that the daemon may use beyond it. */
    size_t limit = clamp_u64(memory / (256 * KIB), 1024, 8192);

    *server = (struct server){
        .graph = graph, .connection_limit = limit, .tls_mode = TLS_UNSET, .is_frozen = true};
    /* TLS may use both of those. */
    server->share_limit = 1024 + memory / (256 * KIB);
    server->answer_limit = memory / 16;
    server->command_capacity = 8 * limit;
    server->commands = map_lazily(server->command_capacity * sizeof(struct command));
    if (!server->commands)
        log_fatal("cannot map the pool of commands: %m");
}

void server_set_tls(struct server *server, enum tls_mode mode, struct credentials *credentials)
{
    credentials_put(server->credentials);
    server->credentials = credentials;
    server->tls_mode = mode;
}

/* Stalled handshakes must not keep real clients out. `asker` is NULL for a new connection. */
static bool make_room(struct server *server, size_t wanted, const struct connection *asker)
{
    size_t taken = server->connection_count + TLS_SURCHARGE * server->tls_count;
    size_t lacking = min_u64(subtract_or_zero(taken + wanted, server->share_limit), wanted);

    if (!asker && server->connection_count >= server->connection_limit)
        lacking = 1;
    for (struct connection *each = list_first(&server->connections, struct connection);
         each && lacking; each = LIST_ITEM(each->link.next, struct connection)) {
        if (each == asker || each->phase == PHASE_TRANSMISSION || each->is_broken)
            continue;
        connection_break(each, "its handshake made room for a newer one");
        lacking = subtract_or_zero(lacking, each->tls ? 1 + TLS_SURCHARGE : 1);
    }
    return !lacking;
}

bool server_make_room_for_tls(const struct connection *connection)
{
    return make_room(connection->server, TLS_SURCHARGE, connection);
}

static void drop_answer(struct connection *connection)
{
    connection->server->answer_bytes -= connection->answer_length;
    free(connection->answer);
    connection->answer = NULL;
    connection->answer_length = 0;
}

/* A list can be far longer than a socket takes, and its client may never read it. */
static void make_room_for_answer(const struct connection *asker)
{
    struct server *server = asker->server;

    list_for_each (struct connection, each, &server->connections) {
        if (server->answer_bytes <= server->answer_limit)
            return;
        if (each != asker && each->answer_length) {
            connection_break(each, "the list that it had not read made room for a newer one");
            drop_answer(each);
        }
    }
}

bool server_send_answer(struct connection *connection, char *answer, size_t length)
{
    connection->answer = answer;
    if (length > PAGE_BYTES) {
        connection->answer_length = length;
        connection->server->answer_bytes += length;
        make_room_for_answer(connection);
    }

    bool is_sent = send_now(connection, answer, length);
    drop_answer(connection);
    return is_sent;
}

void server_accept(struct server *server, int fd)
{
    if (make_room(server, 1, NULL)) {
        connection_create(server, fd);
        return;
    }
    if (log_limit_allows(&server->client_log, viola_now()))
        log_warning(
            "refused a client: the limit is %zu connections, or %zu with TLS",
            server->connection_limit,
            (size_t)min_u64(server->share_limit / (1 + TLS_SURCHARGE), server->connection_limit));
    close(fd);
}

void server_attach(struct server *server, int fd, struct export *export, uint64_t device)
{
    struct connection *connection = connection_create(server, fd);

    madvise(server->commands, server->command_capacity * sizeof(struct command),
            MADV_POPULATE_WRITE);
    connection->device = device;
    connection_choose(connection, export, !export->edge.is_read_only);
}

size_t server_count_attached(const struct server *server, uint64_t device)
{
    size_t count = 0;

    list_for_each (struct connection, connection, &server->connections)
        count += connection->device == device && connection->reader &&
                 !connection_has_hung_up(connection);
    return count;
}

/* One that has hung up is gone, though the loop may not have seen that yet. */
size_t server_count_clients(const struct server *server, const struct export *export)
{
    size_t count = 0;

    list_for_each (struct connection, connection, &server->connections)
        count += connection->export == export && !connection->device &&
                 !connection_has_hung_up(connection);
    return count;
}

static const struct connection *find_inside(const struct server *server)
{
    list_for_each (struct connection, connection, &server->connections)
        if (connection->commands_inside)
            return connection;
    return NULL;
}

static bool all_are_at_rest(const struct server *server, bool is_resumed)
{
    list_for_each (struct connection, connection, &server->connections)
        if (!connection->is_at_rest || (!is_resumed && !list_is_empty(&connection->outbox)))
            return false;
    return true;
}

static bool tls_is_drained(const struct server *server)
{
    list_for_each (struct connection, connection, &server->connections)
        if (connection->tls && !connection->is_broken &&
            !(connection->is_at_rest && connection_is_drained(connection)))
            return false;
    return true;
}

int server_freeze(struct server *server, uint64_t grace, uint64_t deadline, bool is_resumed,
                  struct error *error)
{
    const uint64_t interval = VIOLA_MILLISECOND / 4;
    const struct connection *busy;
    uint64_t grace_end = viola_now() + grace, tls_grace_end = viola_now() + TLS_GRACE;

    server->is_frozen = true;
    list_for_each (struct connection, connection, &server->connections)
        if (connection->reader)
            fiber_wake(connection->reader);
    do {
        viola_sleep(interval);
        busy = find_inside(server);
        if (busy && viola_now() >= deadline)
            return FAIL(error, ETIMEDOUT, "requests on export '%s' do not end; a disk may be hung",
                        busy->export->name);
        if (busy)
            tls_grace_end = viola_now() + TLS_GRACE;
    } while (busy || (!all_are_at_rest(server, is_resumed) && viola_now() < grace_end) ||
             (!tls_is_drained(server) && viola_now() < tls_grace_end));

    server->is_sealed = true;
    list_for_each (struct connection, connection, &server->connections)
        if (!connection->is_at_rest)
            connection_break(connection,
                             connection->reader ? "it was too slow to come to rest" : NULL);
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
    list_for_each (struct connection, connection, &server->connections)
        if (!export || connection->export == export)
            connection_break(connection, NULL);
}

void server_disconnect_tls(struct server *server)
{
    list_for_each (struct connection, connection, &server->connections)
        if (connection->tls)
            connection_break(connection, NULL);
}

void server_destroy(struct server *server)
{
    server_disconnect(server, NULL);
    while (server->connection_count)
        viola_sleep(VIOLA_MILLISECOND);
    server_set_tls(server, TLS_UNSET, NULL);
    munmap(server->commands, server->command_capacity * sizeof(struct command));
}
