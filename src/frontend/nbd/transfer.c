/*
 * transfer.c: listeners and connections across a restart.
 *
 * A connection at rest is what it has negotiated, the bytes that it has received and not acted on,
 * and the replies that it has not sent. Who its client is stays with the socket. A TLS session's
 * keys never leave the process, so such a connection ends instead.
 */
#include <stdlib.h>
#include <unistd.h>

#include "base/bytes.h"
#include "frontend/nbd/connection.h"
#include "frontend/nbd/listener.h"

static json_t *range_from(const struct handover *handover, size_t start)
{
    return json_pack("[I, I]", (json_int_t)start, (json_int_t)handover_position(handover));
}

static void save_unfinished_write(const struct connection *connection, FILE *stream)
{
    const struct command *command = connection->unfinished;
    uint8_t header[NBD_REQUEST_BYTES];
    uint8_t *at =
        put_be16(put_be16(put_be32(header, NBD_REQUEST_MAGIC), command->flags), NBD_WRITE);

    at = put_be64(put_be64(at, command->cookie), command->request.offset);
    put_be32(at, (uint32_t)command->request.length);
    fwrite(header, 1, sizeof(header), stream);
    fwrite(command->buffer, 1, connection->unfinished_bytes, stream);
}

static json_t *save_received(const struct connection *connection, struct handover *handover)
{
    size_t start = handover_position(handover);

    if (connection->unfinished)
        save_unfinished_write(connection, handover->stream);
    fwrite(connection->inbox + connection->inbox_start, 1,
           connection->inbox_end - connection->inbox_start, handover->stream);
    if (connection->backlog)
        fwrite(connection->backlog + connection->backlog_start, 1,
               connection->backlog_end - connection->backlog_start, handover->stream);
    return range_from(handover, start);
}

static json_t *save_unsent(const struct connection *connection, struct handover *handover)
{
    struct iovec vectors[2 * CREDIT_MAX_REQUESTS];
    size_t start = handover_position(handover);
    size_t count = outbox_gather(connection, vectors, COUNT_OF(vectors));

    for (size_t i = 0; i < count; i++)
        fwrite(vectors[i].iov_base, 1, vectors[i].iov_len, handover->stream);
    return range_from(handover, start);
}

static json_t *save_contexts(const struct contexts *contexts)
{
    json_t *marks = json_array();

    for (size_t i = 0; i < contexts->count; i++)
        json_array_append_new(marks, json_pack("{s:o}", "mark", json_bytes(contexts->marks[i])));
    return json_pack("{s:o, s:o}", "export", json_bytes(contexts->export), "marks", marks);
}

static void adopt_contexts(struct contexts *contexts, const json_t *saved)
{
    const json_t *marks = json_object_get(saved, "marks");

    contexts->export = json_member_interned(saved, "export");
    contexts->count = min_u64(json_array_size(marks), MOST_CONTEXTS);
    for (size_t i = 0; i < contexts->count; i++)
        contexts->marks[i] = json_member_interned(json_array_get(marks, i), "mark");
}

static json_t *save_connection(const struct connection *connection, struct handover *handover)
{
    const struct export *export = connection->export;
    json_t *saved = json_pack(
        "{s:o, s:i, s:b, s:b, s:b, s:o, s:o}", "fd", handover_add_fd(handover, connection->fd),
        "phase", connection->phase, "no-zeroes", connection->omits_zeroes, "structured",
        connection->is_structured, "refuses-writes", connection->refuses_writes, "contexts",
        save_contexts(&connection->contexts), "device", json_bits(connection->device));

    writer_save(&connection->writer, saved);
    json_object_set_new(saved, "unfixed", json_boolean(connection->is_unfixed));
    json_object_set_new(saved, "received", save_received(connection, handover));
    json_object_set_new(saved, "unsent", save_unsent(connection, handover));
    if (export)
        json_object_set_new(saved, "export",
                            export_save_view(export, connection->writer.is_read_only));
    return saved;
}

void server_save(const struct server *server, struct handover *handover, bool includes_activated)
{
    json_t *listeners = json_array(), *connections = json_array();

    list_for_each (struct listener, listener, &server->listeners)
        if (listener->address || includes_activated)
            json_array_append_new(listeners, json_pack("{s:o, s:o, s:o}", "fd",
                                                       handover_add_fd(handover, listener->fd),
                                                       "address", json_bytes(listener->address),
                                                       "path", json_bytes(listener->path)));
    list_for_each (struct connection, connection, &server->connections)
        if (!connection->is_broken && connection->is_at_rest && !connection->tls)
            json_array_append_new(connections, save_connection(connection, handover));
    json_object_set_new(handover->manifest, "listeners", listeners);
    json_object_set_new(handover->manifest, "connections", connections);
}

void server_disown(struct server *server)
{
    list_for_each (struct listener, listener, &server->listeners)
        listener->path = NULL;
    list_for_each (struct connection, connection, &server->connections)
        connection->is_handed_over = !connection->tls;
}

void server_adopt_listeners(struct server *server, struct handover *handover)
{
    const json_t *saved;
    size_t index;

    json_array_foreach (json_object_get(handover->manifest, "listeners"), index, saved) {
        int fd = handover_take_fd(handover, saved, "fd");

        if (fd >= 0)
            listener_add(server, fd, json_member_interned(saved, "address"),
                         json_member_interned(saved, "path"));
    }
}

static void adopt_unsent(struct connection *connection, const json_t *saved,
                         const struct handover *handover)
{
    size_t length;
    char *bytes = handover_take_bytes(handover, saved, "unsent", &length);

    if (!bytes)
        return;

    struct command *command = command_create(connection, NULL, 0);
    command->payload = bytes;
    command->payload_length = length;
    command->owns_payload = true;
    outbox_add(command);
}

static void adopt_connection(struct server *server, const json_t *saved, struct handover *handover)
{
    const json_t *view = json_object_get(saved, "export");
    struct error error;
    struct export *export = NULL;

    while (view && (export = export_find_view(server->graph, view, &error)) &&
           !writers_are_known(export))
        holds_wait();
    if (view && !export) {
        if (log_limit_allows(&server->client_log, viola_now()))
            log_warning("dropped a client of the previous process: %s", error.text);
        return;
    }

    int fd = handover_take_fd(handover, saved, "fd");
    if (fd < 0)
        return;

    struct connection *connection = connection_create(server, fd);
    connection->phase = (enum phase)min_u64(json_member_bits(saved, "phase"), PHASE_OPTIONS);
    connection->is_unfixed = json_member_is_true(saved, "unfixed");
    connection->omits_zeroes = json_member_is_true(saved, "no-zeroes");
    connection->is_structured = json_member_is_true(saved, "structured");
    connection->refuses_writes = json_member_is_true(saved, "refuses-writes");
    adopt_contexts(&connection->contexts, json_object_get(saved, "contexts"));
    writer_adopt(&connection->writer, saved);
    connection->device = json_member_bits(saved, "device");
    connection->backlog =
        handover_take_bytes(handover, saved, "received", &connection->backlog_end);
    if (!export)
        return;
    connection_choose(connection, export, !json_member_is_true(view, "read-only"));
    adopt_unsent(connection, saved, handover);
}

void server_adopt_connections(struct server *server, struct handover *handover)
{
    const json_t *saved;
    size_t index;

    json_array_foreach (json_object_get(handover->manifest, "connections"), index, saved)
        if (server->connection_count < server->connection_limit)
            adopt_connection(server, saved, handover);
}
