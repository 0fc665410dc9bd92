/* nbd.c: the config keys, and the handlers, which keep each unflushed write in the backlog. */

#include "sink.h"

/* The protocol counts lengths in 32 bits. */
#define LONGEST_RANGE (1024 * VIOLA_MIB)

static int nbd_sink_check(struct viola_node *node)
{
    const struct sink *sink = viola_state(node);

    return viola_check_uri(node, sink->uri);
}

static void release(struct sink *sink)
{
    if (sink->backlog)
        viola_unmap_lasting(sink->node, !backlog_is_empty(sink));
    free(sink->absolute_uri);
}

static int nbd_sink_open(struct viola_node *node)
{
    struct sink *sink = viola_state(node);

    sink->node = node;
    sink->absolute_uri = viola_resolve_uri(node, sink->uri);

    int err = sink->absolute_uri ? backlog_open(sink) : -ENOMEM;
    if (err)
        sink->backlog = NULL;
    else
        err = contact_open(sink);
    if (err) {
        release(sink);
        return err;
    }
    viola_set_size(node, viola_round_down(sink->backlog->disk.size, sink->can.alignment));
    viola_set_limits(node, sink->can.alignment,
                     sink->copies_payloads
                         ? (uint32_t)viola_min(sink->can.max_transfer, LONGEST_COPY)
                         : sink->can.max_transfer);
    viola_set_medium(node, (uint32_t)viola_min(viola_max(sink->can.alignment, 512), 4096),
                     sink->can.is_rotational);
    viola_set_far_disk(node, sink->backlog->disk.names[0]);
    return 0;
}

static void nbd_sink_close(struct viola_node *node)
{
    struct sink *sink = viola_state(node);

    contact_close(sink);
    release(sink);
}

/* A FUA write also goes into a backlog that is not empty, or resending older writes could undo
 * it. */
static int send_and_keep(struct sink *sink, const struct viola_request *request)
{
    bool must_flush = (request->flags & VIOLA_FUA) && !sink->can.fua;
    struct viola_request sent = *request;

    sent.flags &= sink->can.fua ? UINT32_MAX : ~(uint32_t)VIOLA_FUA;
    for (uint64_t deadline = viola_now() + sink->timeout; viola_now() < deadline;) {
        uint64_t session;
        int err = link_call_retrying(sink, &sent, &session);

        if (err || !sink->can.flush ||
            ((sent.flags & VIOLA_FUA) && backlog_is_empty(sink) && session == sink->session))
            return err;
        if (session == sink->session && backlog_add(sink, &sent))
            return must_flush ? backlog_flush(sink) : 0;
        err = backlog_flush(sink);
        if (err || session == sink->session)
            return err;
    }
    return VIOLA_GONE;
}

static int change(struct sink *sink, const struct viola_request *request)
{
    uint64_t intent;
    int err = 0;

    while (!err && !backlog_announce(sink, request, &intent))
        err = backlog_flush(sink);
    if (!err)
        err = send_and_keep(sink, request);
    if (!err)
        backlog_withdraw(sink, intent);
    return err;
}

static int clear(struct sink *sink, const struct viola_request *request)
{
    struct viola_request part = *request;
    int err = 0;

    if (request->op == VIOLA_TRIM
            ? !sink->can.trim
            : !sink->can.zero || ((request->flags & VIOLA_FAST_ZERO) && !sink->can.fast_zero))
        return -EOPNOTSUPP;
    for (uint64_t done = 0; !err && done < request->length; done += part.length) {
        part.offset = request->offset + done;
        part.length = viola_min(request->length - done, LONGEST_RANGE);
        err = change(sink, &part);
    }
    return err;
}

static int nbd_sink_io(struct viola_node *node, const struct viola_request *request)
{
    struct sink *sink = viola_state(node);
    struct viola_request first_part = *request;
    uint64_t session;

    if (request->op == VIOLA_WRITE)
        return change(sink, request);
    if (request->op == VIOLA_ZERO || request->op == VIOLA_TRIM)
        return clear(sink, request);
    /* After any failure the backlog still has the writes, so nothing is lost yet. */
    if (request->op == VIOLA_FLUSH)
        return backlog_is_empty(sink) || backlog_flush(sink) == 0 ? 0 : VIOLA_GONE;
    if ((request->op == VIOLA_PREFETCH && !sink->can.cache) ||
        (request->op == VIOLA_EXTENTS && !sink->can.extents))
        return -EOPNOTSUPP;
    first_part.length = viola_min(request->length, LONGEST_RANGE);
    return link_call_retrying(sink, &first_part, &session);
}

VIOLA_LAYER(.name = "nbd", .summary = "an export of another NBD server",
            .flags = VIOLA_REMOTE | VIOLA_FENCES | VIOLA_HANDLES_FUA,
            .state_size = sizeof(struct sink),
            .params = VIOLA_PARAMS(
                VIOLA_TEXT(struct sink, uri, "the export", .flags = VIOLA_REQUIRED),
                VIOLA_NUMBER(struct sink, connections, "if the server takes several",
                             .fallback = "2", .minimum = 1, .maximum = MOST_LINKS,
                             .flags = VIOLA_KEEPS_DATA),
                VIOLA_DURATION(struct sink, timeout, "how long requests wait for the server",
                               .fallback = "30s", .minimum = 100 * VIOLA_MILLISECOND,
                               .maximum = 86400 * VIOLA_SECOND, .flags = VIOLA_LIVE),
                VIOLA_SIZE(struct sink, buffer, "room for writes that are not flushed",
                           .fallback = "8M", .minimum = 64 * VIOLA_KIB, .maximum = 1024 * VIOLA_MIB,
                           .flags = VIOLA_KEEPS_DATA)),
            .status = VIOLA_PARAMS(
                VIOLA_TEXT(struct sink, uri, "the export"),
                VIOLA_BOOL(struct sink, is_up, "whether requests go through", .key = "connected"),
                VIOLA_NUMBER(struct sink, link_count, "that are open", .key = "connections"),
                VIOLA_NUMBER(struct sink, reconnects, "since it was opened"),
                VIOLA_SIZE(struct sink, unflushed, "of the buffer in use"),
                VIOLA_NUMBER(struct sink, resent, "writes that were sent again")),
            .check = nbd_sink_check, .open = nbd_sink_open, .close = nbd_sink_close,
            .io = nbd_sink_io);
