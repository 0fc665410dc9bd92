/* nbd.h: the NBD front end, as the daemon and the kernel devices see it. */
#pragma once

#include "export/frontend.h"

/* Makes NBD the protocol of the server's listeners. */
void nbd_register(struct server *server);

/* Takes over a socket whose other end belongs to a kernel device. There is no handshake. */
void nbd_attach(struct server *server, int fd, struct export *export, uint64_t device);

/* The transmission flags that describe an export to a client. */
uint16_t nbd_export_flags(const struct export_info *info, bool is_structured, bool is_read_only);
