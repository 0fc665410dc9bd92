/*
 * server.h: the listeners and sessions of all front ends, as the daemon controls them.
 *
 * A stop or a restart first freezes the server: every session pauses between two requests, at a
 * point from which another process could continue it.
 */
#pragma once

#include "graph/core/graph.h"
#include "linux/handover.h"
#include "linux/linux.h"

struct server {
    struct graph *graph;
    const struct frontend *frontend; /* serves the clients of the listeners */
    struct list listeners;
    struct list sessions; /* oldest first */
    size_t session_count, session_limit;
    size_t tls_count;   /* the sessions that use TLS */
    size_t share_limit; /* a plain session takes one share of memory, and a TLS session more */
    uint64_t memory;    /* the `memory` setting */

    enum tls_mode tls_mode;
    struct credentials *credentials; /* or NULL */

    bool is_frozen; /* no new session or request is taken */
    bool is_sealed; /* frozen, and no reply is sent either */
    struct wait_queue thawed;
    struct wait_queue progress; /* woken when a session has come nearer to its pause or its end */
    struct log_limit client_log;

    /* Set by the owner. */
    uint64_t history; /* changes whenever acknowledged writes may have been lost */
    void (*on_device_hangup)(uint64_t device, bool is_orderly);
};

/* The server starts out frozen, and a front end has yet to register. */
void server_create(struct server *server, struct graph *graph, uint64_t memory);

/* Takes over the credentials, for the clients that come from now on. */
void server_set_tls(struct server *server, enum tls_mode mode, struct credentials *credentials);

/* Applies the current config and credentials to the clients that are connected. May wait. */
void server_review_clients(struct server *server);

/* Takes over a connected socket, or closes it if the server is full. */
void server_accept(struct server *server, int fd);

/* Counts the sessions on an export, other than those of its device. */
size_t server_count_clients(const struct server *server, const struct export *export);

/* Stops taking requests, and fails if some are still in the graph at the deadline. Clients get
 * `grace` to finish sending a request. They also get that long to take their replies, unless
 * `is_resumed` says that the next process will send those. */
int server_freeze(struct server *server, uint64_t grace, uint64_t deadline, bool is_resumed,
                  struct error *error);
void server_thaw(struct server *server);

/* Closes the sessions on one export, or all sessions if that is NULL. Does not wait. */
void server_disconnect(struct server *server, const struct export *export);

/* Closes the TLS sessions, which no other process could continue. Does not wait. */
void server_disconnect_tls(struct server *server);

/* Closes every session, and waits until all are gone. No request may be in the graph. */
void server_destroy(struct server *server);

/* handover.c: passes a frozen server's listeners and sessions to the next process. */
void server_save(const struct server *server, struct handover *handover, bool includes_activated);
void server_adopt_listeners(struct server *server, struct handover *handover);

/* The exports must exist by now. May wait. */
void server_adopt_sessions(struct server *server, struct handover *handover);

/* Call this once another process has the sockets. Closing them here then leaves them connected. */
void server_disown(struct server *server);

/* hold_verbs.c: how an operator sees and releases holds. Both calls may wait. */

/* Adds the writers to the entries of `status` for exports. */
void holds_describe(const struct graph *graph, const json_t *exports);

/* The verb `release-writer`. `outcome` says what was done, or why nothing was. */
int holds_release(struct server *server, const char *name, struct error *outcome);
