/* relay.h: between a kernel device, which has no TLS, and a server that demands it. */
#pragma once

#include <libnbd.h>
#include <stdbool.h>

/* Runs until either side ends. Tells whether the kernel asked to disconnect. */
bool relay_run(struct nbd_handle *server, int kernel_fd);
