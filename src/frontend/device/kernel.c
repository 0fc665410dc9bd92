/* kernel.c: the generic netlink family "nbd". */
#include "frontend/device/kernel.h"

#include <inttypes.h>
#include <linux/nbd-netlink.h>
#include <netlink/genl/ctrl.h>
#include <netlink/genl/genl.h>
#include <string.h>
#include <sys/socket.h>

/* How long I/O waits for a daemon that is gone, before it fails. */
#define DEAD_CONNECTION_SECONDS 600

struct call {
    struct nl_sock *socket;
    int family;
    int index;  /* from the answer */
    int result; /* positive until the kernel has answered */
};

static int open_socket(struct call *call, struct error *error)
{
    *call = (struct call){.socket = nl_socket_alloc(), .index = -1, .result = 1};
    if (!call->socket || genl_connect(call->socket) < 0)
        return FAIL(error, ENOTSUP, "netlink is not available here");
    call->family = genl_ctrl_resolve(call->socket, NBD_GENL_FAMILY_NAME);
    if (call->family < 0)
        return FAIL(error, ENODEV, "the nbd kernel module is not loaded; run 'modprobe nbd'");
    return 0;
}

static int index_in(struct nl_msg *message)
{
    struct nlattr *attribute = nlmsg_find_attr(nlmsg_hdr(message), GENL_HDRLEN, NBD_ATTR_INDEX);

    return attribute ? (int)nla_get_u32(attribute) : -1;
}

static int on_answer(struct nl_msg *message, void *context)
{
    ((struct call *)context)->index = index_in(message);
    return NL_OK;
}

static int on_ack(struct nl_msg *message, void *context)
{
    ((struct call *)context)->result = 0;
    return NL_STOP;
}

static int on_error(struct sockaddr_nl *sender, struct nlmsgerr *failure, void *context)
{
    ((struct call *)context)->result = failure->error;
    return NL_STOP;
}

static void put_size(struct nl_msg *message, const struct kernel_setup *setup)
{
    nla_put_u64(message, NBD_ATTR_SIZE_BYTES, align_down(setup->size, setup->block_size));
    nla_put_u64(message, NBD_ATTR_BLOCK_SIZE_BYTES, setup->block_size);
}

static void put_connections(struct nl_msg *message, const struct kernel_setup *setup)
{
    nla_put_u64(message, NBD_ATTR_DEAD_CONN_TIMEOUT, DEAD_CONNECTION_SECONDS);
    if (setup->timeout)
        nla_put_u64(message, NBD_ATTR_TIMEOUT, setup->timeout);
    if (!setup->socket_count)
        return;

    struct nlattr *list = nla_nest_start(message, NBD_ATTR_SOCKETS);
    for (size_t i = 0; i < setup->socket_count; i++) {
        struct nlattr *item = nla_nest_start(message, NBD_SOCK_ITEM);

        nla_put_u32(message, NBD_SOCK_FD, (uint32_t)setup->sockets[i]);
        nla_nest_end(message, item);
    }
    nla_nest_end(message, list);
}

static int exchange(struct call *call, struct nl_msg *message, struct error *error)
{
    nl_socket_modify_cb(call->socket, NL_CB_VALID, NL_CB_CUSTOM, on_answer, call);
    nl_socket_modify_cb(call->socket, NL_CB_ACK, NL_CB_CUSTOM, on_ack, call);
    nl_socket_modify_err_cb(call->socket, NL_CB_CUSTOM, on_error, call);
    for (int status = nl_send_auto(call->socket, message); status >= 0 && call->result > 0;)
        status = nl_recvmsgs_default(call->socket);

    int code = call->result > 0 ? EIO : -call->result;
    if (code == EPERM)
        return FAIL(error, code, "NBD devices need root (CAP_SYS_ADMIN), which the daemon lacks");
    if (code == EBUSY)
        return FAIL(error, code, "the device is attached to something else, or held open");
    return code ? FAIL(error, code, "the kernel refused: %s", strerror(code)) : 0;
}

/* `put` adds the command's own attributes, and may be NULL. `index` gets the kernel's answer. */
static int run(uint8_t command, const struct kernel_setup *setup,
               void (*put)(struct nl_msg *message, const struct kernel_setup *setup), int *index,
               struct error *error)
{
    struct nl_msg *message = must_have(nlmsg_alloc());
    struct call call;
    int err = open_socket(&call, error);

    genlmsg_put(message, NL_AUTO_PORT, NL_AUTO_SEQ, call.family, 0, 0, command, NBD_GENL_VERSION);
    if (setup->index >= 0)
        nla_put_u32(message, NBD_ATTR_INDEX, (uint32_t)setup->index);
    if (setup->backend)
        nla_put_string(message, NBD_ATTR_BACKEND_IDENTIFIER, setup->backend);
    if (put)
        put(message, setup);
    if (!err)
        err = exchange(&call, message, error);
    if (!err && index)
        *index = call.index;
    nlmsg_free(message);
    nl_socket_free(call.socket);
    return err;
}

static void put_everything(struct nl_msg *message, const struct kernel_setup *setup)
{
    nla_put_u64(message, NBD_ATTR_SERVER_FLAGS, setup->flags);
    put_size(message, setup);
    put_connections(message, setup);
}

int kernel_connect(struct kernel_setup *setup, struct error *error)
{
    return run(NBD_CMD_CONNECT, setup, put_everything, setup->index < 0 ? &setup->index : NULL,
               error);
}

int kernel_reconnect(const struct kernel_setup *setup, struct error *error)
{
    return run(NBD_CMD_RECONFIGURE, setup, put_connections, NULL, error);
}

int kernel_resize(const struct kernel_setup *setup, struct error *error)
{
    return run(NBD_CMD_RECONFIGURE, setup, put_size, NULL, error);
}

int kernel_check_size(uint64_t size, uint64_t block_size, bool is_read_only, struct error *error)
{
    if (!size)
        return FAIL(error, EINVAL, "the export is empty");
    if (size % block_size && !is_read_only)
        return FAIL(error, EINVAL,
                    "a device would lack the last %" PRIu64 " bytes of the export, which do not "
                    "fill a sector; grow the export to %" PRIu64 " bytes, or make it read-only",
                    size % block_size, align_up(size, block_size));
    return 0;
}

int kernel_disconnect_now(int index, struct error *error)
{
    return run(NBD_CMD_DISCONNECT, &(struct kernel_setup){index}, NULL, NULL, error);
}

static struct call watch;

int kernel_watch_links(struct error *error)
{
    int err = open_socket(&watch, error);

    if (err)
        return err;
    nl_socket_disable_seq_check(watch.socket);
    int group =
        genl_ctrl_resolve_grp(watch.socket, NBD_GENL_FAMILY_NAME, NBD_GENL_MCAST_GROUP_NAME);
    if (group < 0 || nl_socket_add_membership(watch.socket, group) < 0)
        return FAIL(error, EIO, "cannot follow the kernel's NBD events");
    return nl_socket_get_fd(watch.socket);
}

static int on_link_dead(struct nl_msg *message, void *unused)
{
    if (index_in(message) == watch.index)
        watch.result = 0;
    return NL_OK;
}

bool kernel_link_died(int index)
{
    watch.index = index;
    watch.result = 1;
    nl_socket_modify_cb(watch.socket, NL_CB_VALID, NL_CB_CUSTOM, on_link_dead, NULL);
    /* If the socket has overflowed, the event may have been among those lost. */
    return nl_recvmsgs_default(watch.socket) < 0 || watch.result == 0;
}
