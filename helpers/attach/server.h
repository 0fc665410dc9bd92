/* server.h: a connection to the export that a URI names. */
#pragma once

#include <libnbd.h>

#include "base/error.h"

struct remote {
    struct nbd_handle *handle; /* past its handshake, with simple replies */
    uint64_t size, block_size;
    uint16_t flags;
    bool uses_tls;
    char history[64]; /* empty unless the server is a Viola */
};

int remote_connect(struct remote *remote, const char *uri, struct error *error);
