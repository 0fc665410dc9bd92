/* server.c: the handshake, through libnbd, with a deadline. */
#include "server.h"

#include <stdio.h>
#include <time.h>

#include "base/socket.h"
#include "base/text.h"
#include "nbd/protocol.h"

#define HANDSHAKE_SECONDS 10

static int fail_nbd(struct error *error)
{
    const char *cause = nbd_get_error();

    return FAIL(error, EIO, "%s", cause ? cause : "the server closed the connection");
}

static int finish_step(struct nbd_handle *handle, struct error *error)
{
    for (time_t deadline = time(NULL) + HANDSHAKE_SECONDS; nbd_aio_is_connecting(handle) == 1;) {
        if (time(NULL) > deadline)
            return FAIL(error, ETIMEDOUT, "the server did not answer in %d s", HANDSHAKE_SECONDS);
        if (nbd_poll(handle, 1000) < 0)
            return fail_nbd(error);
    }
    return nbd_aio_is_ready(handle) == 1 || nbd_aio_is_negotiating(handle) == 1 ? 0
                                                                                : fail_nbd(error);
}

static int open_handle(struct nbd_handle **handle, const char *uri, bool is_probe,
                       struct error *error)
{
    *handle = nbd_create();
    if (!*handle || nbd_set_uri_allow_local_file(*handle, true) < 0 ||
        nbd_set_request_structured_replies(*handle, is_probe) < 0 ||
        nbd_set_opt_mode(*handle, is_probe) < 0 || nbd_aio_connect_uri(*handle, uri) < 0)
        return fail_nbd(error);
    return finish_step(*handle, error);
}

static int note_history(void *context, const char *name)
{
    struct remote *remote = context;

    if (text_after(name, NBD_HISTORY_CONTEXT))
        snprintf(remote->history, sizeof(remote->history), "%s", name);
    return 0;
}

/* Contexts need structured replies, which the kernel lacks, so this takes a second connection. It
 * comes second, so that its answer is never older than the first connection. */
static int read_history(struct remote *remote, const char *uri, struct error *error)
{
    struct nbd_handle *probe;
    int err = open_handle(&probe, uri, true, error);

    if (!err && nbd_add_meta_context(probe, NBD_HISTORY_CONTEXT) == 0 &&
        nbd_aio_opt_list_meta_context(probe, (nbd_context_callback){note_history, remote},
                                      NBD_NULL_COMPLETION) == 0)
        err = finish_step(probe, error);
    if (!err)
        nbd_opt_abort(probe);
    nbd_close(probe);
    return err;
}

static uint16_t flags_of(struct nbd_handle *handle)
{
    return NBD_HAS_FLAGS | (nbd_is_read_only(handle) == 1 ? NBD_READ_ONLY : 0) |
           (nbd_can_flush(handle) == 1 ? NBD_SEND_FLUSH : 0) |
           (nbd_can_fua(handle) == 1 ? NBD_SEND_FUA : 0) |
           (nbd_can_trim(handle) == 1 ? NBD_SEND_TRIM : 0) |
           (nbd_is_rotational(handle) == 1 ? NBD_ROTATIONAL : 0);
}

int remote_connect(struct remote *remote, const char *uri, struct error *error)
{
    *remote = (struct remote){0};
    int err = open_handle(&remote->handle, uri, false, error);
    if (err)
        return err;

    int64_t minimum = nbd_get_block_size(remote->handle, LIBNBD_SIZE_MINIMUM);
    int fd = nbd_aio_get_fd(remote->handle);
    remote->size = (uint64_t)nbd_get_size(remote->handle);
    remote->block_size = minimum > 512 ? (uint64_t)minimum : 512;
    remote->flags = flags_of(remote->handle);
    remote->uses_tls = nbd_get_tls_negotiated(remote->handle) == 1;
    if (remote->block_size > PAGE_BYTES || remote->size < remote->block_size)
        return FAIL(error, EINVAL, "the kernel cannot use an export of this size or block size");

    tune_tcp(fd);
    /* What a dead connection has not sent must never arrive, since it is sent again. */
    setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){.l_onoff = 1}, sizeof(struct linger));
    /* A server that takes one client at a time would leave the probe waiting. */
    return nbd_can_multi_conn(remote->handle) == 1 ? read_history(remote, uri, error) : 0;
}
