/* transmission.c: the reader's loop, which checks each request, admits it and starts it. */
#include "base/bytes.h"
#include "frontend/nbd/connection.h"
#include "graph/io/request.h"

/* After a payload this large the next is probably large too, and better received in place. */
#define LARGE_PAYLOAD (32 * KIB)
#define SMALLEST_BATCH 8

static const struct {
    enum viola_op op;
    uint16_t flags; /* besides FUA, which any command may carry */
} commands[] = {
    [NBD_READ] = {VIOLA_READ, NBD_DONT_FRAGMENT},
    [NBD_WRITE] = {VIOLA_WRITE, 0},
    [NBD_FLUSH] = {VIOLA_FLUSH, 0},
    [NBD_TRIM] = {VIOLA_TRIM, 0},
    [NBD_CACHE] = {VIOLA_PREFETCH, 0},
    [NBD_WRITE_ZEROES] = {VIOLA_ZERO, NBD_NO_HOLE | NBD_FAST_ZERO},
    [NBD_BLOCK_STATUS] = {VIOLA_EXTENTS, NBD_REQ_ONE},
};

struct header {
    uint16_t flags, type;
    uint64_t cookie, offset, length;
};

uint16_t nbd_export_flags(const struct export_info *info, bool is_structured, bool is_read_only)
{
    const uint16_t writing =
        NBD_SEND_FUA | NBD_SEND_TRIM | NBD_SEND_WRITE_ZEROES | NBD_SEND_FAST_ZERO;

    return NBD_HAS_FLAGS | NBD_SEND_FLUSH | NBD_SEND_CACHE | NBD_CAN_MULTI_CONN |
           (is_read_only ? NBD_READ_ONLY : writing) | (info->is_rotational ? NBD_ROTATIONAL : 0) |
           (is_structured ? NBD_SEND_DF : 0);
}

static int check_request(const struct connection *connection, const struct header *header)
{
    uint64_t size = connection->session.export->edge.size;

    if (connection->session.device && header->type == NBD_READ)
        size = align_up(size, PAGE_BYTES);
    if (header->type >= COUNT_OF(commands) ||
        (header->flags & ~(commands[header->type].flags | NBD_FUA)) ||
        ((header->flags & NBD_DONT_FRAGMENT) && !connection->is_structured))
        return -EINVAL;
    if (header->type == NBD_FLUSH)
        return header->offset || header->length ? -EINVAL : 0;
    if (connection->session.is_read_only && op_changes_data(commands[header->type].op))
        return -EPERM;
    if (header->offset > size || header->length > size - header->offset)
        return header->type == NBD_WRITE || header->type == NBD_WRITE_ZEROES ? -ENOSPC : -EINVAL;
    if (header->type == NBD_READ && header->length > NBD_MAX_PAYLOAD)
        return -EINVAL;
    if (header->type == NBD_BLOCK_STATUS &&
        (!header->length || !connection->contexts.count ||
         connection->contexts.export != connection->session.export->name))
        return -EINVAL;
    return 0;
}

static struct viola_request translate(const struct header *header, void *buffer)
{
    struct viola_request request = {commands[header->type].op, 0, header->offset, header->length,
                                    buffer};

    if (op_changes_data(request.op))
        request.flags = (header->flags & NBD_FUA ? VIOLA_FUA : 0) |
                        (header->flags & NBD_NO_HOLE ? VIOLA_NO_HOLE : 0) |
                        (header->flags & NBD_FAST_ZERO ? VIOLA_FAST_ZERO : 0);
    return request;
}

/* A read-only device is rounded up to whole blocks, and reads as zeroes beyond the export's end. */
static int submit(struct session *session, const struct viola_request *request)
{
    uint64_t size = session->export->edge.size;

    if (request->op != VIOLA_READ || !request->length || request->offset + request->length <= size)
        return session_submit(session, request);

    struct viola_request inside = *request;
    inside.offset = min_u64(request->offset, size);
    inside.length = size - inside.offset;
    memset((char *)request->data + inside.length, 0, request->length - inside.length);
    return session_submit(session, &inside);
}

static int run(struct command *command)
{
    struct session *session = &command->connection->session;
    int err = command->type == NBD_BLOCK_STATUS ? status_run(command)
                                                : submit(session, &command->request);

    session_finish_request(session, command->cost, err);
    return err;
}

static void execute(void *argument)
{
    struct command *command = argument;

    reply_with_result(command, run(command));
    outbox_add(command);
}

struct piece {
    struct command *command;
    int result;
    bool is_done;
};

static void execute_piece(void *argument)
{
    struct piece *piece = argument;

    piece->result = run(piece->command);
    piece->is_done = true;
    wake_all(&piece->command->connection->progress);
}

/* A piece runs on a pooled fiber. Layers need a deep stack, which would stay resident for every
 * connection if it were the reader's. */
static int run_piece(struct command *command)
{
    struct piece piece = {command};

    session_start_request(&command->connection->session, command->cost, execute_piece, &piece);
    while (!piece.is_done)
        wait_on(&command->connection->progress);
    return piece.result;
}

static struct command *admit(struct connection *connection, const struct header *header,
                             size_t size)
{
    struct command *command = command_admit(connection, header->type, size);

    if (command) {
        command->cookie = header->cookie;
        command->type = header->type;
        command->flags = header->flags;
    }
    return command;
}

