/* tcp_owner.c: asking the kernel's sock_diag for the other end of a connection. */
#include "base/fs.h"
#include "base/socket.h"

#include <string.h>

#include <linux/inet_diag.h>
#include <linux/netlink.h>
#include <linux/sock_diag.h>

/* The request is from the client's side, so the source is the peer. */
static struct inet_diag_req_v2 request_for(const union socket_address *ours,
                                           const union socket_address *peer)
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
    AUTO_CLOSE int fd =
        socket(AF_NETLINK, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, NETLINK_SOCK_DIAG);

    if (fd < 0)
        return false;

    bool is_found = send(fd, &question, sizeof(question), 0) == sizeof(question) &&
                    recv(fd, &answer, sizeof(answer), 0) == sizeof(answer) &&
                    answer.header.nlmsg_type == SOCK_DIAG_BY_FAMILY;
    *found = answer.body;
    return is_found;
}

bool tcp_find_owner(int fd, uid_t *owner)
{
    union socket_address ours = socket_end(fd, false), peer = socket_end(fd, true);
    struct inet_diag_msg found;

    if (!peer.any.sa_family || !ours.any.sa_family ||
        !ask_kernel(request_for(&ours, &peer), &found))
        return false;
    /* For lack of a connected socket, the kernel reports a listener on the client's port. A closed
     * socket has no inode, and can be reported as root's. If our own end has been reset meanwhile,
     * the ports may belong to a new connection. */
    if (found.id.idiag_dport != ours.four.sin_port || !found.idiag_inode ||
        !socket_end(fd, true).any.sa_family)
        return false;
    *owner = found.idiag_uid;
    return true;
}
