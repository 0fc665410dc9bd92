/* channel.c: a worker's socket. */
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/uio.h>
#include <unistd.h>

#include "sandbox.h"

static bool has_daemon;

void channel_send(const struct message *message, const void *payload, size_t length)
{
    struct iovec parts[] = {{(void *)message, sizeof(*message)}, {(void *)payload, length}};

    if (writev(CHANNEL_FD, parts, 2) < 0)
        _exit(EXIT_FAILURE);
}

ssize_t channel_receive(struct message *message, void *payload, size_t room, bool waits)
{
    struct iovec parts[] = {{message, sizeof(*message)}, {payload, room}};
    ssize_t count = recvmsg(CHANNEL_FD, &(struct msghdr){.msg_iov = parts, .msg_iovlen = 2},
                            waits ? 0 : MSG_DONTWAIT);

    if (count < 0 && errno == EAGAIN)
        return -1;
    if (count < (ssize_t)sizeof(*message))
        _exit(EXIT_FAILURE);
    has_daemon = true;
    return count - (ssize_t)sizeof(*message);
}

void give_up(const char *format, ...)
{
    char reason[LONGEST_REASON];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(reason, sizeof(reason), format, arguments);
    va_end(arguments);
    if (has_daemon)
        channel_send(&(struct message){MESSAGE_FAILED}, reason, strlen(reason));
    else
        dprintf(STDERR_FILENO, "%s: %s\n", program_invocation_short_name, reason);
    _exit(EXIT_FAILURE);
}
