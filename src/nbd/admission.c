/* admission.c: when a request whose header has arrived may begin. Waiting here stops the reader. */
#include <stdlib.h>

#include "nbd/connection.h"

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

static struct command *try_admit(struct connection *connection, size_t cost)
{
    if (!has_command_for(connection) ||
        !credit_allows(&connection->credit, &connection->export->inside, cost))
        return NULL;

    void *buffer = cost ? buffer_try(cost) : NULL;
    return cost && !buffer ? NULL : command_create(connection, buffer, cost);
}

struct command *command_admit(struct connection *connection, size_t size, bool is_divisible)
{
    size_t cost = buffer_cost(size);

    for (; !connection->is_broken; connection_rest(connection)) {
        struct command *command = try_admit(connection, cost);
        bool may_divide = is_divisible && !connection->credit.usage.requests;

        for (size_t piece = min_u64(cost / 2, LARGEST_PIECE);
             !command && may_divide && piece >= CREDIT_FLOOR; piece /= 2)
            command = try_admit(connection, piece);
        if (command)
            return command;

        /* Clients that are their own obstacle sleep through everyone else's progress. */
        bool is_own_obstacle =
            connection->is_send_blocked || credit_is_spent(&connection->credit, cost);
        wait_on(is_own_obstacle ? &connection->progress : &buffer_returned);
    }
    return NULL;
}

void command_release(struct command *command)
{
    struct server *server = command->connection->server;

    if (command->buffer)
        viola_buffer_put(command->buffer);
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
        node_unlinked(other->export->edge.node) != node_unlinked(node) || other->is_read_only ||
        other->refuses_writes || !connection_has_hung_up(other))
        return false;
    /* It would get no further until it reads, which it may never do. */
    other->refuses_writes = other->is_send_blocked;
    return !other->refuses_writes;
}

/* Writes that have started are kept in order by the export. These are still in their socket. */
void wait_for_departed_writers(struct connection *connection)
{
    struct connection *other = list_first(&connection->server->connections, struct connection);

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
