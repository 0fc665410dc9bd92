/*
 * hold.h: which hosts hold a node for writing, and the record that outlasts the daemon.
 *
 * A hold belongs to a node's data, so all exports of the node have the same hold. Its record is a
 * note, which a fiber of the hold reads and writes in the background. writer.c makes the decisions.
 */
#pragma once

#include "base/socket.h"
#include "graph/core/graph.h"

/* How long a holder may be away. An attached device waits this long for its server. */
#define HOLD_GRACE (600 * VIOLA_SECOND)

struct writer_host {
    const char *identity; /* by TLS; interned, and empty if the client has none */
    struct ip_address address;
    bool is_local;  /* the server's own host, whatever the address */
    uint64_t token; /* by which a client ties its addresses together, or zero */
};

struct holder {
    struct link link;
    struct writer_host host;
    const char *route; /* the [export] section that the host came through; interned */
    bool has_written;  /* only such holders are recorded */
    bool is_awaited;   /* a connection was lost, and no writer has left in good order since */
    bool is_inherited; /* from a cluster's record, which another server may have written */
    uint64_t deadline; /* FOREVER while the host is connected */
};

struct hold {
    struct link link;
    struct list holders; /* oldest first; several if they share, or are one host's addresses */
    size_t users;        /* connections */

    /* The export that last asked for the hold, its node, and the node that its config names. */
    struct graph *graph;
    const char *export, *node, *base;
    uint64_t serial, epoch, opened_at;

    uint64_t key, recorded_key; /* the second is zero if there is no record */
    bool must_load;
    uint64_t changes, saved_changes; /* counts; equal if the record is up to date */
    uint64_t busy_until; /* nobody waits for the record beyond this; zero if no work is due */
    bool has_fiber;
    struct wait_queue stirred;
};

extern struct list holds;

/* Woken whenever a record has been read or written. */
extern struct wait_queue holds_progress;

/* For an export that serves. A new hold is busy until its record has been read. */
struct hold *hold_of(const struct export *export);

/* Whether the record of the export's hold has been read. If not, call holds_wait() and ask again.
 * Storage that hangs ends this wait, and the next one, after a few seconds. */
bool hold_is_known(const struct export *export);

/* Whether the record includes the change with this number. */
bool hold_has_saved(const struct hold *hold, uint64_t change);

/* Waits for `holds_progress`, but only for a moment. */
void holds_wait(void);

/* Waits until no hold is busy, as before the process ends. */
void holds_settle(void);

struct holder *hold_add(struct hold *hold, struct writer_host host, const char *route);
void hold_remove(struct hold *hold, struct holder *holder);
void hold_save(struct hold *hold);

/* Starts the holder's grace. */
void hold_await(struct hold *hold, struct holder *holder);

/* After a change of the graph, which can give a node's data another lasting name. */
void holds_follow(const struct graph *graph);

/* As in "cert:db at 10.0.0.7". */
struct error writer_host_describe(const struct writer_host *host);
