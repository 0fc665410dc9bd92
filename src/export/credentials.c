/* credentials.c: loads `tls-dir` and `tls-psk` into an OpenSSL context. */
#include "export/credentials.h"

#include <openssl/err.h>
#include <string.h>

#include "base/fs.h"
#include "base/key_file.h"
#include "base/locked_memory.h"

/* Fastest first. All have forward secrecy. */
#define TLS13_CIPHERS "TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256:TLS_AES_256_GCM_SHA384"
#define TLS12_CIPHERS                                                                              \
    "kDHEPSK+AES128+AESGCM:kECDHEPSK+CHACHA20:kDHEPSK+AESGCM:"                                     \
    "ECDHE+AES128+AESGCM:ECDHE+AESGCM:ECDHE+CHACHA20"

#define LONGEST_CLIENT_CHAIN (16 * KIB)

const char *openssl_reason(void)
{
    unsigned long code = ERR_get_error();
    const char *reason =
        ERR_SYSTEM_ERROR(code) ? strerror(ERR_GET_REASON(code)) : ERR_reason_error_string(code);

    ERR_clear_error();
    return reason ? reason : "no reason is given";
}

/* OpenSSL would otherwise ask at the terminal. */
static int give_no_passphrase(char *passphrase, int size, int is_writing, void *context)
{
    return -1;
}

static SSL_CTX *create_context(void)
{
    SSL_CTX *context = SSL_CTX_new(TLS_server_method());

    if (!context)
        return NULL;
    SSL_CTX_set_min_proto_version(context, TLS1_2_VERSION);
    SSL_CTX_set_ciphersuites(context, TLS13_CIPHERS);
    SSL_CTX_set_cipher_list(context, TLS12_CIPHERS);
    SSL_CTX_set_dh_auto(context, true);
    SSL_CTX_set_max_cert_list(context, LONGEST_CLIENT_CHAIN);
    SSL_CTX_set_default_passwd_cb(context, give_no_passphrase);
    /* No session is resumed or renegotiated, so each client proves who it is, and does so once. */
    SSL_CTX_set_options(context, SSL_OP_CIPHER_SERVER_PREFERENCE | SSL_OP_NO_RENEGOTIATION |
                                     SSL_OP_NO_TICKET | SSL_OP_NO_COMPRESSION);
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
    SSL_CTX_set_num_tickets(context, 0);
    SSL_CTX_set_session_id_context(context, (const uint8_t *)"viola", 5);
    return context;
}

static bool use_certificate(SSL_CTX *context, const char *path)
{
    return SSL_CTX_use_certificate_chain_file(context, path) == 1;
}

static bool use_key(SSL_CTX *context, const char *path)
{
    return SSL_CTX_use_PrivateKey_file(context, path, SSL_FILETYPE_PEM) == 1 &&
           SSL_CTX_check_private_key(context) == 1;
}

static bool use_authority(SSL_CTX *context, const char *path)
{
    /* The server names no authority, so a client offers whatever certificate it has. One from a
     * foreign authority then gets a clear error. */
    SSL_CTX_set_verify(context, SSL_VERIFY_PEER, NULL);
    return SSL_CTX_load_verify_file(context, path) == 1;
}

static bool use_revocations(SSL_CTX *context, const char *path)
{
    X509_STORE *store = SSL_CTX_get_cert_store(context);
    X509_LOOKUP *lookup = X509_STORE_add_lookup(store, X509_LOOKUP_file());

    X509_STORE_set_flags(store, X509_V_FLAG_CRL_CHECK);
    return lookup && X509_load_crl_file(lookup, path, X509_FILETYPE_PEM) > 0;
}

static bool needs_authority(const struct config *config)
{
    bool is_needed = config->settings.tls_verify_peer;

    for (size_t i = 0; i < config->export_count; i++)
        is_needed |= rules_have_kind(&config->exports[i].rules, RULE_CERTIFICATE);
    return is_needed;
}

static int load_directory(SSL_CTX *context, const struct config *config, struct error *error)
{
    const struct {
        const char *name, *content;
        bool (*use)(SSL_CTX *context, const char *path);
        bool is_required;
    } files[] = {
        {"server-cert.pem", "a certificate", use_certificate, true},
        {"server-key.pem", "the certificate's key, without a passphrase", use_key, true},
        {"ca-cert.pem", "a certificate", use_authority, needs_authority(config)},
        {"ca-crl.pem", "a revocation list", use_revocations, false},
    };
    int err = 0;

    for (size_t i = 0; !err && i < COUNT_OF(files); i++) {
        AUTO_FREE char *path = path_from(config->settings.tls_dir, files[i].name);
        bool is_readable = access(path, R_OK) == 0;

        if (!is_readable && (files[i].is_required || errno != ENOENT))
            err = fail_errno(error, "cannot read %s", path);
        else if ((files[i].use == use_key ? key_file_check_tls : key_file_check)(path, error) < 0)
            err = -EINVAL;
        else if (is_readable && !files[i].use(context, path))
            err =
                FAIL(error, EINVAL, "%s is not %s (%s)", path, files[i].content, openssl_reason());
    }
    if (config->settings.tls_verify_peer)
        SSL_CTX_set_verify(context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, NULL);
    return err;
}

static int blame_key(const struct config *config, const char *key, struct error *error)
{
    const struct entry *entry = section_find(document_daemon_section(&config->document), key);

    return FAIL_AT(error, entry->origin, "%s: %s", key, error->text);
}

int credentials_load(const struct config *config, struct credentials **result, struct error *error)
{
    const struct settings *settings = &config->settings;
    int err = 0;

    *result = NULL;
    if (!tls_is_offered(settings->tls))
        return 0;

    struct credentials *credentials = credentials_hold(must_calloc(1, sizeof(*credentials)));
    forbid_core_dumps();
    ERR_clear_error();
    credentials->context = create_context();
    credentials->requires_certificate = settings->tls_verify_peer;
    if (!credentials->context)
        err = FAIL(error, EIO, "cannot set up TLS: %s", openssl_reason());
    else if (settings->tls_dir && load_directory(credentials->context, config, error) < 0)
        err = blame_key(config, "tls-dir", error);
    else if (settings->tls_psk &&
             (key_file_check_tls(settings->tls_psk, error) < 0 ||
              psk_table_load(&credentials->keys, settings->tls_psk, error) < 0))
        err = blame_key(config, "tls-psk", error);
    if (err)
        credentials_put(credentials);
    else
        *result = credentials;
    return err;
}

int credentials_check_dates(const struct credentials *credentials, const struct config *config,
                            struct error *error)
{
    const X509 *certificate = credentials ? SSL_CTX_get0_certificate(credentials->context) : NULL;
    int order = certificate ? X509_cmp_timeframe(NULL, X509_get0_notBefore(certificate),
                                                 X509_get0_notAfter(certificate))
                            : 0;

    if (!order)
        return 0;
    error_format(error, "%s/server-cert.pem %s", config->settings.tls_dir,
                 order > 0 ? "has expired" : "is not valid yet");
    return blame_key(config, "tls-dir", error);
}

struct credentials *credentials_hold(struct credentials *credentials)
{
    if (credentials)
        credentials->references++;
    return credentials;
}

void credentials_put(struct credentials *credentials)
{
    if (!credentials || --credentials->references)
        return;
    SSL_CTX_free(credentials->context);
    psk_table_free(&credentials->keys);
    free(credentials);
}
