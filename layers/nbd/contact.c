/* contact.c: connecting, making sure that it is the same disk, and connecting again. */

#include "sink.h"

#define FIRST_PAUSE (20 * VIOLA_MILLISECOND)
#define LONGEST_PAUSE (2 * VIOLA_SECOND)

static void report_outage(const struct sink *sink, const char *cause)
{
    viola_set_degraded(sink->node, "%s: %s", sink->uri, cause);
    viola_set_advice(
        sink->node, "requests wait, and fail at its timeout",
        "bring its server back, which is tried again by itself; then look: violactl status %s",
        viola_name(sink->node));
}

/* Locks the export by its address. A Viola server names its disk, which other addresses and exports
 * may share, so that name is locked too. */
static int lock_export(struct sink *sink, const struct handshake *handshake)
{
    const struct remote_disk *disk = &handshake->disk;
    int err =
        viola_lock_remote(sink->node, viola_hash(0, &handshake->name, sizeof(handshake->name)));

    if (!err && disk->history)
        err = viola_lock_remote(sink->node,
                                viola_hash(disk->history, disk->names, sizeof(disk->names)));
    return err;
}

static int shake_hands(struct sink *sink, struct handshake *handshake)
{
    *handshake = handshake_prepare(sink);
    viola_tenure(sink->node, &handshake->tenure);
    viola_offload(handshake_run, handshake);
    if (handshake->result || viola_is_read_only(sink->node))
        return handshake->result;

    int err = handshake->can.is_read_only ? -EROFS : lock_export(sink, handshake);
    if (err) {
        handshake_abandon(handshake);
        snprintf(handshake->reason, sizeof(handshake->reason), "%s",
                 err == -EROFS
                     ? "the server does not let this host write; set 'read-only = yes' if "
                       "that is meant"
                     : viola_reason(sink->node));
    } else if (handshake->disk.history) {
        /* A Viola server has ended this client's earlier connections, and their writes. */
        viola_set_stray_writes(sink->node, false);
    }
    return err;
}

/* An export may grow only if its server names the disk, which proves that it is the same disk. */
static bool is_same_disk(const struct remote_disk *known, struct handshake *handshake)
{
    const struct remote_disk *found = &handshake->disk;
    bool has_name = known->names[0];

    if (has_name && found->names[0] != known->names[0] && found->names[1] != known->names[1])
        snprintf(handshake->reason, sizeof(handshake->reason), "the export is another disk now");
    else if (found->size < known->size || (found->size > known->size && !has_name))
        snprintf(handshake->reason, sizeof(handshake->reason),
                 "the export has changed its size from %" PRIu64 " to %" PRIu64 " bytes",
                 known->size, found->size);
    else
        return true;
    return false;
}

/* Discards the unflushed writes after `accept`. The layers above recover as from a power cut. */
static int give_up_backlog(struct sink *sink, const char *cause)
{
    if (!viola_is_accepted(sink->node))
        return viola_fail(sink->node, -VIOLA_UNDECIDED, "%s; 'violactl accept %s' gives those up",
                          cause, viola_name(sink->node));

    int err = viola_lose_unflushed(sink->node);
    if (!err)
        backlog_give_up(sink);
    return err;
}

static int resend_after_crash(struct sink *sink)
{
    int err = backlog_audit(sink);

    if (err == VIOLA_UNDECIDED)
        err = give_up_backlog(sink, "another program has written to the export, or its server has "
                                    "lost writes, where this host has some that are not flushed");
    return err ? err : backlog_resend(sink);
}

/* Starts the links. The first open also flushes what others have left in the server's cache, since
 * the backlog could not restore that. */
static int resume(struct sink *sink, struct handshake *handshake)
{
    const struct remote_disk *known = &sink->backlog->disk;
    bool may_have_lost = !known->history || known->history != handshake->disk.history;
    int err = 0;

    links_start(sink, handshake);
    if (may_have_lost && !backlog_is_empty(sink))
        err = sink->is_open ? backlog_resend(sink) : resend_after_crash(sink);
    else if (!sink->is_open && sink->can.flush && !viola_is_read_only(sink->node))
        err = link_call(sink, &(struct viola_request){.op = VIOLA_FLUSH});
    if (err || sink->is_hanging_up) {
        links_hang_up(sink, "the server fails to make earlier writes durable");
        links_await_end(sink);
        snprintf(handshake->reason, sizeof(handshake->reason), "%s", sink->problem);
        return err == VIOLA_UNDECIDED ? err : VIOLA_GONE;
    }
    sink->backlog->disk = handshake->disk;
    sink->name = handshake->name;
    sink->is_up = true;
    viola_wake(&sink->changed);
    return 0;
}

static bool has_lost_capabilities(const struct capabilities *had, const struct capabilities *has)
{
    return has->alignment > had->alignment || has->max_transfer < had->max_transfer ||
           has->flush != had->flush || has->fua < had->fua || has->trim < had->trim ||
           has->zero < had->zero || has->fast_zero < had->fast_zero || has->cache < had->cache ||
           has->extents < had->extents;
}

