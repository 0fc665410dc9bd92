/*
 * admission.c: when a request whose header has arrived may begin. Waiting here stops the reader.
 *
 * While memory is rationed, the reader waits for the client first and takes a buffer afterwards. A
 * write then waits in the inbox until a page of it has arrived, and a read until the socket has
 * room for the reply. So a client that stops sending or reading holds nothing.
 */
#include <stdlib.h>

#include "frontend/nbd/connection.h"

#define LARGEST_PIECE MIB

/* One command is set aside for each connection, and busy clients share the rest. */
static bool has_command_for(const struct connection *connection)
{
    const struct server *server = connection->server;
    size_t unused = server->command_capacity - server->commands_in_use;
    size_t own = connection->credit.usage.requests;

    return own ? own * 16 < subtract_or_zero(unused, server->connection_limit) : unused;
}

struct command *command_create(struct connection *connection, void *buffer, size_t cost)
{
    struct server *server = connection->server;
    struct command *command = list_first(&server->spare_commands, struct command);

    if (command)
        list_remove(&server->spare_commands, &command->link);
    else
        command = &server->commands[server->commands_touched++];
    server->commands_in_use++;
    *command = (struct command){.connection = connection, .buffer = buffer, .cost = cost};
    credit_take(&connection->credit, cost);
    return command;
}

static bool has_credit(const struct connection *connection, size_t cost)
{
    return has_command_for(connection) &&
           credit_allows(&connection->credit, &connection->export->inside, cost);
}

/* Takes the largest buffer that can be had now: of cost `most`, or a piece down to `least`. */
static struct command *try_admit(struct connection *connection, size_t least, size_t most)
{
    for (size_t cost = most; cost >= least; cost = min_u64(cost / 2, LARGEST_PIECE)) {
        void *buffer = cost && has_credit(connection, cost) ? buffer_try(cost) : NULL;

        if (buffer || !cost)
            return command_create(connection, buffer, cost);
    }
    return NULL;
}

/* The header of a write stays in the inbox until its first piece has been admitted. */
static size_t header_in_inbox(const struct connection *connection)
{
    return connection->is_in_pieces ? 0 : NBD_REQUEST_BYTES;
}

/* Gives the largest buffer that the write may have, or waits for the client and gives zero. */
static size_t ration_write(struct connection *connection, size_t size, bool *has_all)
{
    size_t header = header_in_inbox(connection), first_page = min_u64(size, PAGE_BYTES);
    size_t arrived = inbox_length(connection) - header;

    *has_all = arrived >= size;
    if (arrived < first_page) {
        connection->has_ended = !inbox_peek(connection, header + first_page, SIZE_MAX);
    } else if (*has_all || !connection->credit.usage.requests) {
        return buffer_cost(size);
    } else {
        wait_on(&connection->progress);
    }
    return 0;
}

/* Gives the largest buffer that the reply may have, or waits for the client and gives zero. */
static size_t ration_reply(struct connection *connection, size_t least, size_t most)
{
    size_t room = subtract_or_zero(outbox_room(connection), connection->credit.usage.bytes);

    while (most > room && most > least)
        most /= 2;
    if (most <= room)
        return most;
    if (connection->credit.usage.requests) {
        wait_on(&connection->progress);
        return 0;
    }
    /* The sender has nothing to send, so it does not wait for the socket too. */
    connection->is_send_blocked = true;
    int events = connection_wait(connection, POLLOUT, FOREVER);
    connection->is_send_blocked = false;
    return events && !connection->is_broken && has_credit(connection, least) ? least : 0;
}

struct command *command_admit(struct connection *connection, uint16_t type, size_t size)
{
    size_t cost = buffer_cost(size);

    for (; !connection->is_broken && !connection->has_ended; connection_rest(connection)) {
        bool may_divide =
            (type == NBD_READ || type == NBD_WRITE) && !connection->credit.usage.requests;
        size_t least = may_divide ? min_u64(cost, PAGE_BYTES) : cost, most = cost;
        bool has_all = true;

        if (has_credit(connection, least)) {
            if (cost && memory_is_rationed()) {
                most = type == NBD_WRITE ? ration_write(connection, size, &has_all)
                                         : ration_reply(connection, least, cost);
                if (!most)
                    continue;
            }

            struct command *command = try_admit(connection, least, most);
            if (command) {
                command->is_rationed = !has_all;
                return command;
            }
        }

        /* Clients that are their own obstacle sleep through everyone else's progress. */
        bool is_own_obstacle =
            connection->is_send_blocked || credit_is_spent(&connection->credit, cost);
        wait_on(is_own_obstacle ? &connection->progress : &buffer_returned);
    }
    return NULL;
}

void command_put_buffer(struct command *command)
{
    if (command->buffer)
        viola_buffer_put(command->buffer);
    command->buffer = NULL;
}

void command_release(struct command *command)
{
    struct server *server = command->connection->server;

    command_put_buffer(command);
    if (command->owns_payload)
        free(command->payload);
    credit_repay(&command->connection->credit, command->cost);
    list_prepend(&server->spare_commands, &command->link);
    server->commands_in_use--;
    wake_all(&buffer_returned);
}

static bool is_departed_writer(struct connection *other, struct viola_node *node)
{
    if (!other->reader || !other->export || !other->export->edge.node || !node ||
        node_unlinked(other->export->edge.node) != node_unlinked(node) ||
        other->writer.is_read_only || other->refuses_writes || !connection_has_hung_up(other))
        return false;
    /* It would get no further until it reads, which it may never do. */
    other->refuses_writes = other->is_send_blocked;
    return !other->refuses_writes;
}

/* Every new writer asks this, so one call covers many sockets. */
static bool has_older_hung_up(const struct connection *connection)
{
    struct connection *other = list_first(&connection->server->connections, struct connection);

    while (other != connection) {
        struct pollfd sockets[128];
        nfds_t count = 0;

        for (; other != connection && count < COUNT_OF(sockets);
             other = LIST_ITEM(other->link.next, struct connection))
            sockets[count++] = (struct pollfd){.fd = other->fd, .events = POLLRDHUP};
        if (poll(sockets, count, 0) != 0)
            return true;
    }
    return false;
}

/* Writes that have started are kept in order by the export. These are still in their socket. */
void wait_for_departed_writers(struct connection *connection)
{
    struct connection *other = list_first(&connection->server->connections, struct connection);

    if (!has_older_hung_up(connection))
        return;
    while (other != connection && !connection->is_broken) {
        if (is_departed_writer(other, connection->export->edge.node)) {
            viola_sleep(VIOLA_MILLISECOND);
            connection_rest(connection);
            other = list_first(&connection->server->connections, struct connection);
        } else {
            other = LIST_ITEM(other->link.next, struct connection);
        }
    }
}
