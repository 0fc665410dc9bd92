/* connection.c: the sender's connection. libnbd blocks, so it runs on an offload thread. */
#include <libnbd.h>

#include "transfer.h"

#define POLL_MILLISECONDS 50
#define HANDSHAKE_TIMEOUT 10 /* seconds of silence */
#define TIMEOUT 30

struct call {
    int (*run)(struct call *call);
    struct connection *connection;
    struct batch *batch;
    const char *uri;
    const struct inbox_order *order;
    struct report *report;
    int result;
};

static void run_call(void *argument)
{
    struct call *call = argument;

    call->result = call->run(call);
}

static int offload(struct call call)
{
    viola_offload(run_call, &call);
    return call.result;
}

static bool is_up(struct nbd_handle *handle)
{
    return nbd_aio_is_dead(handle) != 1 && nbd_aio_is_closed(handle) != 1;
}

static int fail_in_library(const struct connection *connection, const char *what)
{
    return refuse(connection->reason, ENOTCONN, "%s: %s", what, viola_nbd_cause(nbd_get_error()));
}

/* Returns once something has happened on the socket. */
static int poll_socket(const struct connection *connection, int timeout, const char *what)
{
    for (int waited = 0; waited < timeout * 1000; waited += POLL_MILLISECONDS) {
        if (*connection->is_cancelled)
            return -ECANCELED;

        int result = nbd_poll(connection->handle, POLL_MILLISECONDS);
        if (result < 0)
            return fail_in_library(connection, what);
        if (!is_up(connection->handle))
            return refuse(connection->reason, ENOTCONN, "%s: the server closed the connection",
                          what);
        if (result)
            return 0;
    }
    return refuse(connection->reason, ETIMEDOUT, "%s: the server does not answer", what);
}

static int run_handshake(const struct connection *connection, int started)
{
    const char *what = "cannot connect";
    int err = started < 0 ? fail_in_library(connection, what) : 0;

    while (!err && nbd_aio_is_connecting(connection->handle) == 1)
        err = poll_socket(connection, HANDSHAKE_TIMEOUT, what);
    return err;
}

/* NOLINTNEXTLINE(readability-non-const-parameter): libnbd's signature */
static int note_option(void *context, int *error)
{
    ((struct connection *)context)->error = *error;
    return 1;
}

static int send_option(struct connection *connection,
                       int (*option)(struct nbd_handle *, nbd_completion_callback))
{
    int err = run_handshake(
        connection, option(connection->handle, (nbd_completion_callback){note_option, connection}));

    if (err || !connection->error)
        return err;
    return refuse(connection->reason, EACCES, "the server refuses: %s",
                  *connection->refusal ? connection->refusal : strerror(connection->error));
}

/* The URI names an inbox, or the volume beside it. A volume is only queried, and never opened. */
static int choose_inbox(struct connection *connection)
{
    struct nbd_handle *handle = connection->handle;
    char name[512];
    int err = send_option(connection, nbd_aio_opt_info);

    if (err)
        return err;
    if (nbd_is_read_only(handle) == 1)
        return refuse(connection->reason, EROFS,
                      "the server does not let this host write to the export");
    if (nbd_get_size(handle) != INBOX_BYTES) {
        char *given = nbd_get_export_name(handle);

        snprintf(name, sizeof(name), "%s" INBOX_SUFFIX, given ? given : "");
        free(given);
        nbd_set_export_name(handle, name);
    }
    err = send_option(connection, nbd_aio_opt_go);
    if ((err == -EACCES && connection->error == ENOENT) ||
        (!err && nbd_get_size(handle) != INBOX_BYTES))
        return refuse(connection->reason, EINVAL,
                      "the far volume is no replica, or its inbox is not exported; "
                      "the verb 'receive' on that host makes it one");
    return err;
}

