/*
 * connection.h: the NBD state of one session.
 *
 * A reader fiber does the handshake, then parses requests from the inbox and starts a fiber for
 * each. Finished commands queue in the outbox, from which a sender fiber sends many at once.
 */
#pragma once

#include <sys/uio.h>

#include "frontend/nbd/nbd.h"
#include "frontend/nbd/protocol.h"

/* Holds any option that names an export and a context at their longest. */
#define SMALL_INBOX_BYTES (12 * KIB)

/* The steps of the handshake, which ends when the session opens an export. A restart hands these
 * numbers to the next release. */
enum phase {
    PHASE_GREETING,
    PHASE_CLIENT_FLAGS,
    PHASE_OPTIONS,
};

#define MOST_CONTEXTS 16

/* The metadata contexts that a client has selected. A context's id is its index plus one. */
struct contexts {
    const char *export;
    const char *marks[MOST_CONTEXTS]; /* interned; NULL is base:allocation */
    size_t count;
};

/* One request, from its header until its reply has been sent. */
struct command {
    struct link link;
    struct connection *connection;
    uint64_t cookie;
    uint16_t type, flags;
    struct viola_request request;
    void *buffer;
    size_t cost; /* of the buffer */

    uint8_t header[28];
    uint8_t header_length;
    bool is_rationed;  /* a write that must not keep its buffer while it waits for its payload */
    bool owns_payload; /* the payload came from malloc() */
    void *payload;
    size_t payload_length;
};

struct connection {
    struct session session;
    struct tls *tls;      /* from the moment that STARTTLS is accepted */
    struct fiber *sender; /* NULL once its work is done */
    bool cannot_send;     /* the client takes no more replies, but its requests still run */

    /* What has been negotiated. */
    enum phase phase;
    uint64_t handshake_deadline;
    bool is_unfixed; /* the client did not ask for fixed newstyle */
    bool has_listed; /* the client has listed the exports */
    bool omits_zeroes, is_structured;
    struct contexts contexts;

    uint8_t *inbox;
    size_t inbox_size, inbox_start, inbox_end;
    bool has_ended;    /* the client will send no more */
    bool is_in_pieces; /* a request is partly done, so the session cannot pause */
    /* The write whose payload is arriving. Its header has left the inbox. */
    struct command *unfinished;
    size_t unfinished_bytes;
    /* What the previous process had received. It comes before the socket's bytes. */
    char *backlog;
    size_t backlog_start, backlog_end;

    struct wait_queue progress;

    char *answer;         /* to an option, while it is being sent */
    size_t answer_length; /* zero if the answer is too short to count against the limit */

    struct list outbox;
    size_t sent_of_first;
    bool has_wide_socket;
    struct wait_queue outbox_filled;

    uint8_t small_inbox[SMALL_INBOX_BYTES];
};

/* connection.c */
#define connection_of(pointer) CONTAINER_OF(pointer, struct connection, session)

/* Calls session_close(), and returns false. */
bool connection_close(struct connection *connection, const char *reason);

/* Gives the client a full period for the next step of its handshake. */
void connection_renew_deadline(struct connection *connection);

/* Calls session_pause(), unless a request is partly done. */
void connection_pause(struct connection *connection);

/* Waits for the socket, and returns its events, or zero if woken for another reason. A client that
 * holds scarce memory and has been idle since `idle_since` is dropped after 30 s. Pass FOREVER if
 * the client holds none. */
int connection_wait(struct connection *connection, int events, uint64_t idle_since);

/* Waits for room to send, and marks the session as blocked meanwhile. */
int connection_wait_to_send(struct connection *connection, uint64_t idle_since);

/* inbox.c. A result of false or NULL means that the connection is over. */

/* Waits until `length` bytes are in the inbox, reading at most `read_ahead` more. */
const uint8_t *inbox_peek(struct connection *connection, size_t length, size_t read_ahead);
void inbox_consume(struct connection *connection, size_t length);
bool inbox_read(struct connection *connection, void *data, size_t length);
/* Reads a write's whole payload. Unlike inbox_read(), it lets the session pause meanwhile. */
bool inbox_read_payload(struct command *command);
/* Reads without waiting. The inbox must hold a page, or `*length` bytes. If less than `*length` has
 * arrived, takes only whole pages and sets `*length`. */
bool inbox_read_arrived(struct connection *connection, void *data, uint64_t *length);
bool inbox_discard(struct connection *connection, size_t length);
size_t inbox_length(const struct connection *connection);
/* Whether more than `length` bytes have been received. */
bool inbox_holds_more_than(const struct connection *connection, size_t length);
void inbox_release(struct connection *connection);

/* outbox.c */
void outbox_run(void *argument);
void outbox_add(struct command *command);

/* Lists what is still to be sent. */
size_t outbox_gather(const struct connection *connection, struct iovec *vectors, size_t capacity);

/* How much data the socket would take now. The estimate errs on the low side. */
size_t outbox_room(const struct connection *connection);

/* Sends during the handshake, when there is no sender fiber yet. */
bool send_now(struct connection *connection, const void *data, size_t length);

/* command.c */
void commands_create(const struct server *server);
void commands_make_resident(void);

/* Waits until the client has credit for a command with a buffer of `size`. A read or write may get
 * a smaller buffer, and then runs in pieces. Returns NULL if the connection is over. */
struct command *command_admit(struct connection *connection, uint16_t type, size_t size);
struct command *command_create(struct connection *connection, void *buffer, size_t cost);
void command_put_buffer(struct command *command);
void command_release(struct command *command);

/* transfer.c: the front end's save() and adopt(). */
void connection_save(const struct session *session, json_t *saved, struct handover *handover);
void connection_adopt(struct session *session, const json_t *saved, struct handover *handover);

/* starttls.c: the TLS handshake. False if the connection is over. */
bool starttls_run(struct connection *connection);

/* status.c: runs a block status request, and leaves the reply's chunks in its buffer. */
#define STATUS_BYTES (16 * KIB)
int status_run(struct command *command);

/* reply.c: each fills in the command's header and payload. */
void reply_with_result(struct command *command, int err);
uint8_t *put_chunk_at(uint8_t *at, uint64_t cookie, enum nbd_chunk type, uint64_t length,
                      bool is_last);
void reply_with_data(struct command *command, uint64_t whole_length, bool is_last);

/* handshake.c and transmission.c */
bool handshake_run(struct connection *connection);

/* Tells whether the client ended the connection with NBD_DISCONNECT. */
bool transmission_run(struct connection *connection);
