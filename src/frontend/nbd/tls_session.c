/* tls_session.c: the TLS handshake, and who it shows the client to be. */
#include <openssl/x509v3.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>

#include "frontend/nbd/tls.h"

/* The client has only claimed the identity so far. */
static unsigned find_key(SSL *ssl, const char *identity, unsigned char *key, unsigned size)
{
    struct tls *tls = SSL_get_app_data(ssl);

    tls->psk = identity ? psk_find(&tls->credentials->keys, identity) : NULL;
    if (!tls->psk || tls->psk->length > size)
        return 0;
    memcpy(key, tls->psk->key, tls->psk->length);
    return (unsigned)tls->psk->length;
}

struct tls *tls_create(struct credentials *credentials, int fd)
{
    struct tls *tls = must_calloc(1, sizeof(*tls));

    tls->fd = fd;
    tls->credentials = credentials_hold(credentials);
    tls->ssl = SSL_new(credentials->context);
    if (!tls->ssl || !tls_stream_open(tls)) {
        tls_destroy(tls);
        return NULL;
    }
    SSL_set_app_data(tls->ssl, tls);
    if (credentials->keys.count)
        SSL_set_psk_server_callback(tls->ssl, find_key);
    SSL_set_accept_state(tls->ssl);
    return tls;
}

void tls_destroy(struct tls *tls)
{
    tls_drop_records(tls);
    SSL_free(tls->ssl);
    credentials_put(tls->credentials);
    free(tls);
}

/* Gives an empty name if the common name is missing, too long, or contains a NUL. */
static void copy_common_name(const X509 *certificate, char name[PSK_LONGEST_IDENTITY + 1])
{
    const X509_NAME *subject = X509_get_subject_name(certificate);
    const X509_NAME_ENTRY *entry =
        X509_NAME_get_entry(subject, X509_NAME_get_index_by_NID(subject, NID_commonName, -1));
    unsigned char *text = NULL;
    int length = entry ? ASN1_STRING_to_UTF8(&text, X509_NAME_ENTRY_get_data(entry)) : -1;

    *name = '\0';
    if (length > 0 && length <= PSK_LONGEST_IDENTITY && !memchr(text, 0, (size_t)length))
        snprintf(name, PSK_LONGEST_IDENTITY + 1, "%.*s", length, text);
    OPENSSL_free(text);
}

bool tls_has_certificate_for(const void *tls, const char *name)
{
    const unsigned exactly = X509_CHECK_FLAG_NO_WILDCARDS | X509_CHECK_FLAG_NEVER_CHECK_SUBJECT;
    X509 *certificate = SSL_get0_peer_certificate(((const struct tls *)tls)->ssl);
    char common_name[PSK_LONGEST_IDENTITY + 1];

    if (!certificate)
        return false;
    copy_common_name(certificate, common_name);
    /* To OpenSSL, a leading dot would stand for a whole domain. */
    return strcmp(common_name, name) == 0 ||
           (*name != '.' && X509_check_host(certificate, name, 0, exactly, NULL) == 1);
}

static void identify(struct tls *tls)
{
    const X509 *certificate = SSL_get0_peer_certificate(tls->ssl);
    char common_name[PSK_LONGEST_IDENTITY + 1];

    /* TLS 1.3 reports the use of a pre-shared key as a resumed session. Nothing else is resumed. */
    if (!SSL_session_reused(tls->ssl) && !SSL_get_psk_identity(tls->ssl))
        tls->psk = NULL;
    if (tls->psk) {
        snprintf(tls->name, sizeof(tls->name), "psk:%s", tls->psk->identity);
    } else if (certificate) {
        copy_common_name(certificate, common_name);
        snprintf(tls->name, sizeof(tls->name), "cert:%s", common_name);
    }
}

static int refuse_certificate(long verdict, struct error *error)
{
    return FAIL(error, EACCES, "its certificate is refused: %s",
                X509_verify_cert_error_string(verdict));
}

static int explain_failure(const struct tls *tls, struct error *error)
{
    const char *reason = openssl_reason();
    long verdict = SSL_get_verify_result(tls->ssl);

    if (verdict != X509_V_OK)
        return refuse_certificate(verdict, error);
    if (tls->credentials->keys.count && !tls->psk && !SSL_get_certificate(tls->ssl))
        return FAIL(error, EACCES, "it named no known PSK identity (%s)", reason);
    return FAIL(error, EPROTO, "its TLS handshake failed: %s", reason);
}

int tls_shake_hands(struct tls *tls, struct error *error)
{
    tls_begin_turn(tls);

    int cause = SSL_get_error(tls->ssl, SSL_do_handshake(tls->ssl));
    bool is_sent = tls_flush(tls);
    if (cause != SSL_ERROR_NONE && cause != SSL_ERROR_WANT_READ && cause != SSL_ERROR_WANT_WRITE)
        return explain_failure(tls, error);
    if (!is_sent || tls->has_ended)
        return FAIL(error, EPIPE, "it hung up during the TLS handshake");
    if (cause == SSL_ERROR_WANT_WRITE || tls_is_send_blocked(tls))
        return POLLOUT;
    if (cause == SSL_ERROR_WANT_READ)
        return POLLIN;
    identify(tls);
    return 0;
}

/* Dates are not checked again, so that an unrelated apply does not end a running session. */
static int verify_again(const struct tls *tls, const struct credentials *credentials,
                        struct error *error)
{
    X509_STORE_CTX *check = X509_STORE_CTX_new();
    long verdict = X509_V_ERR_UNSPECIFIED;

    if (check && X509_STORE_CTX_init(check, SSL_CTX_get_cert_store(credentials->context),
                                     SSL_get0_peer_certificate(tls->ssl),
                                     SSL_get_peer_cert_chain(tls->ssl))) {
        X509_STORE_CTX_set_default(check, "ssl_client");
        X509_STORE_CTX_set_flags(check, X509_V_FLAG_NO_CHECK_TIME);
        verdict = X509_verify_cert(check) == 1 ? X509_V_OK : X509_STORE_CTX_get_error(check);
    }
    X509_STORE_CTX_free(check);
    return verdict == X509_V_OK ? 0 : refuse_certificate(verdict, error);
}

static bool are_same_key(const struct psk *a, const struct psk *b)
{
    return a->length == b->length && CRYPTO_memcmp(a->key, b->key, a->length) == 0;
}

int tls_renew(struct tls *tls, struct credentials *credentials, struct error *error)
{
    if (!credentials)
        return FAIL(error, EACCES, "TLS has been turned off");

    const struct psk *psk = tls->psk ? psk_find(&credentials->keys, tls->psk->identity) : NULL;
    bool has_certificate = SSL_get0_peer_certificate(tls->ssl);
    bool takes_anyone =
        SSL_CTX_get0_certificate(credentials->context) && !credentials->requires_certificate;

    if (tls->psk && !(psk && are_same_key(psk, tls->psk)))
        return FAIL(error, EACCES, "its key has been removed or replaced");
    if (has_certificate && verify_again(tls, credentials, error) < 0)
        return -EACCES;
    if (!psk && !has_certificate && !takes_anyone)
        return FAIL(error, EACCES, "it has shown neither a certificate nor a key");
    tls->psk = psk;
    credentials_put(tls->credentials);
    tls->credentials = credentials_hold(credentials);
    return 0;
}
