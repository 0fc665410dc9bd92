/*
 * tls_stream.c: TLS records to and from the socket, many in each system call.
 *
 * OpenSSL writes into `sealed`, never to the socket, and gets a record only when there is room. So
 * SSL_write() is never left half done, and the reader and the sender can share one session.
 */
#include <openssl/err.h>
#include <string.h>

#include "frontend/nbd/tls.h"
#include "runtime/buffer.h"
#include "runtime/credit.h"

enum {
    READ_AHEAD_BYTES = 2 * TLS_SEALED_BYTES,
    RECEIVES_PER_TURN = 8,
    LARGE_SEALED_BYTES = 128 * KIB,
    RECORDS_PER_KEY = 1 << 24,
};

/* The end of the stream is kept from OpenSSL, which would refuse to send the last replies. */
static int receive_records(BIO *bio, char *data, int size)
{
    struct tls *tls = BIO_get_data(bio);
    ssize_t count = -1;

    if (tls->receives_left) {
        count = recv(tls->fd, data, (size_t)size, MSG_DONTWAIT);
        tls->has_ended |= count == 0 || (count < 0 && errno != EAGAIN && errno != EINTR);
        tls->receives_left = count == size ? tls->receives_left - 1 : 0;
    }
    BIO_clear_retry_flags(bio);
    if (count > 0)
        return (int)count;
    BIO_set_retry_read(bio);
    return -1;
}

static int collect_records(BIO *bio, const char *data, int length)
{
    struct tls *tls = BIO_get_data(bio);
    size_t taken = min_u64((size_t)length, tls->sealed_size - tls->sealed_end);

    memcpy(tls->sealed + tls->sealed_end, data, taken);
    tls->sealed_end += taken;
    BIO_clear_retry_flags(bio);
    if (taken)
        return (int)taken;
    BIO_set_retry_write(bio);
    return -1;
}

static long control(BIO *bio, int command, long number, void *pointer)
{
    return command == BIO_CTRL_FLUSH;
}

static const BIO_METHOD *stream_method(void)
{
    static BIO_METHOD *method;

    if (!method && (method = BIO_meth_new(BIO_TYPE_SOURCE_SINK, "viola"))) {
        BIO_meth_set_read(method, receive_records);
        BIO_meth_set_write(method, collect_records);
        BIO_meth_set_ctrl(method, control);
    }
    return method;
}

void tls_drop_records(struct tls *tls)
{
    if (tls->sealed && tls->sealed != tls->small_sealed)
        viola_buffer_put(tls->sealed);
    tls->sealed = tls->small_sealed;
    tls->sealed_size = sizeof(tls->small_sealed);
    tls->sealed_start = tls->sealed_end = 0;
}

bool tls_stream_open(struct tls *tls)
{
    BIO *bio = stream_method() ? BIO_new(stream_method()) : NULL;

    if (!bio)
        return false;
    tls_drop_records(tls);
    BIO_set_data(bio, tls);
    BIO_set_init(bio, true);
    SSL_set_bio(tls->ssl, bio, bio);
    SSL_set_read_ahead(tls->ssl, true);
    SSL_set_default_read_buffer_len(tls->ssl, READ_AHEAD_BYTES);
    return true;
}

void tls_begin_turn(struct tls *tls)
{
    tls->receives_left = RECEIVES_PER_TURN;
    ERR_clear_error();
}

static void record_shortfall(struct tls *tls)
{
    int cause = SSL_get_error(tls->ssl, 0);

    tls->needs_input = true;
    tls->has_ended |= cause != SSL_ERROR_WANT_READ;
    if (cause == SSL_ERROR_SSL)
        tls->stream_error = openssl_reason();
}

ssize_t tls_receive(struct tls *tls, void *data, size_t size)
{
    size_t done = 0, count;

    tls_begin_turn(tls);
    tls->needs_input = tls->has_ended;
    while (done < size && !tls->needs_input) {
        if (SSL_read_ex(tls->ssl, (char *)data + done, size - done, &count))
            done += count;
        else
            record_shortfall(tls);
    }
    return !done && tls->has_ended ? -1 : (ssize_t)done;
}

