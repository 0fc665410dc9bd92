/*
 * hold.h: a hold says which hosts have the right to write a node. writer.c makes the decisions.
 *
 * A hold belongs to a node's data, so all exports of the node share it. It outlasts the daemon in a
 * record in state-dir, which the hold's own fiber reads and writes in the background.
 */
#pragma once

#include "base/socket.h"
#include "graph/core/graph.h"

/* How long a host that has lost its connection keeps the hold. Attached devices wait as long. */
#define HOLD_GRACE (600 * VIOLA_SECOND)

struct writer_host {
    const char *identity; /* proved by TLS; interned, and empty if there is none */
    struct ip_address address;
    bool is_local;  /* the server's own host, whatever the address */
    uint64_t token; /* the same for all addresses of one client, or zero */
};

struct holder {
    struct link link;
    struct writer_host host;
    const char *section; /* the [export] section that the host came through; interned */
    bool has_written;    /* only such holders are recorded */
    bool may_return;     /* a connection was lost, and no writer has said goodbye since */
    bool is_inherited;   /* from a cluster's record, which another server may have written */
    uint64_t deadline;   /* FOREVER while the host is connected */
};

struct hold {
    struct link link;
    struct list holders; /* oldest first; several if hosts share, or one has many addresses */
    size_t users;        /* sessions */

    /* The export that last asked for the hold, its node, and the node that its config names. */
    struct graph *graph;
    const char *export, *node, *base;
    uint64_t serial, epoch, opened_at;

    uint64_t key, recorded_key; /* the record's name; `recorded_key` is zero if none exists */
    bool must_load;
    uint64_t changes, saved_changes; /* counts; equal if the record is up to date */
    uint64_t busy_until; /* nobody waits for the record beyond this; zero if no work is due */
    bool has_fiber;
    struct wait_queue changed;
};

extern struct list holds;

/* Woken whenever a record has been read or written. */
extern struct wait_queue holds_progress;

/* The export must be serving. A new hold starts to read its record. */
struct hold *hold_of(const struct export *export);

/* Whether the record of the export's hold has been read. If not, call holds_wait() and ask again.
 * Storage that hangs ends this wait, and the next one, after a few seconds. */
bool hold_is_known(const struct export *export);

/* Whether the record includes the change with this number. */
bool hold_has_saved(const struct hold *hold, uint64_t change);

/* Waits for `holds_progress`, or for 50 ms so that the caller notices a timeout. */
void holds_wait(void);

/* Waits a few seconds at most until all records are written, as before the process ends. */
void holds_settle(void);

struct holder *hold_add(struct hold *hold, struct writer_host host, const char *section);
void hold_remove(struct hold *hold, struct holder *holder);
void hold_save(struct hold *hold);

/* Removes the holder after HOLD_GRACE, unless its host comes back. */
void hold_start_grace(struct hold *hold, struct holder *holder);

/* Call this after a change of the graph, which can change the name of a hold's record. */
void holds_follow(const struct graph *graph);

/* Describes the host for the log, as in "cert:db at 10.0.0.7". */
struct error writer_host_describe(const struct writer_host *host);
