/* sandbox.h: what the workers of a view share: the way in, and the channel to the daemon. */
#pragma once

#include "protocol.h"

/* For a worker: becomes a low-priority process without privileges that dies with the daemon. */
void sandbox_drop_privileges(void);

/* From here on the process can only compute, use the descriptors that it has, and allocate `memory`
 * more bytes; zero is no limit. The next attempt to open a file gives `loader_fd`, if that is
 * valid. */
void sandbox_close(uint64_t memory, int loader_fd);

/* Ends the process, and tells the daemon why, or else standard error. */
_Noreturn void give_up(const char *format, ...) __attribute__((format(printf, 1, 2)));
_Noreturn void give_up_for_memory(void);

/* These end the process if the daemon has gone. */
void channel_send(const struct message *message, const void *payload, size_t length);

/* Returns the payload's length. Returns -1 if the caller does not wait and no message has come. */
ssize_t channel_receive(struct message *message, void *payload, size_t room, bool waits);
