/* socket.h: stream sockets, their addresses and their peers. */
#pragma once

#include <netinet/in.h>
#include <sys/socket.h>
#include <sys/un.h>

#include "base/error.h"

#define SOCKET_MODE 0660

/* The functions that listen or connect block, and return a descriptor or a negative errno. */

/* The socket does not block. Waits a little for the address, which a killed process can hold for a
 * moment after its death. An address that `may_be_absent` need not be this host's yet. */
int listen_on(const struct sockaddr *address, socklen_t length, bool may_be_absent,
              struct error *error);

/* Replaces a socket file that nothing listens on. Only the daemon's user and group may connect. */
int listen_on_path(const char *path, struct error *error);

int connect_to_path(const char *path);

/* Turns off Nagle's algorithm, and turns on keep-alives. Harmless on a socket that is not TCP. */
void tune_tcp(int fd);

/* The port lies at the same offset in `four` and `six`. */
union socket_address {
    struct sockaddr any;
    struct sockaddr_un local;
    struct sockaddr_in four;
    struct sockaddr_in6 six;
};

/* One end of a socket. Its family is zero on failure, and a path always ends in a NUL. */
union socket_address socket_end(int fd, bool is_peer);

/* An IPv4 address takes the first four bytes, even if it came mapped into IPv6. */
struct ip_address {
    int family; /* zero for none */
    uint8_t bytes[16];
};

struct ip_text {
    char text[INET6_ADDRSTRLEN];
};

bool ip_parse(const char *text, struct ip_address *address);
struct ip_text ip_format(const struct ip_address *address);
bool ip_equal(const struct ip_address *a, const struct ip_address *b);
bool ip_is_loopback(const struct ip_address *address);

/* Whether a connection with these two ends comes from this host. */
bool ip_is_this_host(const struct ip_address *theirs, const struct ip_address *ours);

/* The address of a socket's own end. */
struct ip_address ip_of_socket(int fd);

/* The other end of a socket: a process on this host as it was when it connected, or an address. */
struct peer {
    int fd;
    bool is_unix, is_this_host;
    uid_t uid;
    gid_t gid;
    pid_t pid;
    struct ip_address address;
    bool has_user; /* `uid` is known. Over TCP the kernel tells neither groups nor process. */
};

struct peer peer_of(int fd);

/* Supplementary groups count. */
bool peer_is_in_group(const struct peer *peer, gid_t group);

/* Whether the peer is root, or has this process's user or group. */
bool peer_is_trusted(const struct peer *peer);

/* Finds the user at the other end of a TCP connection. False if that end is on another host, is in
 * another network namespace, or has been closed by its process. Does not block. */
bool tcp_find_owner(int fd, uid_t *owner);
