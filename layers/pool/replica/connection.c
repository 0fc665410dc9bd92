/* connection.c: the sender's connection. libnbd blocks, so it runs on an offload thread. */
#include <libnbd.h>

#include "route.h"

#define POLL_MILLISECONDS 50
#define HANDSHAKE_PATIENCE 10 /* seconds of silence */
#define PATIENCE 30

struct call {
    int (*run)(struct call *call);
    struct line *line;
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

static int fail_in_library(const struct line *line, const char *what)
{
    return refuse(line->reason, ENOTCONN, "%s: %s", what, viola_nbd_cause(nbd_get_error()));
}

/* Returns once something has happened on the socket. */
static int turn(const struct line *line, int patience, const char *what)
{
    for (int waited = 0; waited < patience * 1000; waited += POLL_MILLISECONDS) {
        if (*line->is_cancelled)
            return -ECANCELED;

        int result = nbd_poll(line->handle, POLL_MILLISECONDS);
        if (result < 0)
            return fail_in_library(line, what);
        if (!is_up(line->handle))
            return refuse(line->reason, ENOTCONN, "%s: the server closed the connection", what);
        if (result)
            return 0;
    }
    return refuse(line->reason, ETIMEDOUT, "%s: the server does not answer", what);
}

static int shake_hands(const struct line *line, int started)
{
    const char *what = "cannot connect";
    int err = started < 0 ? fail_in_library(line, what) : 0;

    while (!err && nbd_aio_is_connecting(line->handle) == 1)
        err = turn(line, HANDSHAKE_PATIENCE, what);
    return err;
}

/* NOLINTNEXTLINE(readability-non-const-parameter): libnbd's signature */
static int note_option(void *context, int *error)
{
    ((struct line *)context)->error = *error;
    return 1;
}

static int send_option(struct line *line,
                       int (*option)(struct nbd_handle *, nbd_completion_callback))
{
    int err = shake_hands(line, option(line->handle, (nbd_completion_callback){note_option, line}));

    if (err || !line->error)
        return err;
    return refuse(line->reason, EACCES, "the server refuses: %s",
                  *line->refusal ? line->refusal : strerror(line->error));
}

/* The URI names an inbox, or the volume beside it. That is only asked about, and never opened. */
static int choose_inbox(struct line *line)
{
    struct nbd_handle *handle = line->handle;
    char name[512];
    int err = send_option(line, nbd_aio_opt_info);

    if (err)
        return err;
    if (nbd_is_read_only(handle) == 1)
        return refuse(line->reason, EROFS, "the server does not let this host write to the export");
    if (nbd_get_size(handle) != INBOX_BYTES) {
        char *given = nbd_get_export_name(handle);

        snprintf(name, sizeof(name), "%s" INBOX_SUFFIX, given ? given : "");
        free(given);
        nbd_set_export_name(handle, name);
    }
    err = send_option(line, nbd_aio_opt_go);
    if ((err == -EACCES && line->error == ENOENT) || (!err && nbd_get_size(handle) != INBOX_BYTES))
        return refuse(line->reason, EINVAL,
                      "the far volume is no replica, or its inbox is not exported; "
                      "the verb 'receive' on that host makes it one");
    return err;
}

static int open_blocking(struct call *call)
{
    struct line *line = call->line;
    struct nbd_handle *handle = line->handle = nbd_create();
    const char *unverified = viola_why_unverified(call->uri);

    if (unverified)
        return refuse(line->reason, EPERM, "%s", unverified);
    if (!handle)
        return fail_in_library(line, "cannot connect");
    nbd_set_debug_callback(handle, (nbd_debug_callback){viola_nbd_overhear, line->refusal});
    nbd_set_debug(handle, true);
    nbd_set_uri_allow_local_file(handle, true);
    nbd_set_opt_mode(handle, true);

    int err = shake_hands(line, nbd_aio_connect_uri(handle, call->uri));
    if (!err)
        err = choose_inbox(line);
    nbd_set_debug(handle, false);
    nbd_clear_debug_callback(handle);
    return err;
}

int line_open(struct line *line, struct viola_node *node, const char *uri)
{
    char *absolute = viola_resolve_uri(node, uri);
    int err = absolute ? offload((struct call){open_blocking, line, .uri = absolute}) : -ENOMEM;

    free(absolute);
    return err;
}

void line_close(struct line *line)
{
    if (!line->handle)
        return;
    if (nbd_aio_is_ready(line->handle) == 1)
        nbd_aio_disconnect(line->handle, 0);
    nbd_close(line->handle);
    line->handle = NULL;
}

#define LOST "the transfer broke off"

/* NOLINTNEXTLINE(readability-non-const-parameter): libnbd's signature */
static int note_reply(void *context, int *error)
{
    struct batch *batch = context;

    batch->in_flight--;
    if (!batch->line->error)
        batch->line->error = *error;
    return 1;
}

static int count_request(struct batch *batch, int64_t cookie)
{
    batch->in_flight += cookie >= 0;
    return cookie < 0 ? fail_in_library(batch->line, LOST) : 0;
}

static int await_blocking(struct call *call)
{
    const struct line *line = call->batch->line;
    int err = 0;

    while (!err && call->batch->in_flight)
        err = turn(line, PATIENCE, LOST);
    if (err || !line->error)
        return err;
    return refuse(line->reason, EREMOTEIO, LOST ": %s", strerror(line->error));
}

int line_await(struct batch *batch)
{
    return offload((struct call){await_blocking, .batch = batch});
}

static int send_blocking(struct call *call)
{
    struct batch *batch = call->batch;
    struct nbd_handle *handle = batch->line->handle;
    int err = 0;

    for (size_t i = 0; !err && i < batch->count; i++)
        err =
            count_request(batch, nbd_aio_pwrite(handle, batch->memory + i * FRAME_BYTES,
                                                batch->lengths[i], batch->offset + i * FRAME_BYTES,
                                                (nbd_completion_callback){note_reply, batch}, 0));
    while (!err && (nbd_aio_get_direction(handle) & LIBNBD_AIO_DIRECTION_WRITE))
        err = turn(batch->line, PATIENCE, LOST);
    return err;
}

int line_send(struct batch *batch)
{
    return offload((struct call){send_blocking, .batch = batch});
}

static int ask_blocking(struct call *call)
{
    nbd_completion_callback done = {note_reply, call->batch};
    struct nbd_handle *handle = call->line->handle;
    struct report *report = call->report;
    int err = 0;

    call->line->error = 0;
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
            err = refuse(call->line->reason, EPROTO, "the export is no inbox of this release");
    }
    report->reason[sizeof(report->reason) - 1] = '\0';
    return err;
}

/* After a failure the line is closed, since libnbd may still point into this stack. */
int line_ask(struct line *line, const struct inbox_order *order, struct report *report)
{
    struct batch batch = {line};
    int err = offload((struct call){ask_blocking, line, &batch, .order = order, .report = report});

    if (err)
        line_close(line);
    return err;
}
