/* contact.c: waits for the session's calls with a timeout, and checks that the image is still
 * ours. */
#include <inttypes.h>
#include <poll.h>
#include <stdlib.h>

#include "sink.h"

#define SHORT_TIMEOUT (5 * VIOLA_SECOND)
#define LONG_TIMEOUT (15 * VIOLA_SECOND) /* Ceph itself waits 5 s for a silent client */
#define VERIFY_EVERY (5 * VIOLA_SECOND)
#define MOST_BYTES_IN_FLIGHT (16 * VIOLA_MIB) /* librbd holds a copy of them */

static void report(struct sink *sink)
{
    bool was_up = sink->is_up;

    sink->is_up = sink->is_open && !sink->is_lost && !sink->overdue_calls;
    viola_wake(&sink->has_room);
    if (!sink->is_open || sink->is_lost || sink->is_up == was_up)
        return;
    if (sink->is_up) {
        viola_log(sink->node, "Ceph answers again");
        viola_set_healthy(sink->node);
    } else {
        sink->stalls++;
        viola_set_degraded(sink->node, "%s: Ceph does not answer", sink->image);
        viola_set_advice(sink->node, "requests wait, and fail at its timeout",
                         "see why on the Ceph side: ceph status");
    }
}

static void collect(void *argument)
{
    struct sink *sink = argument;

    while (!sink->stops_collecting) {
        viola_wait_fd(sink->session->doorbell, POLLIN, &sink->collector, VIOLA_FOREVER);
        for (struct call *call = session_collect(sink->session, &sink->has_update), *next; call;
             call = next) {
            next = call->next;
            call->is_done = true;
            if (call->waiter) {
                viola_wake(call->waiter);
                continue;
            }
            sink->overdue_calls--;
            /* Nothing is served after a stall until the image is known to be still this node's. */
            sink->has_update = true;
            free(call);
        }
        if (sink->has_update)
            viola_wake(&sink->changed);
    }
}

/* Returns false after a timeout. The collector fiber then owns the call, and frees it. */
static bool await(struct sink *sink, struct call *call, struct viola_event *event,
                  uint64_t deadline)
{
    call->waiter = event;
    while (!call->is_done && !sink->stops_watching && viola_wait(event, deadline))
        continue;
    if (call->is_done)
        return true;
    call->waiter = NULL;
    sink->overdue_calls++;
    report(sink);
    return false;
}

static int run_step(struct sink *sink, session_step *step, uint64_t timeout,
                    struct outcome *outcome)
{
    struct call *call = session_ask(sink->session, step);

    if (!call)
        return explain(outcome, -ENOMEM, "out of memory");
    if (!await(sink, call, &sink->changed, viola_now() + timeout))
        return explain(outcome, VIOLA_GONE,
                       step == image_connect ? "no monitor answers" : "Ceph does not answer");

    int result = (int)call->result;
    memcpy(outcome, call->data, sizeof(*outcome));
    free(call);
    return result;
}

static int lose(struct sink *sink, int err, const char *reason)
{
    if (!sink->is_lost) {
        viola_set_degraded(sink->node, "%s: %s; nothing is served until it is opened again",
                           sink->image, reason);
        viola_set_advice(sink->node, "its requests fail, and unflushed writes may be lost",
                         "once the image is free again: violactl restart");
    }
    sink->is_lost = true;
    report(sink);
    if (err != TAKEN || !sink->session->options.is_clustered) {
        viola_set_replaced(sink->node);
    } else if (!sink->is_fenced) {
        sink->is_fenced = true;
        viola_set_fenced(sink->node);
    }
    return VIOLA_GONE;
}

int contact_verify(struct sink *sink)
{
    struct outcome outcome;

    if (sink->is_lost || sink->overdue_calls)
        return VIOLA_GONE;

    int err = run_step(sink, claim_verify, sink->timeout, &outcome);
    if (!err && outcome.size < sink->size)
        err = explain(&outcome, -ERANGE, "it has shrunk from %" PRIu64 " to %" PRIu64 " bytes",
                      sink->size, outcome.size);
    if (err == TAKEN || err == -ERANGE)
        return lose(sink, err, outcome.reason);
    if (err || sink->is_lost)
        return VIOLA_GONE;
    sink->size = outcome.size;
    report(sink);
    return 0;
}

