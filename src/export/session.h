/*
 * session.h: one client's connection, whatever protocol it speaks.
 *
 * A front end embeds the session in its own state, and fills in a `struct frontend`. That table is
 * all that this folder knows of a protocol. frontend.h has the calls in the other direction.
 */
#pragma once

#include "export/access.h"
#include "export/hold.h"
#include "export/server.h"

struct session;

/* None of these calls may wait. */
struct frontend {
    /* Takes over a connected socket, and calls session_create(). */
    struct session *(*accept)(struct server *server, int fd);

    /* Stops all I/O, since the session has been closed. Its reader is woken afterwards. */
    void (*close)(struct session *session);

    /* Whether replies are waiting to be sent. */
    bool (*has_replies)(const struct session *session);

    /* Adds the protocol's state to a paused session's entry in the restart manifest. */
    void (*save)(const struct session *session, json_t *saved, struct handover *handover);

    /* Restores that state in the next process, after accept(), with the export already open. */
    void (*adopt)(struct session *session, const json_t *saved, struct handover *handover);

    /* Fails unless the server's current credentials admit the client. NULL if there is no TLS. */
    int (*check_credentials)(struct session *session, struct error *error);
};

/* A number in a series, of which only the highest may write. */
struct generation {
    uint64_t series, number;
};

/* What a client has said about itself for one export; see fence.c. */
struct claim {
    const char *export;           /* interned */
    struct generation epoch;      /* a cluster, and the epoch of the owner */
    struct generation connection; /* a client, and how often it has connected */
    uint64_t token; /* the client means to write, and its other sessions have the same token */
    bool is_fenced; /* the epoch that it claimed is not the newest */
};

struct session {
    struct link link;
    struct server *server;
    const struct frontend *frontend;
    int fd;
    struct client client;
    uint64_t device;                       /* the token of the daemon's own device, or zero */
    const struct credentials *credentials; /* those that TLS last checked the client against */
    struct fiber *reader;                  /* takes the requests; NULL once the client has left */

    const char *looked_up; /* the export that the client last asked about; interned */
    struct export *export; /* NULL until the client opens one */
    struct credit credit;
    size_t in_flight; /* requests in the graph */

    bool uses_tls;
    bool is_read_only;    /* writes fail with EPERM */
    bool refuses_writes;  /* writes fail with EIO, since a newer session has replaced this one */
    bool is_writing;      /* session_prepare_write() has run */
    bool is_send_blocked; /* the client is not taking its replies */
    bool is_paused, is_closed, is_handed_over;

    /* For the single-writer rule. A read-only session has no hold, and nor has a device's. */
    struct claim claim;
    struct hold *hold;
    struct writer_host host;
    bool has_written; /* in this process or an earlier one */
    bool is_released; /* by `release-writer` */
};

/* The reader is a fiber that has not run yet. */
void session_create(struct session *session, struct server *server, const struct frontend *frontend,
                    int fd, struct fiber *reader);

/* Closes the descriptor. The client must have left, and no request may be in flight. */
void session_destroy(struct session *session);

/* Disconnects the client at once. `reason` is for the log, or NULL. */
void session_close(struct session *session, const char *reason);

/* Asks the kernel, so the answer can be ahead of what the reader has seen. */
bool session_has_hung_up(const struct session *session);

/* While the server is frozen, waits here. Call it only where save() could describe the session.
 * Tells whether the session has paused. */
bool session_pause(struct session *session);

/* Whether the config requires TLS, and the client has not started it. */
bool session_lacks_tls(const struct session *session);

/* What the config lets the client do with an export. */
enum access session_access(const struct session *session, const struct export *export);

/* fence.c: the claims by which a client shuts out the sessions that it replaces. */

/* Claims a cluster's epoch for an export. Sets `epoch` to the newest one that the export has seen,
 * which is durable by then. A session that claims any other epoch is fenced. May wait. */
int fence_claim_epoch(struct session *session, const char *export, struct generation *epoch,
                      struct error *error);

/* Shuts out the same client's earlier connections. May wait. */
void fence_claim_connection(struct session *session, const char *export,
                            struct generation connection);

/* The client says that it means to write. It then takes the hold as soon as it opens the export. */
void fence_claim_token(struct session *session, const char *export, uint64_t token);

/* The verb `unfence`. May wait. */
int fence_forget_epoch(const char *export, struct error *error);

/* A random number that each `unfence` of the export replaces, or zero. May wait. */
uint64_t fence_unfence_token(const char *export);