/* Points the command at the piece that starts at `done` and, for a write, receives that. */
static bool begin_piece(struct command *command, const struct header *header, uint64_t done)
{
    struct viola_request *request = &command->request;

    *request = translate(header, command->buffer);
    request->offset += done;
    request->length = min_u64(command->cost, header->length - done);
    if (command->type != NBD_WRITE)
        return true;
    return command->is_rationed
               ? inbox_read_arrived(command->connection, request->data, &request->length)
               : inbox_read(command->connection, request->data, request->length);
}

static bool replies_in_chunks(const struct command *command)
{
    return command->connection->is_structured && !(command->flags & NBD_DONT_FRAGMENT);
}

static void send_piece(struct command *command, const struct header *header, uint64_t done)
{
    struct connection *connection = command->connection;
    uint64_t length = command->request.length;
    bool is_chunked = replies_in_chunks(command);

    reply_with_data(command, is_chunked ? length : header->length,
                    !is_chunked || done + length == header->length);
    if (done && !is_chunked)
        command->header_length = 0;
    outbox_add(command);
    while (!list_is_empty(&connection->outbox))
        wait_on(&connection->progress);
}

/* Answers a request that ends with this piece, because it is a write's last or has failed. */
static bool conclude_pieces(struct command *command, const struct header *header, uint64_t done,
                            int err)
{
    struct connection *connection = command->connection;
    uint64_t unread = header->length - done - command->request.length;

    command_put_buffer(command);
    if (command->type == NBD_READ && done && !replies_in_chunks(command))
        connection_close(connection, "a read failed after its reply had begun");
    if (command->type == NBD_WRITE && !inbox_discard(connection, unread)) {
        command_release(command);
        return false;
    }
    reply_with_result(command, err);
    outbox_add(command);
    return true;
}

/* A read or write that is larger than the client's share of memory goes through a piece at a time,
 * each with a command of its own. The connection has no other command meanwhile. */
static bool run_in_pieces(struct command *command, const struct header *header)
{
    struct connection *connection = command->connection;

    for (uint64_t done = 0; command; command = admit(connection, header, header->length - done)) {
        if (!begin_piece(command, header, done)) {
            command_release(command);
            return false;
        }

        int err = run_piece(command);
        uint64_t end = done + command->request.length;
        if (err || (header->type == NBD_WRITE && end == header->length))
            return conclude_pieces(command, header, done, err);
        if (header->type == NBD_READ)
            send_piece(command, header, done);
        else
            command_release(command);
        if (end == header->length)
            return true;
        done = end;
        viola_sleep(0);
    }
    return false;
}

static bool serve_request(struct connection *connection, const struct header *header)
{
    int err = check_request(connection, header);
    bool has_payload = !err && op_has_payload(commands[header->type].op);
    size_t size = has_payload ? header->length : 0;

    if (!err && header->type == NBD_BLOCK_STATUS)
        size = STATUS_BYTES;
    if (!err && !connection->session.is_writing && op_changes_data(commands[header->type].op))
        session_prepare_write(&connection->session);

    struct command *command = admit(connection, header, size);
    if (!command)
        return false;
    inbox_consume(connection, NBD_REQUEST_BYTES);
    if (command->cost < size || command->is_rationed) {
        connection->is_in_pieces = true;
        bool goes_on = run_in_pieces(command, header);
        connection->is_in_pieces = false;
        return goes_on;
    }

    if (!err)
        command->request = translate(header, command->buffer);
    if (header->type == NBD_WRITE && header->length &&
        !(err ? inbox_discard(connection, header->length) : inbox_read_payload(command))) {
        command_release(command);
        return false;
    }
    if (err) {
        reply_with_result(command, err);
        outbox_add(command);
    } else {
        session_start_request(&connection->session, command->cost, execute, command);
    }
    return true;
}

/* How much to receive beyond the next header, assuming that similar requests follow. If the reader
 * took a client's whole queue at once, client, daemon and disk would work in turns. Taking a third
 * keeps all three busy. */
static size_t read_ahead_after(const struct connection *connection, const struct header *header)
{
    uint64_t payload = header->type == NBD_WRITE ? header->length : 0;
    uint64_t batch = max_u64(connection->session.credit.usage.requests / 3, SMALLEST_BATCH);

    return payload >= LARGE_PAYLOAD ? 0 : batch * (NBD_REQUEST_BYTES + payload) - NBD_REQUEST_BYTES;
}

bool transmission_run(struct connection *connection)
{
    size_t read_ahead = SIZE_MAX;

    for (const uint8_t *bytes; (bytes = inbox_peek(connection, NBD_REQUEST_BYTES, read_ahead));) {
        struct header header = {get_be16(bytes + 4), get_be16(bytes + 6), get_be64(bytes + 8),
                                get_be64(bytes + 16), get_be32(bytes + 24)};

        if (get_be32(bytes) != NBD_REQUEST_MAGIC)
            connection_close(connection, "it sent something that is not an NBD request");
        else if (header.type == NBD_WRITE && header.length > NBD_MAX_PAYLOAD)
            connection_close(connection, "it sent a write over the limit of 32 MiB");
        else if (header.type == NBD_DISCONNECT || !serve_request(connection, &header))
            return header.type == NBD_DISCONNECT;
        read_ahead = read_ahead_after(connection, &header);
    }
    return false;
}
