/* socket.h: stream sockets. These calls block, and return a descriptor or a negative errno. */
#pragma once

#include <sys/socket.h>

#include "base/error.h"

/* The socket does not block. Waits a little for the address, which a killed process can hold for a
 * moment after its death. An address that `may_be_absent` need not be this host's yet. */
int listen_on(const struct sockaddr *address, socklen_t length, bool may_be_absent,
              struct error *error);

/* Replaces a socket file that nothing listens on. Only the daemon's user and group may connect. */
int listen_on_path(const char *path, struct error *error);

int connect_to_path(const char *path);

/* No delay, and keep-alives that end a connection whose peer has vanished. Harmless on others. */
void tune_tcp(int fd);
