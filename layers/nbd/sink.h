/*
 * sink.h: an export of another NBD server.
 *
 * Invariants:
 *  - A write is acknowledged only once it is durable there, or in the backlog here.
 *  - The connections come and go together. No request uses new ones before the backlog has been
 *    sent again, unless the server says that it has lost nothing.
 *  - Nor does one while a write on the old connections can still land.
 */
#pragma once

#include <libnbd.h>
#include <stdatomic.h>
#include <viola/layer.h>
#include <viola/nbd.h>

#define MOST_LINKS 8
#define MOST_CALLS 256
#define LONGEST_COPY (256 * VIOLA_KIB)
#define LINK_LOST (-ENOTCONN) /* nothing is known of the request */

/* What a handshake tells. The last two are zero unless the server is a Viola. */
struct far_disk {
    uint64_t size;
    uint64_t names[2];
    uint64_t history;
};

/* Hashes. */
struct export_name {
    uint64_t server, export;
};

struct abilities {
    uint32_t alignment, max_transfer;
    bool flush, fua, trim, zero, fast_zero, cache, extents;
    bool is_read_only, is_rotational;
};

/* The input and the result of connecting. */
struct handshake {
    const char *uri;
    size_t wanted_links;
    uint64_t patience;
    uint64_t client, session;
    uint64_t writer; /* zero if the node only reads */
    struct viola_tenure tenure;
    const atomic_bool *is_cancelled;

    struct nbd_handle *handles[MOST_LINKS];
    size_t count;
    struct far_disk disk;
    struct export_name name;
    struct abilities can;
    uint64_t newest_cluster, newest_epoch;
    int result; /* -ESTALE if the server has fenced this epoch */
    char reason[512], server_says[VIOLA_NBD_REFUSAL_BYTES];
};

struct link {
    struct sink *sink;
    struct nbd_handle *handle; /* NULL once it has ended */
    size_t in_flight, changes_in_flight;
    uint64_t heard_at;
    bool awaits_room;
    struct viola_event stirred;
};

/* A request that libnbd has. It can outlive its caller. */
struct call {
    struct link *link;     /* NULL while it is free */
    struct caller *caller; /* NULL once that has given up */
    bool is_change;
    void *copy; /* of the payload, or NULL */
    uint64_t copy_bytes;
    struct call *next_free;
};

/* In the backlog. A write's data follows it. */
struct record {
    uint32_t op, flags;
    uint64_t offset, length;
    uint64_t size;
};

/* The op of a record that is not sent. Its range, if any, has a change whose outcome is unknown. */
#define RECORD_NOTE VIOLA_FLUSH

/* The first page of the lasting memory. The ring of records follows it. */
struct backlog_header {
    uint64_t version;
    uint64_t head, tail;  /* bytes that have been added, and flushed */
    struct far_disk disk; /* that acknowledged them */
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
    struct abilities can;
    struct sink *next_open;

    /* Payloads are copied for a server that cannot be told to drop a write; see link.c. */
    bool copies_payloads;
    struct call calls[MOST_CALLS], *free_calls;
    uint64_t copied_bytes;
    struct viola_event call_freed;

    struct link links[MOST_LINKS];
    size_t unsettled_links; /* that have ended, or are ending, with changes unanswered */
    bool is_open, is_hanging_up, is_fenced;
    atomic_bool is_closing;
    char trouble[160]; /* why the connections are ending */
    uint64_t down_since;
    struct viola_group pumps, tenders;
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
void links_hang_up(struct sink *sink, const char *trouble);
void links_await_end(struct sink *sink);

/* One attempt, on the connections of now. May wait. */
int link_call(struct sink *sink, const struct viola_request *request);

/* Repeats link_call() through reconnections, for up to `timeout`. Sets `session` to the session
 * that took the request. May wait. */
int link_call_retrying(struct sink *sink, const struct viola_request *request, uint64_t *session);

/* contact.c. These may wait. The first connects, and leaves a reason in the node if it fails. */
int contact_open(struct sink *sink);
void contact_close(struct sink *sink);

/* strays.c. The third may wait. */
void strays_enlist(struct sink *sink);
void strays_delist(struct sink *sink);
void strays_end_by_other_path(struct sink *sink);
void strays_report(const struct sink *sink);

/* backlog.c */
bool backlog_add(struct sink *sink, const struct viola_request *request);
void backlog_give_up(struct sink *sink);
bool backlog_is_empty(const struct sink *sink);

/* Notes a change that is about to be sent, for the audit after a crash. False if there is no room.
 * The second withdraws the note. */
bool backlog_announce(struct sink *sink, const struct viola_request *request, uint64_t *position);
void backlog_withdraw(struct sink *sink, uint64_t position);

/* The record at `*position`, which moves on, or NULL at the end. */
struct record *backlog_next(const struct sink *sink, uint64_t *position);

/* The rest may wait. */
int backlog_open(struct sink *sink);
int backlog_resend(struct sink *sink);
int backlog_flush(struct sink *sink);
void backlog_tend(void *argument); /* a struct sink */

/* audit.c. VIOLA_UNDECIDED if sending the backlog again might overwrite another writer's data. */
int backlog_audit(struct sink *sink);
