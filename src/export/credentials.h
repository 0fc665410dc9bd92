/* credentials.h: the server's TLS certificate, and the authority and keys that identify clients. */
#pragma once

#include <openssl/ssl.h>

#include "config/config.h"
#include "export/psk.h"

/* Never changed once loaded. A session keeps its credentials until it is checked against newer
 * ones. */
struct credentials {
    unsigned references;
    SSL_CTX *context;
    struct psk_table keys;
    bool requires_certificate; /* of a client that has no key */
};

/* Blocks. `*result` is NULL if TLS is off, or after a failure. The error names FILE:LINE. */
int credentials_load(const struct config *config, struct credentials **result, struct error *error);

/* Fails if clients would find the server's certificate expired, or not valid yet. */
int credentials_check_dates(const struct credentials *credentials, const struct config *config,
                            struct error *error);

/* These count references, and are not thread-safe. `credentials` may be NULL. */
struct credentials *credentials_hold(struct credentials *credentials);
void credentials_put(struct credentials *credentials);

/* The first cause in this thread's queue of OpenSSL errors, which it empties. */
const char *openssl_reason(void);
