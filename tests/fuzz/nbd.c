/* nbd.c: the input is what a client sends, from its flags on. */
#include <sys/socket.h>
#include <unistd.h>

#include "daemon/daemon.h"
#include "fuzz.h"

#define MOST_HEARD (4 * MIB)

static void converse(const uint8_t *data, size_t size)
{
    static char replies[256 * KIB];
    int ends[2];

    if (socketpair(AF_UNIX, SOCK_STREAM, 0, ends) < 0 ||
        send(ends[0], data, size, MSG_DONTWAIT) != (ssize_t)size)
        log_fatal("cannot send the input: %m");
    shutdown(ends[0], SHUT_WR);
    server_accept(&self.server, ends[1]);
    for (size_t heard = 0; heard < MOST_HEARD;) {
        ssize_t count = recv(ends[0], replies, sizeof(replies), MSG_DONTWAIT);

        if (!count || (count < 0 && errno != EAGAIN))
            break;
        if (count < 0)
            fd_wait(ends[0], POLLIN, FOREVER);
        heard += count < 0 ? 0 : (size_t)count;
    }
    close(ends[0]);
    while (self.server.session_count)
        viola_sleep(1);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    fuzz_in_daemon(converse, data, size);
    return 0;
}
