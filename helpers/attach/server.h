/* server.h: a connection to the export that a URI names. */
#pragma once

#include <libnbd.h>

#include "base/error.h"

/* What viola/nbd.h lets a client ask. Empty unless the server is a Viola. */
struct facts {
    char history[64];
    uint64_t disk[2];
    uint64_t cluster, epoch;
};

struct remote {
    struct nbd_handle *handle; /* past its handshake, with simple replies */
    uint64_t size, block_size;
    uint16_t flags;
    bool uses_tls;
    struct facts facts;
};

/* `seconds` is the timeout of each handshake. */
int remote_connect(struct remote *remote, const char *uri, int seconds, struct error *error);
int remote_ask(struct facts *facts, const char *uri, int seconds, struct error *error);

/* Tells a Viola server which host this is. That holds for each connection that is made before the
 * caller closes `probe`, which it must do also after a failure. */
int remote_introduce(struct nbd_handle **probe, const char *uri, int seconds, struct error *error);
