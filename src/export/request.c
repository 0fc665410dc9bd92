/*
 * request.c: a session's requests on their way into the graph.
 *
 * Invariant: a write from a client that has hung up never lands on top of a newer client's write.
 */
#include "graph/io/request.h"
#include "export/frontend.h"
#include "export/writer.h"
#include "graph/core/ownership.h"
#include "graph/io/export.h"

/* Whether `other` has hung up, but its socket may still hold writes for the node. */
static bool is_departed_writer(struct session *other, struct viola_node *node)
{
    if (!other->reader || !other->export || !other->export->edge.node || !node ||
        node_unlinked(other->export->edge.node) != node_unlinked(node) || other->is_read_only ||
        other->refuses_writes || !session_has_hung_up(other))
        return false;
    /* A blocked session gets no further until its client reads, which may never happen. */
    other->refuses_writes = other->is_send_blocked;
    return !other->refuses_writes;
}

/* Every new writer asks this, so one system call covers many sockets. */
static bool has_older_hung_up(const struct session *session)
{
    struct session *other = list_first(&session->server->sessions, struct session);

    while (other != session) {
        struct pollfd sockets[128];
        nfds_t count = 0;

        for (; other != session && count < COUNT_OF(sockets);
             other = LIST_ITEM(other->link.next, struct session))
            sockets[count++] = (struct pollfd){.fd = other->fd, .events = POLLRDHUP};
        if (poll(sockets, count, 0) != 0)
            return true;
    }
    return false;
}

static bool follows_departed_writer(const struct session *session)
{
    for (struct session *other = list_first(&session->server->sessions, struct session);
         other != session; other = LIST_ITEM(other->link.next, struct session))
        if (is_departed_writer(other, session->export->edge.node))
            return true;
    return false;
}

void session_prepare_write(struct session *session)
{
    /* export_submit() orders the writes that have started, but not those still in a socket. */
    while (!session->is_closed && has_older_hung_up(session) && follows_departed_writer(session))
        if (!session_pause(session))
            wait_on(&session->server->progress);

    uint64_t change = writer_begin(session);
    while (session->hold && !hold_has_saved(session->hold, change) && !session->is_closed) {
        holds_wait();
        session_pause(session);
    }
    session->is_writing = true;
}

void session_start_request(struct session *session, size_t cost, fiber_entry *entry, void *argument)
{
    session->in_flight++;
    session->export->inside.requests++;
    session->export->inside.bytes += cost;
    while (!fiber_pool_available())
        wait_on(&buffer_returned);
    fiber_spawn(entry, argument);
}

int session_submit(struct session *session, const struct viola_request *request)
{
    if (op_changes_data(request->op)) {
        /* An apply can take the right to write away while the payload is arriving. */
        if (session->is_read_only)
            return -EPERM;
        /* The kernel gives up on a slow connection, and sends its requests again on another. The
         * copies that it left behind could land on top of later writes. */
        if (session->refuses_writes || (session->device && session_has_hung_up(session)))
            return -EIO;
    }
    return export_submit(session->export, request);
}

void session_finish_request(struct session *session, size_t cost, int err)
{
    if (err == NOT_OWNER)
        session_close(session, NULL);
    session->export->inside.requests--;
    session->export->inside.bytes -= cost;
    if (!--session->in_flight && (session->is_closed || session->server->is_frozen))
        wake_all(&session->server->progress);
    wake_all(&buffer_returned);
}