static void watch(void *argument)
{
    struct sink *sink = argument;

    for (uint64_t due = viola_now() + VERIFY_EVERY; !sink->stops_watching;) {
        if (!sink->has_update && viola_wait(&sink->changed, due))
            continue;
        sink->has_update = false;
        contact_verify(sink);
        due = viola_now() + VERIFY_EVERY;
    }
}

static int attempt(struct sink *sink, const struct viola_request *request)
{
    struct call *call = session_request(sink->session, request);
    struct viola_event ended = {0};

    if (!call)
        return -ENOMEM;
    if (!await(sink, call, &ended, viola_now() + sink->timeout))
        return VIOLA_GONE;

    int err = call->result < 0 ? (int)call->result : 0;
    if (!err && request->op == VIOLA_READ && (uint64_t)call->result != request->length)
        err = -EIO;
    if (!err && request->op == VIOLA_READ)
        memcpy(request->data, call->data, request->length);
    free(call);
    return err;
}

int contact_request(struct sink *sink, const struct viola_request *request)
{
    uint64_t bytes = request->op == VIOLA_READ || request->op == VIOLA_WRITE ? request->length : 0;

    while (sink->is_up && sink->bytes_in_flight >= MOST_BYTES_IN_FLIGHT)
        viola_wait(&sink->has_room, VIOLA_FOREVER);
    if (!sink->is_up)
        return VIOLA_GONE;
    sink->bytes_in_flight += bytes;
    int err = attempt(sink, request);
    sink->bytes_in_flight -= bytes;
    viola_wake(&sink->has_room);

    if (err == BLOCKLISTED)
        return lose(sink, TAKEN, "Ceph has blocklisted this client");
    if (err == -ENOSPC || err == -EDQUOT)
        return -ENOSPC;
    if (!err || err == VIOLA_GONE)
        return err;
    viola_log(sink->node, "Ceph fails a request: %s", strerror(-err));
    return contact_verify(sink) < 0 ? VIOLA_GONE : -EIO;
}

static int take_image(struct sink *sink, struct outcome *outcome)
{
    /* Ceph takes a process for dead after 30 s of silence. A local lock shows whether it is still
     * alive. */
    bool is_held_here = viola_lock_remote(sink->node, outcome->disk_name) < 0;
    int err =
        run_step(sink, is_held_here ? claim_name_holder : claim_prepare, LONG_TIMEOUT, outcome);

    if (err)
        return err;
    sink->address = *sink->last_writer = outcome->address;
    sink->client = sink->address.text;
    return run_step(sink, claim_take, LONG_TIMEOUT, outcome);
}

int contact_open(struct sink *sink, const struct options *options)
{
    struct outcome outcome;
    int err = session_create(options, &sink->session);

    if (err == -EAGAIN)
        return viola_fail(sink->node, ENODEV, "%s: Ceph does not answer", sink->image);
    if (err)
        return err;
    viola_spawn(&sink->collecting, collect, sink);
    err = run_step(sink, image_connect, SHORT_TIMEOUT, &outcome);
    if (!err)
        err = run_step(sink, image_open, SHORT_TIMEOUT, &outcome);
    if (!err)
        viola_set_far_disk(sink->node, outcome.disk_name);
    if (!err && !options->is_read_only)
        err = take_image(sink, &outcome);
    if (!err)
        err = run_step(sink, claim_verify, SHORT_TIMEOUT, &outcome);
    if (err) {
        contact_close(sink);
        return viola_fail(sink->node, -err, "%s: %s", sink->image, outcome.reason);
    }
    sink->size = outcome.size;
    sink->is_open = sink->is_up = true;
    viola_spawn(&sink->watching, watch, sink);
    return 0;
}

void contact_close(struct sink *sink)
{
    bool is_closed = false;

    sink->is_open = false;
    sink->stops_watching = true;
    viola_wake(&sink->changed);
    viola_join(&sink->watching, VIOLA_FOREVER);
    sink->stops_watching = false;

    /* The overdue call may only be the watcher's last check, so it gets a moment to end. */
    for (uint64_t end = viola_now() + VIOLA_SECOND;
         sink->overdue_calls && viola_wait(&sink->changed, end);)
        continue;
    if (!sink->overdue_calls)
        is_closed = run_step(sink, image_close, SHORT_TIMEOUT, &(struct outcome){0}) == 0;
    if (is_closed && sink->client)
        *sink->last_writer = (struct address){""};
    sink->stops_collecting = true;
    viola_wake(&sink->collector);
    viola_join(&sink->collecting, VIOLA_FOREVER);
    session_abandon(sink->session, is_closed);
}
