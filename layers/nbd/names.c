/* names.c: naming an export so that every spelling of its URI gives the same name. Blocks. */
#include <libgen.h>
#include <netinet/in.h>
#include <sys/socket.h>
#include <sys/stat.h>

#include "sink.h"

union address {
    struct sockaddr any;
    struct sockaddr_in four;
    struct sockaddr_in6 six;
};

static uint64_t hash_text(uint64_t hash, const char *text)
{
    return viola_hash(hash, text, strlen(text) + 1);
}

/* Returns the URI's socket path, which the caller frees. An abstract address keeps its leading
 * "%00". */
static char *socket_path(const char *uri)
{
    const char *key = uri;

    while ((key = strstr(key + 1, "socket=")) && !strchr("?&;", key[-1]))
        continue;

    const char *value = key ? key + strlen("socket=") : "";
    char *path = strndup(value, strcspn(value, "&;#")), *out = path;
    for (const char *in = path; path && *in; out++) {
        long byte = *in == '%' && in[1] && in[2] ? strtol((char[]){in[1], in[2], 0}, NULL, 16) : 0;

        *out = (char)(byte ? byte : *in);
        in += byte ? 3 : 1;
    }
    if (path)
        *out = '\0';
    return path;
}

/* Loopback and abstract addresses lead to another server in each network namespace. */
static uint64_t hash_namespace(uint64_t hash, int fd)
{
    uint64_t cookie = 0;

    getsockopt(fd, SOL_SOCKET, SO_NETNS_COOKIE, &cookie, &(socklen_t){sizeof(cookie)});
    return viola_hash(hash, &cookie, sizeof(cookie));
}

/* Hashes the socket's name and folder. Its own inode would change when the server restarts. */
static uint64_t name_unix_socket(int fd, const char *uri)
{
    char *path = socket_path(uri), *real = path ? realpath(path, NULL) : NULL;
    uint64_t hash = hash_text(0, real ? strrchr(real, '/') : path ? path : uri);
    struct stat folder;

    if (real && stat(dirname(real), &folder) == 0)
        hash = viola_hash(hash, (uint64_t[]){folder.st_dev, folder.st_ino}, 2 * sizeof(uint64_t));
    else
        hash = hash_namespace(hash, fd);
    free(real);
    free(path);
    return hash;
}

static struct in6_addr as_ipv6(const union address *address)
{
    struct in6_addr mapped = {.s6_addr = {[10] = 0xff, [11] = 0xff}};

    if (address->any.sa_family == AF_INET6)
        return address->six.sin6_addr;
    memcpy(&mapped.s6_addr[12], &address->four.sin_addr, sizeof(address->four.sin_addr));
    return mapped;
}

/* All addresses of this host count as one. */
static uint64_t name_tcp_server(int fd, const union address *peer)
{
    union address own = {.six = {0}};

    getsockname(fd, &own.any, &(socklen_t){sizeof(own)});

    struct in6_addr theirs = as_ipv6(peer), ours = as_ipv6(&own);
    in_port_t port = peer->any.sa_family == AF_INET ? peer->four.sin_port : peer->six.sin6_port;
    if (IN6_ARE_ADDR_EQUAL(&theirs, &ours) ||
        (IN6_IS_ADDR_V4MAPPED(&theirs) && theirs.s6_addr[12] == IN_LOOPBACKNET))
        return hash_namespace(port, fd);
    return viola_hash(port, &theirs, sizeof(theirs));
}

struct export_name name_export(struct nbd_handle *handle, const char *uri)
{
    int fd = nbd_aio_get_fd(handle);
    union address peer = {.six = {0}};
    char *export = nbd_get_canonical_export_name(handle);

    export = export ? export : nbd_get_export_name(handle);
    getpeername(fd, &peer.any, &(socklen_t){sizeof(peer)});

    struct export_name name = {.server = peer.any.sa_family == AF_UNIX ? name_unix_socket(fd, uri)
                                                                       : name_tcp_server(fd, &peer),
                               .export = hash_text(0, export ? export : "")};
    free(export);
    return name;
}