bool tls_has_pending(const struct tls *tls)
{
    return tls->is_established &&
           (tls->has_ended || (!tls->needs_input && SSL_has_pending(tls->ssl)));
}

bool tls_flush(struct tls *tls)
{
    if (!tls->sealed_end)
        return true;

    ssize_t sent = send(tls->fd, tls->sealed + tls->sealed_start,
                        tls->sealed_end - tls->sealed_start, MSG_DONTWAIT | MSG_NOSIGNAL);
    if (sent < 0)
        return errno == EAGAIN || errno == EINTR;
    tls->sealed_start += (size_t)sent;
    if (tls->sealed_start == tls->sealed_end)
        tls_drop_records(tls);
    return true;
}

/* What is left of a list of vectors. */
struct cursor {
    const struct iovec *vector, *end;
    size_t offset;
};

static struct iovec take_piece(struct cursor *cursor, size_t most)
{
    struct iovec piece = {(char *)cursor->vector->iov_base + cursor->offset,
                          min_u64(most, cursor->vector->iov_len - cursor->offset)};

    cursor->offset += piece.iov_len;
    if (cursor->offset == cursor->vector->iov_len) {
        cursor->vector++;
        cursor->offset = 0;
    }
    return piece;
}

/* Small pieces are joined into a full record, which lasts until the next call. */
static struct iovec take_record(struct cursor *cursor)
{
    static char joined[TLS_RECORD_BYTES];
    size_t length = 0;

    while (cursor->vector < cursor->end && length < sizeof(joined)) {
        struct iovec piece = take_piece(cursor, sizeof(joined) - length);

        if (piece.iov_len == sizeof(joined))
            return piece;
        memcpy(joined + length, piece.iov_base, piece.iov_len);
        length += piece.iov_len;
    }
    return (struct iovec){joined, length};
}

static void widen_sealed(struct tls *tls)
{
    uint8_t *larger = memory_is_scarce() ? NULL : buffer_try(LARGE_SEALED_BYTES);

    if (larger) {
        tls->sealed = larger;
        tls->sealed_size = LARGE_SEALED_BYTES;
    }
}

/* A busy disk soon sends more than one AES-GCM key can safely encrypt. OpenSSL does not count. */
static void count_record(struct tls *tls)
{
    if (++tls->records_sealed % RECORDS_PER_KEY == 0 && SSL_version(tls->ssl) >= TLS1_3_VERSION)
        SSL_key_update(tls->ssl, SSL_KEY_UPDATE_NOT_REQUESTED);
}

static bool seal(struct tls *tls, struct cursor cursor)
{
    while (cursor.vector < cursor.end && tls->sealed_size - tls->sealed_end >= TLS_SEALED_BYTES) {
        struct iovec record = take_record(&cursor);
        size_t written;

        if (!tls->sealed_end && cursor.vector < cursor.end)
            widen_sealed(tls);
        if (!SSL_write_ex(tls->ssl, record.iov_base, record.iov_len, &written)) {
            ERR_clear_error();
            return false;
        }
        tls->unreported += written;
        count_record(tls);
    }
    return true;
}

ssize_t tls_send(struct tls *tls, const struct iovec *vectors, size_t count)
{
    if (!tls->unreported && !seal(tls, (struct cursor){vectors, vectors + count}))
        return -1;

    size_t start = tls->sealed_start, sent = tls->unreported;
    if (!tls_flush(tls))
        return -1;
    if (tls_is_send_blocked(tls))
        sent = min_u64(tls->sealed_start - start, subtract_or_zero(tls->unreported, 1));
    tls->unreported -= sent;
    return (ssize_t)sent;
}

void tls_say_goodbye(struct tls *tls)
{
    if (!tls->is_established)
        return;
    if (!tls->stream_error && !(SSL_get_shutdown(tls->ssl) & SSL_SENT_SHUTDOWN))
        SSL_shutdown(tls->ssl);
    ERR_clear_error();
    tls_flush(tls);
}