static void reconnect(struct sink *sink)
{
    struct handshake handshake;
    int err = shake_hands(sink, &handshake);

    if (!err && (!is_same_disk(&sink->backlog->disk, &handshake) ||
                 has_lost_capabilities(&sink->can, &handshake.can))) {
        if (!*handshake.reason)
            snprintf(handshake.reason, sizeof(handshake.reason), "the server can do less now");
        handshake_abandon(&handshake);
        viola_set_replaced(sink->node);
        err = VIOLA_GONE;
    }
    if (!err)
        err = resume(sink, &handshake);
    if (!err) {
        sink->reconnects++;
        viola_log(sink->node, "connected again");
        viola_set_healthy(sink->node);
    } else if (!sink->is_closing) {
        report_outage(sink, handshake.reason);
    }
    if (err != -ESTALE)
        return;
    sink->is_fenced = true;
    viola_wake(&sink->changed);
    viola_set_fenced(sink->node);
}

/* Waits for writes on the old links to end. A Viola server ends them itself at the next
 * handshake. */
static void await_old_writes(struct sink *sink)
{
    /* Links end at once, unless they wait for stray writes. */
    viola_join(&sink->pumps, viola_now() + FIRST_PAUSE);
    while (!viola_join(&sink->pumps, 0) ||
           (sink->copies_payloads && viola_has_stray_writes(sink->node) && !sink->is_closing)) {
        if (viola_has_stray_writes(sink->node))
            strays_report(sink);
        viola_wait(viola_stray_writes_changed(), VIOLA_FOREVER);
    }
    links_await_end(sink);
    if (viola_has_stray_writes(sink->node))
        strays_end_by_other_path(sink);
}

static void stay_connected(void *argument)
{
    struct sink *sink = argument;
    uint64_t pause = 0, connected_at = 0;

    while (!sink->is_closing && !sink->is_fenced) {
        if (sink->is_up) {
            viola_wait(&sink->changed, VIOLA_FOREVER);
            continue;
        }
        if (sink->link_count)
            report_outage(sink, sink->problem);
        /* A server that drops each new connection must not be hammered. */
        if (sink->link_count && viola_now() - connected_at > LONGEST_PAUSE)
            pause = 0;
        await_old_writes(sink);
        for (uint64_t end = viola_now() + pause;
             !sink->is_closing && viola_wait(&sink->changed, end);)
            continue;
        pause = viola_min(viola_max(2 * pause, FIRST_PAUSE),
                          viola_min(LONGEST_PAUSE, sink->timeout / 4));
        if (!sink->is_closing)
            reconnect(sink);
        connected_at = viola_now();
    }
}

static int refuse_for_strays(struct sink *sink)
{
    return viola_fail(sink->node, -VIOLA_UNDECIDED,
                      "%s: the server left writes unanswered, which could still land over newer "
                      "ones; once it has run again or has been restarted, run: violactl accept %s",
                      sink->uri, viola_name(sink->node));
}

static int check_first_handshake(struct sink *sink, struct handshake *handshake)
{
    char cause[sizeof(handshake->reason) + 64];

    if (viola_has_stray_writes(sink->node))
        return refuse_for_strays(sink);
    sink->copies_payloads = !handshake->disk.history && !viola_is_read_only(sink->node);

    int err = sink->copies_payloads ? viola_reserve(sink->node, LONGEST_COPY) : 0;
    if (err || backlog_is_empty(sink) || is_same_disk(&sink->backlog->disk, handshake))
        return err;
    snprintf(cause, sizeof(cause), "%s, and writes to the one before are not flushed",
             handshake->reason);
    return give_up_backlog(sink, cause);
}

int contact_open(struct sink *sink)
{
    struct handshake handshake;

    /* A later daemon is the same client with a higher session, so the server ends these
     * connections. */
    sink->client = viola_lasting_id(sink->node);
    sink->session = viola_now();
    links_prepare(sink);

    int err = shake_hands(sink, &handshake);
    /* A refused epoch counts too, since etcd's revisions overtake the server's epoch in time. */
    if (err == -ESTALE)
        viola_report_epoch_reset(sink->node, handshake.newest_epoch);
    if (err)
        return viola_fail(sink->node, -err, "%s: %s", sink->uri, handshake.reason);
    err = viola_report_epoch_reset(sink->node, handshake.unfence_token);
    if (!err)
        err = check_first_handshake(sink, &handshake);
    if (err) {
        handshake_abandon(&handshake);
        return err;
    }
    sink->can = handshake.can;
    err = resume(sink, &handshake);
    if (err)
        return err == VIOLA_UNDECIDED
                   ? err
                   : viola_fail(sink->node, ENODEV, "%s: %s", sink->uri, handshake.reason);
    sink->is_open = true;
    strays_register(sink);
    viola_spawn(&sink->fibers, stay_connected, sink);
    viola_spawn(&sink->fibers, backlog_flush_in_background, sink);
    return 0;
}

void contact_close(struct sink *sink)
{
    LIST_REMOVE(sink, in_open_sinks);
    sink->is_closing = true;
    viola_wake(&sink->flush_wanted);
    viola_wake(&sink->changed);
    viola_wake(viola_stray_writes_changed());
    links_hang_up(sink, "it is closed");
    viola_join(&sink->fibers, VIOLA_FOREVER);
    links_await_end(sink);
}
