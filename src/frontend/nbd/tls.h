/* tls.h: one client's TLS session. No call here waits for the socket. */
#pragma once

#include <sys/uio.h>

#include "export/credentials.h"

#define TLS_RECORD_BYTES (16 * KIB)
/* Room for one record's plain text, even if the client has asked for the smallest records. */
#define TLS_SEALED_BYTES (TLS_RECORD_BYTES + 2 * KIB)

struct tls {
    SSL *ssl;
    int fd;
    struct credentials *credentials;
    bool is_established;
    const struct psk *psk;               /* the key that the client has proved to know, or NULL */
    char name[PSK_LONGEST_IDENTITY + 8]; /* "psk:NAME", "cert:NAME", or empty */

    unsigned receives_left;   /* in this turn */
    bool needs_input;         /* OpenSSL has no whole record */
    bool has_ended;           /* nothing more will arrive */
    const char *stream_error; /* set if the stream has ended because it was invalid */

    /* Encrypted records on their way to the socket. `unreported` counts the plain bytes in them
     * that tls_send() has not yet reported as sent. */
    uint8_t *sealed;
    size_t sealed_size, sealed_start, sealed_end, unreported;
    uint64_t records_sealed;
    uint8_t small_sealed[TLS_SEALED_BYTES];
};

/* tls_session.c */

/* NULL if OpenSSL has no memory. */
struct tls *tls_create(struct credentials *credentials, int fd);
void tls_destroy(struct tls *tls);

/* Continues the handshake as far as the socket allows. That can take milliseconds, and may run on
 * any thread. Returns the poll events to wait for, zero when done, or a negative errno. */
int tls_shake_hands(struct tls *tls, struct error *error);

/* Moves an established session to newer credentials, unless they would not let its client in. */
int tls_renew(struct tls *tls, struct credentials *credentials, struct error *error);

/* Whether the client's verified certificate has this common name or DNS name. */
bool tls_has_certificate_for(const void *tls, const char *name);

/* tls_stream.c */

/* Puts the session on its socket. */
bool tls_stream_open(struct tls *tls);

/* Drops the records that are not sent, and gives their buffer back. */
void tls_drop_records(struct tls *tls);

/* Starts a turn, in which OpenSSL may take a bounded amount from the socket. */
void tls_begin_turn(struct tls *tls);

/* Returns the count of bytes, zero if there are none now, or -1 at the end. */
ssize_t tls_receive(struct tls *tls, void *data, size_t size);

/* Whether tls_receive() has data, or the end, that polling the socket would not show. */
bool tls_has_pending(const struct tls *tls);

/* Returns the count of bytes sent, or -1 if the client takes no more. The next call must offer the
 * bytes that follow. The last byte of a batch counts only once the socket has all its records. */
ssize_t tls_send(struct tls *tls, const struct iovec *vectors, size_t count);

/* Sends the encrypted records. Returns false if the client takes no more. */
bool tls_flush(struct tls *tls);

static inline bool tls_is_send_blocked(const struct tls *tls)
{
    return tls->sealed_end;
}

/* Tells the client that the stream ends here, if the socket has room. */
void tls_say_goodbye(struct tls *tls);
