/* socket.c: binding, connecting, and asking the kernel who is at the other end. */
#include "base/socket.h"

#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

#include "base/fs.h"

enum {
    BIND_ATTEMPTS = 200,
    BIND_INTERVAL_US = 10000,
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
    close_if_open(&fd);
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
    close_if_open(&fd);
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

static struct ip_address ip_from(int family, const void *bytes)
{
    bool is_mapped = family == AF_INET6 && IN6_IS_ADDR_V4MAPPED(bytes);
    struct ip_address address = {is_mapped ? AF_INET : family};

    memcpy(address.bytes, (const char *)bytes + (is_mapped ? 12 : 0),
           address.family == AF_INET ? 4 : 16);
    return address;
}

bool ip_parse(const char *text, struct ip_address *address)
{
    int family = strchr(text, ':') ? AF_INET6 : AF_INET;
    struct in6_addr bytes = {0};
    bool is_valid = inet_pton(family, text, &bytes) == 1;

    *address = ip_from(family, &bytes);
    return is_valid;
}

struct ip_text ip_format(const struct ip_address *address)
{
    struct ip_text result = {"an unknown address"};

    inet_ntop(address->family, address->bytes, result.text, sizeof(result.text));
    return result;
}

bool ip_equal(const struct ip_address *a, const struct ip_address *b)
{
    return a->family == b->family && memcmp(a->bytes, b->bytes, sizeof(a->bytes)) == 0;
}

bool ip_is_loopback(const struct ip_address *address)
{
    if (address->family == AF_INET)
        return address->bytes[0] == IN_LOOPBACKNET;
    return memcmp(address->bytes, &in6addr_loopback, sizeof(address->bytes)) == 0;
}

union socket_address socket_end(int fd, bool is_peer)
{
    union socket_address end = {.local = {0}};

    (is_peer ? getpeername : getsockname)(fd, &end.any, &(socklen_t){sizeof(end.local) - 1});
    return end;
}

static struct ip_address ip_of_end(int fd, bool is_peer)
{
    union socket_address end = socket_end(fd, is_peer);

    if (end.any.sa_family == AF_INET)
        return ip_from(AF_INET, &end.four.sin_addr);
    if (end.any.sa_family == AF_INET6)
        return ip_from(AF_INET6, &end.six.sin6_addr);
    return (struct ip_address){0};
}

struct ip_address ip_of_socket(int fd)
{
    return ip_of_end(fd, false);
}

bool ip_is_this_host(const struct ip_address *theirs, const struct ip_address *ours)
{
    const struct ip_address localhost = {AF_INET, {IN_LOOPBACKNET, 0, 0, 1}};

    return ip_equal(theirs, ours) || ip_equal(theirs, &localhost);
}

struct peer peer_of(int fd)
{
    struct ip_address theirs = ip_of_end(fd, true), ours = ip_of_socket(fd);
    struct ucred process = {.uid = (uid_t)-1};

    if (theirs.family) {
        bool has_user = tcp_find_owner(fd, &process.uid);

        return (struct peer){fd, .is_this_host = ip_is_this_host(&theirs, &ours),
                             .uid = process.uid, .address = theirs, .has_user = has_user};
    }
    getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &process, &(socklen_t){sizeof(process)});

    bool is_unix = process.uid != (uid_t)-1;
    return (struct peer){
        fd, is_unix, is_unix, process.uid, process.gid, process.pid, .has_user = is_unix};
}

bool peer_is_in_group(const struct peer *peer, gid_t group)
{
    socklen_t length = 0;

    if (!peer->is_unix || peer->gid == group)
        return peer->is_unix;
    getsockopt(peer->fd, SOL_SOCKET, SO_PEERGROUPS, NULL, &length);

    AUTO_FREE gid_t *groups = must_calloc(1, length + sizeof(gid_t));
    bool is_member = false;
    if (getsockopt(peer->fd, SOL_SOCKET, SO_PEERGROUPS, groups, &length) == 0)
        for (size_t i = 0; i < length / sizeof(gid_t); i++)
            is_member |= groups[i] == group;
    return is_member;
}

bool peer_is_trusted(const struct peer *peer)
{
    return (peer->is_unix || peer->has_user) &&
           (peer->uid == 0 || peer->uid == geteuid() || peer_is_in_group(peer, getegid()));
}
