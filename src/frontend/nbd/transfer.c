/*
 * transfer.c: the NBD state of a connection across a restart.
 *
 * A paused connection consists of what it has negotiated, the bytes that it has received and not
 * acted on, and the replies that it has not sent.
 */
#include "base/bytes.h"
#include "frontend/nbd/connection.h"

static json_t *range_from(const struct handover *handover, off_t start)
{
    return json_pack("[I, I]", (json_int_t)start, (json_int_t)ftello(handover->stream));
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
    off_t start = ftello(handover->stream);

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
    off_t start = ftello(handover->stream);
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

void connection_save(const struct session *session, json_t *saved, struct handover *handover)
{
    const struct connection *connection = connection_of(session);

    json_object_update_new(saved, json_pack("{s:i, s:b, s:b, s:b, s:o}", "phase", connection->phase,
                                            "unfixed", connection->is_unfixed, "no-zeroes",
                                            connection->omits_zeroes, "structured",
                                            connection->is_structured, "contexts",
                                            save_contexts(&connection->contexts)));
    json_object_set_new(saved, "received", save_received(connection, handover));
    json_object_set_new(saved, "unsent", save_unsent(connection, handover));
}

void connection_adopt(struct session *session, const json_t *saved, struct handover *handover)
{
    struct connection *connection = connection_of(session);
    size_t length;
    char *unsent = session->export ? handover_take_bytes(handover, saved, "unsent", &length) : NULL;

    connection->phase = (enum phase)min_u64(json_member_bits(saved, "phase"), PHASE_OPTIONS);
    connection->is_unfixed = json_member_is_true(saved, "unfixed");
    connection->omits_zeroes = json_member_is_true(saved, "no-zeroes");
    connection->is_structured = json_member_is_true(saved, "structured");
    adopt_contexts(&connection->contexts, json_object_get(saved, "contexts"));
    connection->backlog =
        handover_take_bytes(handover, saved, "received", &connection->backlog_end);
    if (!unsent)
        return;

    struct command *command = command_create(connection, NULL, 0);
    command->payload = unsent;
    command->payload_length = length;
    command->owns_payload = true;
    outbox_add(command);
}
