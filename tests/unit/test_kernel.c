/* test_kernel.c: the netlink messages for the NBD driver. None of them reaches the kernel. */
#include <linux/nbd-netlink.h>
#include <netlink/genl/ctrl.h>
#include <netlink/genl/genl.h>

#include "fake_host.h"
#include "frontend/device/kernel.h"

static const struct kernel_setup setup = {
    .backend = "test", .size = MIB, .block_size = 512, .sockets = {7, 8}, .socket_count = 2};

static struct {
    int command;
    bool has_size, has_sockets;
} sent;

/* These three take the place of libnl's. */

int genl_connect(struct nl_sock *socket)
{
    return 0;
}

int genl_ctrl_resolve(struct nl_sock *socket, const char *name)
{
    return GENL_MIN_ID;
}

int nl_send_auto(struct nl_sock *socket, struct nl_msg *message)
{
    struct nlmsghdr *header = nlmsg_hdr(message);

    sent.command = genlmsg_hdr(header)->cmd;
    sent.has_size = nlmsg_find_attr(header, GENL_HDRLEN, NBD_ATTR_SIZE_BYTES) ||
                    nlmsg_find_attr(header, GENL_HDRLEN, NBD_ATTR_BLOCK_SIZE_BYTES);
    sent.has_sockets = nlmsg_find_attr(header, GENL_HDRLEN, NBD_ATTR_SOCKETS);
    return -NLE_FAILURE;
}

/* Linux 6.9 and later deadlock on a RECONFIGURE with both a size and sockets. */
static void a_reconnect_has_sockets_and_no_size(void **unused)
{
    kernel_reconnect(&setup, &(struct error){""});
    assert_int_equal(sent.command, NBD_CMD_RECONFIGURE);
    assert_true(sent.has_sockets);
    assert_false(sent.has_size);
}

static void a_resize_has_a_size_and_no_sockets(void **unused)
{
    kernel_resize(&setup, &(struct error){""});
    assert_int_equal(sent.command, NBD_CMD_RECONFIGURE);
    assert_true(sent.has_size);
    assert_false(sent.has_sockets);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_reconnect_has_sockets_and_no_size),
        cmocka_unit_test(a_resize_has_a_size_and_no_sockets),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
