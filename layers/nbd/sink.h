/*
 * sink.h: an export of another NBD server.
 *
 * A link is one connection. The backlog is a copy of the writes that the server has not flushed.
 *
 * Invariants:
 *  - A write is acknowledged only once it is durable on the server, or in the backlog.
 *  - All links open and close together. No request uses new links before the backlog has been sent
 *    again, unless the server says that it has lost nothing.
 *  - No request uses new links while a write on the old links can still land.
 */
#pragma once

#include <libnbd.h>
#include <stdatomic.h>
#include <sys/queue.h>
#include <viola/layer.h>
#include <viola/nbd.h>

#define MOST_LINKS 8
#define MOST_CALLS 256
#define LONGEST_COPY (256 * VIOLA_KIB)
#define LINK_LOST (-ENOTCONN) /* nothing is known of the request */

/* What a handshake tells about the disk. `names` and `history` are zero unless the server is
 * Viola. */
struct remote_disk {
    uint64_t size;
    uint64_t names[2];
    uint64_t history;
};

/* Hashes that identify an export. */
struct export_name {
    uint64_t server, export;
};

struct capabilities {
    uint32_t alignment, max_transfer;
    bool flush, fua, trim, zero, fast_zero, cache, extents;
    bool is_read_only, is_rotational;
};

/* The input and the result of connecting. */
struct handshake {
    const char *uri;
    size_t wanted_links;
    uint64_t timeout;
    uint64_t client, session;
    uint64_t writer; /* zero if the node only reads */
    struct viola_tenure tenure;
    const atomic_bool *is_cancelled;

    struct nbd_handle *handles[MOST_LINKS];
    size_t count;
    struct remote_disk disk;
    struct export_name name;
    struct capabilities can;
    uint64_t newest_cluster, newest_epoch;
    uint64_t unfence_token; /* zero unless `unfence` has been run on the export */
    int result;             /* -ESTALE if the server has fenced this epoch */
    char reason[512], server_says[VIOLA_NBD_REFUSAL_BYTES];
};

struct link {
    struct sink *sink;
    struct nbd_handle *handle; /* NULL once it has ended */
    size_t in_flight, changes_in_flight;
    uint64_t heard_at;
    bool awaits_room;
    struct viola_event wakeup;
};

/* A request that libnbd has. It can outlive its caller. */
struct call {
    struct link *link;     /* NULL while it is free */
    struct caller *caller; /* NULL once the caller has given up */
    bool is_change;
    void *copy; /* of the payload, or NULL */
    uint64_t copy_bytes;
    struct call *next_free;
};

/* One entry of the backlog. A write's data follows it. */
struct record {
    uint32_t op, flags;
    uint64_t offset, length;
    uint64_t size;
};

/* The op of a record that is never sent. Its range, if any, has a write whose outcome is
 * unknown. */
#define RECORD_INTENT VIOLA_FLUSH

/* The first page of the memory that outlives the daemon. The ring of records follows it. */
struct backlog_header {
    uint64_t version;
    uint64_t head, tail;     /* bytes that have been added, and flushed */
    struct remote_disk disk; /* the disk that acknowledged the writes */
};

struct sink {
    const char *uri;
    uint64_t connections, timeout, buffer;

    bool is_up;
    uint64_t link_count, reconnects, unflushed, resent;

    struct viola_node *node;
    char *absolute_uri;
    uint64_t client, session;
    struct export_name name;
    struct capabilities can;
    LIST_ENTRY(sink) in_open_sinks;

    /* Payloads are copied for a server that cannot be told to drop a write; see link.c. */
    bool copies_payloads;
    struct call calls[MOST_CALLS], *free_calls;
    uint64_t copied_bytes;
    struct viola_event call_freed;

    struct link links[MOST_LINKS];
    size_t unsettled_links; /* links that were closed with writes unanswered */
    bool is_open, is_hanging_up, is_fenced;
    atomic_bool is_closing;
    char problem[160]; /* why the connections are ending */
    uint64_t down_since;
    struct viola_group pumps, fibers;
    struct viola_event changed;

    struct backlog_header *backlog;
    uint64_t ring_bytes;
    uint64_t flushes_begun, flushes_ended;
    bool is_flushing;
    struct viola_event flush_ended, flush_wanted;
};

/* handshake.c */

/* Fills in the input for a handshake, which begins a new session. */
struct handshake handshake_prepare(struct sink *sink);

/* Connects. The argument is a `struct handshake`. Blocks, so it runs on an offload thread. */
void handshake_run(void *argument);
void handshake_abandon(struct handshake *handshake);

/* names.c */
struct export_name name_export(struct nbd_handle *handle, const char *uri);

/* link.c */
void links_prepare(struct sink *sink);
void links_start(struct sink *sink, const struct handshake *handshake);
void links_hang_up(struct sink *sink, const char *problem);
void links_await_end(struct sink *sink);

/* Sends the request once, on the current links. May wait. */
int link_call(struct sink *sink, const struct viola_request *request);

/* Repeats link_call() through reconnections, for up to `timeout`. Sets `session` to the session
 * that took the request. May wait. */
int link_call_retrying(struct sink *sink, const struct viola_request *request, uint64_t *session);

/* contact.c. Both functions may wait. contact_open() connects, or fails with a reason. */
int contact_open(struct sink *sink);
void contact_close(struct sink *sink);

/* strays.c. Only strays_end_by_other_path() may wait. */
void strays_register(struct sink *sink);
void strays_end_by_other_path(struct sink *sink);
void strays_report(const struct sink *sink);

/* backlog.c */
bool backlog_add(struct sink *sink, const struct viola_request *request);
void backlog_give_up(struct sink *sink);
bool backlog_is_empty(const struct sink *sink);

/* Notes a write that is about to be sent, for the audit after a crash. Returns false if there is no
 * room. backlog_withdraw() removes the note once the write has succeeded. */
bool backlog_announce(struct sink *sink, const struct viola_request *request, uint64_t *position);
void backlog_withdraw(struct sink *sink, uint64_t position);

/* Returns the record at `*position` and moves past it, or returns NULL at the end. */
struct record *backlog_next(const struct sink *sink, uint64_t *position);

/* The remaining functions may wait. backlog_flush_in_background() is a fiber that takes the
 * sink. */
int backlog_open(struct sink *sink);
int backlog_resend(struct sink *sink);
int backlog_flush(struct sink *sink);
void backlog_flush_in_background(void *argument);

/* audit.c. VIOLA_UNDECIDED if sending the backlog again might overwrite another writer's data. */
int backlog_audit(struct sink *sink);
