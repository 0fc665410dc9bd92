/* server.h: the NBD server: its listeners and connections. */
#pragma once

#include "graph/graph.h"
#include "linux/linux.h"

struct server {
    struct graph *graph;
    struct list listeners;
    struct list connections; /* oldest first */
    size_t connection_count, connection_limit;

    struct command *commands;
    size_t command_capacity, commands_touched, commands_in_use;
    struct list spare_commands;

    bool is_frozen; /* no new connection or request is taken */
    bool is_sealed; /* and nothing is sent */
    struct wait_queue thawed;
    struct log_limit client_log;
};

/* Starts out frozen. */
void server_create(struct server *server, struct graph *graph, uint64_t memory);

/* Takes over a connected socket. */
void server_accept(struct server *server, int fd);

/* Stops taking requests, and waits for those in the graph. Clients get `grace` more to finish what
 * they are in the middle of. Fails if the graph still has requests at the deadline. */
int server_freeze(struct server *server, uint64_t grace, uint64_t deadline, struct error *error);
void server_thaw(struct server *server);

/* Ends the connections to one export, or all of them if that is NULL. Does not wait. */
void server_disconnect(struct server *server, const struct export *export);

/* Ends every connection and waits for that. Nothing may be in the graph. */
void server_destroy(struct server *server);
