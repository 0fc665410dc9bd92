/* relay.h: forwards requests to a server that the kernel cannot use directly. */
#pragma once

#include "server.h"

/* Runs until either side ends. Tells whether the kernel asked to disconnect. */
bool relay_run(const struct remote *remote, int kernel_fd, bool is_write_through);
