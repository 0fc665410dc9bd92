/* relay.h: between a kernel device and a server that it cannot use as it is. */
#pragma once

#include "server.h"

/* Runs until either side ends. Tells whether the kernel asked to disconnect. */
bool relay_run(const struct remote *remote, int kernel_fd, bool is_write_through);