static int open_blocking(struct call *call)
{
    struct connection *connection = call->connection;
    struct nbd_handle *handle = connection->handle = nbd_create();
    const char *unverified = viola_why_unverified(call->uri);

    if (unverified)
        return refuse(connection->reason, EPERM, "%s", unverified);
    if (!handle)
        return fail_in_library(connection, "cannot connect");
    nbd_set_debug_callback(handle, (nbd_debug_callback){viola_nbd_overhear, connection->refusal});
    nbd_set_debug(handle, true);
    nbd_set_uri_allow_local_file(handle, true);
    nbd_set_opt_mode(handle, true);

    int err = run_handshake(connection, nbd_aio_connect_uri(handle, call->uri));
    if (!err)
        err = choose_inbox(connection);
    nbd_set_debug(handle, false);
    nbd_clear_debug_callback(handle);
    return err;
}

int connection_open(struct connection *connection, struct viola_node *node, const char *uri)
{
    char *absolute = viola_resolve_uri(node, uri);
    int err =
        absolute ? offload((struct call){open_blocking, connection, .uri = absolute}) : -ENOMEM;

    free(absolute);
    return err;
}

void connection_close(struct connection *connection)
{
    if (!connection->handle)
        return;
    if (nbd_aio_is_ready(connection->handle) == 1)
        nbd_aio_disconnect(connection->handle, 0);
    nbd_close(connection->handle);
    connection->handle = NULL;
}

#define LOST "the transfer broke off"

/* NOLINTNEXTLINE(readability-non-const-parameter): libnbd's signature */
static int note_reply(void *context, int *error)
{
    struct batch *batch = context;

    batch->in_flight--;
    if (!batch->connection->error)
        batch->connection->error = *error;
    return 1;
}

static int count_request(struct batch *batch, int64_t cookie)
{
    batch->in_flight += cookie >= 0;
    return cookie < 0 ? fail_in_library(batch->connection, LOST) : 0;
}

static int await_blocking(struct call *call)
{
    const struct connection *connection = call->batch->connection;
    int err = 0;

    while (!err && call->batch->in_flight)
        err = poll_socket(connection, TIMEOUT, LOST);
    if (err || !connection->error)
        return err;
    return refuse(connection->reason, EREMOTEIO, LOST ": %s", strerror(connection->error));
}

int batch_await(struct batch *batch)
{
    return offload((struct call){await_blocking, .batch = batch});
}

static int send_blocking(struct call *call)
{
    struct batch *batch = call->batch;
    struct nbd_handle *handle = batch->connection->handle;
    int err = 0;

    for (size_t i = 0; !err && i < batch->count; i++)
        err =
            count_request(batch, nbd_aio_pwrite(handle, batch->memory + i * FRAME_BYTES,
                                                batch->lengths[i], batch->offset + i * FRAME_BYTES,
                                                (nbd_completion_callback){note_reply, batch}, 0));
    while (!err && (nbd_aio_get_direction(handle) & LIBNBD_AIO_DIRECTION_WRITE))
        err = poll_socket(batch->connection, TIMEOUT, LOST);
    return err;
}

int batch_send(struct batch *batch)
{
    return offload((struct call){send_blocking, .batch = batch});
}

static int ask_blocking(struct call *call)
{
    nbd_completion_callback done = {note_reply, call->batch};
    struct nbd_handle *handle = call->connection->handle;
    struct report *report = call->report;
    int err = 0;

    call->connection->error = 0;
    if (call->order)
        err = count_request(call->batch,
                            nbd_aio_pwrite(handle, call->order, sizeof(*call->order), 0, done, 0));
    if (!err)
        err = await_blocking(call);
    for (report->is_busy = true; !err && report->is_busy;) {
        err =
            count_request(call->batch, nbd_aio_pread(handle, report, sizeof(*report), 0, done, 0));
        if (!err)
            err = await_blocking(call);
        if (!err && report->magic != INBOX_MAGIC)
            err = refuse(call->connection->reason, EPROTO,
                         "the export is not an inbox of this release");
    }
    report->reason[sizeof(report->reason) - 1] = '\0';
    return err;
}

/* A failure closes the connection, since libnbd may still point into this stack. */
int connection_ask(struct connection *connection, const struct inbox_order *order,
                   struct report *report)
{
    struct batch batch = {connection};
    int err =
        offload((struct call){ask_blocking, connection, &batch, .order = order, .report = report});

    if (err)
        connection_close(connection);
    return err;
}
