/* spawn.c: one run of the helper. */
#include <stdio.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "crypt.h"

static bool send_all(int fd, const void *data, size_t length)
{
    for (ssize_t count; length; data = (const char *)data + count, length -= (size_t)count)
        if ((count = send(fd, data, length, MSG_NOSIGNAL)) <= 0)
            return false;
    return true;
}

static int spawn(const struct exchange *exchange, int fd, pid_t *pid)
{
    const int fds[] = {fd, fd, STDERR_FILENO, [HELPER_HEADER_FD] = exchange->header_fd};

    return -viola_launch((const char *[]){exchange->program, NULL}, (const char *const *)environ,
                         fds, VIOLA_COUNT_OF(fds), pid);
}

static bool send_and_receive(struct exchange *exchange, int fd)
{
    const struct request *request = &exchange->request;

    return send_all(fd, request, sizeof(*request)) &&
           send_all(fd, exchange->passphrase, request->passphrase_length) &&
           send_all(fd, exchange->graph, request->graph_length) &&
           recv(fd, &exchange->reply, sizeof(exchange->reply), MSG_WAITALL) ==
               sizeof(exchange->reply);
}

void helper_exchange(void *context)
{
    struct exchange *exchange = context;
    struct reply *reply = &exchange->reply;
    int ends[2] = {-1, -1};
    pid_t pid = 0;
    int code = socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) < 0
                   ? errno
                   : spawn(exchange, ends[1], &pid);

    if (ends[1] >= 0)
        close(ends[1]);
    if (code || !send_and_receive(exchange, ends[0])) {
        reply->result = -EIO;
        snprintf(reply->message, sizeof(reply->message), "%s failed: %s", exchange->program,
                 code ? strerror(code) : "it is of another release, or ran out of memory");
    }
    if (ends[0] >= 0)
        close(ends[0]);
    if (!code)
        waitpid(pid, NULL, 0);
}
