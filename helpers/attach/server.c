/* server.c: the handshake, through libnbd, with a deadline. */
#include "server.h"

#include <stdio.h>
#include <time.h>
#include <viola/nbd.h>

#include "base/fs.h"
#include "base/key_file.h"
#include "base/socket.h"
#include "base/text.h"
#include "frontend/nbd/protocol.h"

static int fail_nbd(struct error *error)
{
    const char *cause = nbd_get_error();

    return FAIL(error, EIO, "%s", cause ? cause : "the server closed the connection");
}

static double now(void)
{
    struct timespec time;

    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

static int finish_step(struct nbd_handle *handle, int seconds, struct error *error)
{
    for (double deadline = now() + seconds; nbd_aio_is_connecting(handle) == 1;) {
        if (now() > deadline)
            return FAIL(error, ETIMEDOUT, "the server did not answer in %d s", seconds);
        if (nbd_poll(handle, 100) < 0)
            return fail_nbd(error);
    }
    return nbd_aio_is_ready(handle) == 1 || nbd_aio_is_negotiating(handle) == 1 ? 0
                                                                                : fail_nbd(error);
}

static int open_handle(struct nbd_handle **handle, const char *uri, bool is_probe, int seconds,
                       struct error *error)
{
    const char *unverified = key_file_why_unverified(uri);

    *handle = nbd_create();
    if (unverified)
        return FAIL(error, EPERM, "%s", unverified);
    if (!*handle || nbd_set_uri_allow_local_file(*handle, true) < 0 ||
        nbd_set_request_structured_replies(*handle, is_probe) < 0 ||
        nbd_set_opt_mode(*handle, is_probe) < 0 || nbd_aio_connect_uri(*handle, uri) < 0)
        return fail_nbd(error);
    return finish_step(*handle, seconds, error);
}

static int note_fact(void *context, const char *name)
{
    struct facts *facts = context;

    if (text_after(name, VIOLA_NBD_HISTORY))
        snprintf(facts->history, sizeof(facts->history), "%s", name);
    viola_nbd_parse(name, VIOLA_NBD_DISK, &facts->disk[0], &facts->disk[1]);
    viola_nbd_parse(name, VIOLA_NBD_OWNER, &facts->cluster, &facts->epoch);
    return 0;
}

int remote_ask(struct facts *facts, const char *uri, int seconds, struct error *error)
{
    struct nbd_handle *probe;
    int err = open_handle(&probe, uri, true, seconds, error);

    *facts = (struct facts){""};
    if (!err && nbd_add_meta_context(probe, VIOLA_NBD_HISTORY) == 0 &&
        nbd_add_meta_context(probe, VIOLA_NBD_DISK) == 0 &&
        nbd_add_meta_context(probe, VIOLA_NBD_OWNER) == 0 &&
        nbd_aio_opt_list_meta_context(probe, (nbd_context_callback){note_fact, facts},
                                      NBD_NULL_COMPLETION) == 0)
        err = finish_step(probe, seconds, error);
    if (!err)
        nbd_aio_opt_abort(probe);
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

int remote_introduce(struct nbd_handle **probe, const char *uri, int seconds, struct error *error)
{
    struct viola_nbd_context query =
        viola_nbd_format(VIOLA_NBD_WRITER, hash_text(0, boot_id()) | 1, 1);
    struct facts unused;
    int err = open_handle(probe, uri, true, seconds, error);

    if (!err && nbd_add_meta_context(*probe, query.text) == 0 &&
        nbd_aio_opt_list_meta_context(*probe, (nbd_context_callback){note_fact, &unused},
                                      NBD_NULL_COMPLETION) == 0)
        err = finish_step(*probe, seconds, error);
    return err;
}

int remote_connect(struct remote *remote, const char *uri, int seconds, struct error *error)
{
    *remote = (struct remote){0};
    int err = open_handle(&remote->handle, uri, false, seconds, error);
    if (err)
        return err;

    int64_t minimum = nbd_get_block_size(remote->handle, LIBNBD_SIZE_MINIMUM);
    int fd = nbd_aio_get_fd(remote->handle);
    remote->size = (uint64_t)nbd_get_size(remote->handle);
    remote->block_size = minimum > 512 ? (uint64_t)minimum : 512;
    remote->flags = flags_of(remote->handle);
    remote->uses_tls = nbd_get_tls_negotiated(remote->handle) == 1;
    if (remote->block_size > PAGE_BYTES)
        return FAIL(error, EINVAL, "the kernel cannot use an export of this block size");

    tune_tcp(fd);
    /* The kernel resends what a dead connection has not sent, so the old copy must never arrive. */
    setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){.l_onoff = 1}, sizeof(struct linger));
    /* The facts need structured replies, which the kernel lacks, so they take a second connection.
     * It is made after the first, so that its answers are never older. A server without multi-conn
     * may take one client at a time, and is not asked. */
    return nbd_can_multi_conn(remote->handle) == 1 ? remote_ask(&remote->facts, uri, seconds, error)
                                                   : 0;
}
