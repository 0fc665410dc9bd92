/* credentials.h: the server's certificate, and the authority and keys that vouch for clients. */
#pragma once

#include <openssl/ssl.h>

#include "config/config.h"
#include "export/psk.h"

/* Never changed once loaded. A session keeps those that it began with until it is checked again. */
struct credentials {
    unsigned references;
    SSL_CTX *context;
    struct psk_table keys;
    bool requires_certificate; /* of a client that has no key */
};

/* Blocks. The result is NULL if TLS is off, and after a failure, which names FILE:LINE. */
int credentials_load(const struct config *config, struct credentials **result, struct error *error);

/* Fails if clients would find the server's certificate expired, or not valid yet. */
int credentials_check_dates(const struct credentials *credentials, const struct config *config,
                            struct error *error);

/* For one thread at a time. Both take NULL. */
struct credentials *credentials_hold(struct credentials *credentials);
void credentials_put(struct credentials *credentials);

/* The first cause in this thread's queue of OpenSSL errors, which it empties. */
const char *openssl_reason(void);
