/*
 * command.c: the pool of commands, and when a request gets one. Waiting here stops the reader.
 *
 * While memory is rationed, the reader waits for the client first and takes a buffer afterwards. A
 * write then waits in the inbox until a page of it has arrived, and a read until the socket has
 * room for the reply. So a client that stops sending or reading holds nothing.
 */
#include <sys/mman.h>

#include "frontend/nbd/connection.h"

#define LARGEST_PIECE MIB

static struct {
    struct command *items;
    size_t capacity, touched, in_use;
    struct list spare;
} pool;

void commands_create(const struct server *server)
{
    pool.capacity = 8 * server->session_limit;
    pool.items = map_lazily(pool.capacity * sizeof(struct command));
    if (!pool.items)
        log_fatal("cannot map the pool of commands: %m");
}

void commands_make_resident(void)
{
    madvise(pool.items, pool.capacity * sizeof(struct command), MADV_POPULATE_WRITE);
}

/* One command is set aside for each connection, and busy clients share the rest. */
static bool has_command_for(const struct connection *connection)
{
    size_t unused = pool.capacity - pool.in_use;
    size_t own = connection->session.credit.usage.requests;

    return own ? own * 16 < subtract_or_zero(unused, connection->session.server->session_limit)
               : unused;
}

struct command *command_create(struct connection *connection, void *buffer, size_t cost)
{
    struct command *command = list_first(&pool.spare, struct command);

    if (command)
        list_remove(&pool.spare, &command->link);
    else
        command = &pool.items[pool.touched++];
    pool.in_use++;
    *command = (struct command){.connection = connection, .buffer = buffer, .cost = cost};
    credit_take(&connection->session.credit, cost);
    return command;
}

static bool has_credit(const struct connection *connection, size_t cost)
{
    return has_command_for(connection) && session_has_credit(&connection->session, cost);
}

/* Takes the largest buffer that is available now, with a cost between `least` and `most`. */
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
    } else if (*has_all || !connection->session.credit.usage.requests) {
        return buffer_cost(size);
    } else {
        wait_on(&connection->progress);
    }
    return 0;
}

/* Gives the largest buffer that the reply may have, or waits for the client and gives zero. */
static size_t ration_reply(struct connection *connection, size_t least, size_t most)
{
    size_t room = subtract_or_zero(outbox_room(connection), connection->session.credit.usage.bytes);

    while (most > room && most > least)
        most /= 2;
    if (most <= room)
        return most;
    if (connection->session.credit.usage.requests) {
        wait_on(&connection->progress);
        return 0;
    }
    /* The sender has nothing to send, so it does not wait for the socket too. */
    int events = connection_wait_to_send(connection, FOREVER);
    return events && !connection->session.is_closed && has_credit(connection, least) ? least : 0;
}

struct command *command_admit(struct connection *connection, uint16_t type, size_t size)
{
    size_t cost = buffer_cost(size);

    for (; !connection->session.is_closed && !connection->has_ended; connection_pause(connection)) {
        bool may_divide =
            (type == NBD_READ || type == NBD_WRITE) && !connection->session.credit.usage.requests;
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

        /* A client that only its own replies can unblock need not wake for every returned buffer.
         */
        bool waits_for_itself = connection->session.is_send_blocked ||
                                credit_is_spent(&connection->session.credit, cost);
        wait_on(waits_for_itself ? &connection->progress : &buffer_returned);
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
    command_put_buffer(command);
    if (command->owns_payload)
        free(command->payload);
    credit_repay(&command->connection->session.credit, command->cost);
    list_prepend(&pool.spare, &command->link);
    pool.in_use--;
    wake_all(&buffer_returned);
}
