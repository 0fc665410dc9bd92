/* server.h: the NBD server: its listeners and connections. */
#pragma once

#include "graph/core/graph.h"
#include "linux/handover.h"
#include "linux/linux.h"

struct server {
    struct graph *graph;
    struct list listeners;
    struct list connections; /* oldest first */
    size_t connection_count, connection_limit;
    size_t tls_count;   /* of those connections */
    size_t share_limit; /* a plain connection takes one share of memory, and one with TLS more */
    size_t answer_bytes, answer_limit; /* of the answers to options that are not yet sent */

    enum tls_mode tls_mode;
    struct credentials *credentials; /* or NULL */
    bool is_shaking_hands;
    struct wait_queue hands_shaken;

    struct command *commands;
    size_t command_capacity, commands_touched, commands_in_use;
    struct list spare_commands;

    bool is_frozen; /* no new connection or request is taken */
    bool is_sealed; /* and nothing is sent */
    struct wait_queue thawed;
    struct log_limit client_log;

    /* Set by the owner. */
    uint64_t history; /* changes whenever acknowledged writes may have been lost */
    void (*on_device_hangup)(uint64_t device, bool was_dismissed);
};

/* Starts out frozen. */
void server_create(struct server *server, struct graph *graph, uint64_t memory);

/* Takes over the credentials, for the clients that come from now on. */
void server_set_tls(struct server *server, enum tls_mode mode, struct credentials *credentials);

/* client.c: holds the clients that are connected to the config and credentials of now. May wait. */
void server_review_clients(struct server *server);

/* Takes over a connected socket. */
void server_accept(struct server *server, int fd);

/* Takes over a socket whose other end is a kernel device's, which has no handshake. */
void server_attach(struct server *server, int fd, struct export *export, uint64_t device);

/* The connections of a device that both ends still use. */
size_t server_count_attached(const struct server *server, uint64_t device);

/* The connections to an export, other than a device's. */
size_t server_count_clients(const struct server *server, const struct export *export);

/* Stops taking requests, and waits for those in the graph. Clients get `grace` to come to rest and,
 * unless their connections are to be resumed, to take their replies. TLS connections never are.
 * Fails if the graph still has requests at the deadline. */
int server_freeze(struct server *server, uint64_t grace, uint64_t deadline, bool is_resumed,
                  struct error *error);
void server_thaw(struct server *server);

/* Ends the connections to one export, or all of them if that is NULL. Does not wait. */
void server_disconnect(struct server *server, const struct export *export);

/* Ends the connections that no other process could go on with. Does not wait. */
void server_disconnect_tls(struct server *server);

/* Ends every connection and waits for that. Nothing may be in the graph. */
void server_destroy(struct server *server);

/* transfer.c: a frozen server's listeners and connections, for the next process and from the last.
 * The exports must exist before connections are adopted. */
void server_save(const struct server *server, struct handover *handover, bool includes_activated);
void server_adopt_listeners(struct server *server, struct handover *handover);
void server_adopt_connections(struct server *server, struct handover *handover);

/* Once another process has the sockets: closing them here no longer ends them. */
void server_disown(struct server *server);
