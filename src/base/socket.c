/* socket.c: binding and connecting. */
#include "base/socket.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

enum {
    BIND_ATTEMPTS = 200,
    BIND_INTERVAL_US = 10000,
    SOCKET_MODE = 0660,
};

static struct sockaddr_un unix_address(const char *path)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};

    snprintf(address.sun_path, sizeof(address.sun_path), "%s", path);
    return address;
}

static int connect_with(const char *path, int flags)
{
    struct sockaddr_un address = unix_address(path);
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | flags, 0);

    if (fd >= 0 && connect(fd, (struct sockaddr *)&address, sizeof(address)) == 0)
        return fd;
    int err = -errno;
    if (fd >= 0)
        close(fd);
    return err;
}

int connect_to_path(const char *path)
{
    return connect_with(path, 0);
}

static void remove_if_stale(const char *path)
{
    int fd = connect_with(path, SOCK_NONBLOCK);

    if (fd >= 0)
        close(fd);
    else if (fd == -ECONNREFUSED)
        unlink(path);
}

int listen_on(const struct sockaddr *address, socklen_t length, bool may_be_absent,
              struct error *error)
{
    const char *path =
        address->sa_family == AF_UNIX ? ((const struct sockaddr_un *)address)->sun_path : NULL;
    int fd = socket(address->sa_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    int result = -1, on = 1;

    if (fd >= 0) {
        setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof(on));
        setsockopt(fd, IPPROTO_IPV6, IPV6_V6ONLY, &on, sizeof(on));
        if (may_be_absent)
            setsockopt(fd, IPPROTO_IP, IP_FREEBIND, &on, sizeof(on));
    }
    for (int attempt = 0; fd >= 0 && attempt < BIND_ATTEMPTS; attempt++) {
        if (attempt)
            usleep(BIND_INTERVAL_US);
        if (path)
            remove_if_stale(path);
        result = bind(fd, address, length);
        if (result == 0 || errno != EADDRINUSE)
            break;
    }
    if (result == 0 && (!path || chmod(path, SOCKET_MODE) == 0) && listen(fd, SOMAXCONN) == 0)
        return fd;

    int code = errno;
    if (fd >= 0)
        close(fd);
    return FAIL(error, code, "%s", strerror(code));
}

int listen_on_path(const char *path, struct error *error)
{
    struct sockaddr_un address = unix_address(path);
    struct stat status;

    if (lstat(path, &status) == 0 && !S_ISSOCK(status.st_mode))
        return FAIL(error, EEXIST, "something that is not a socket is in its place");
    return listen_on((struct sockaddr *)&address, sizeof(address), false, error);
}

void tune_tcp(int fd)
{
    const int on = 1, idle_seconds = 60, interval_seconds = 10;

    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof(on));
    setsockopt(fd, SOL_SOCKET, SO_KEEPALIVE, &on, sizeof(on));
    setsockopt(fd, IPPROTO_TCP, TCP_KEEPIDLE, &idle_seconds, sizeof(idle_seconds));
    setsockopt(fd, IPPROTO_TCP, TCP_KEEPINTVL, &interval_seconds, sizeof(interval_seconds));
}
