/* tcp_owner.c: asking the kernel's sock_diag for the other end of a connection. */
#include "base/socket.h"

#include <string.h>
#include <unistd.h>

#include <linux/inet_diag.h>
#include <linux/netlink.h>
#include <linux/sock_diag.h>

union end {
    struct sockaddr any;
    struct sockaddr_in four;
    struct sockaddr_in6 six;
};

static bool find_peer(int fd, union end *peer)
{
    return getpeername(fd, &peer->any, &(socklen_t){sizeof(*peer)}) == 0;
}

/* The request is from the client's side, so the source is the peer. */
static struct inet_diag_req_v2 request_for(const union end *ours, const union end *peer)
{
    struct inet_diag_req_v2 request = {
        .sdiag_family = (uint8_t)peer->any.sa_family,
        .sdiag_protocol = IPPROTO_TCP,
        .id = {.idiag_sport = peer->four.sin_port,
               .idiag_dport = ours->four.sin_port,
               .idiag_cookie = {INET_DIAG_NOCOOKIE, INET_DIAG_NOCOOKIE}}};

    if (peer->any.sa_family == AF_INET) {
        request.id.idiag_src[0] = peer->four.sin_addr.s_addr;
        request.id.idiag_dst[0] = ours->four.sin_addr.s_addr;
    } else {
        memcpy(request.id.idiag_src, &peer->six.sin6_addr, sizeof(request.id.idiag_src));
        memcpy(request.id.idiag_dst, &ours->six.sin6_addr, sizeof(request.id.idiag_dst));
        request.id.idiag_if = peer->six.sin6_scope_id;
    }
    return request;
}

/* The kernel answers during the send. What does not fit in `answer` is not needed. */
static bool ask_kernel(struct inet_diag_req_v2 request, struct inet_diag_msg *found)
{
    struct {
        struct nlmsghdr header;
        struct inet_diag_req_v2 body;
    } question = {{sizeof(question), SOCK_DIAG_BY_FAMILY, NLM_F_REQUEST}, request};
    struct {
        struct nlmsghdr header;
        struct inet_diag_msg body;
    } answer = {0};
    int fd = socket(AF_NETLINK, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, NETLINK_SOCK_DIAG);

    if (fd < 0)
        return false;

    bool is_found = send(fd, &question, sizeof(question), 0) == sizeof(question) &&
                    recv(fd, &answer, sizeof(answer), 0) == sizeof(answer) &&
                    answer.header.nlmsg_type == SOCK_DIAG_BY_FAMILY;
    close(fd);
    *found = answer.body;
    return is_found;
}

bool tcp_find_owner(int fd, uid_t *owner)
{
    union end ours = {.six = {0}}, peer = {.six = {0}};
    struct inet_diag_msg found;

    if (!find_peer(fd, &peer) || getsockname(fd, &ours.any, &(socklen_t){sizeof(ours)}) < 0 ||
        !ask_kernel(request_for(&ours, &peer), &found))
        return false;
    /* For lack of a connected socket, the kernel reports a listener on the client's port. A closed
     * socket has no inode, and can be reported as root's. If our own end has been reset meanwhile,
     * the ports may belong to a new connection. */
    if (found.id.idiag_dport != ours.four.sin_port || !found.idiag_inode || !find_peer(fd, &peer))
        return false;
    *owner = found.idiag_uid;
    return true;
}
