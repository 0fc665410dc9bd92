/*
 * inbox.c: the node through which a replica receives. Nothing that a sender writes is trusted.
 *
 * While the inbox takes frames, its `version` is the incoming volume. Orders are carried out by the
 * task in schedule.c, since a request must not wait for the catalog or the graph.
 */

#include "../io/io.h"
#include "transfer.h"

#define LONGEST_READ (200 * VIOLA_MILLISECOND)
#define SYNC_INTERVAL VIOLA_SECOND

int inbox_open(struct pool *pool, struct route *route)
{
    char name[NAME_BYTES + sizeof(INBOX_SUFFIX)];

    snprintf(name, sizeof(name), "%s" INBOX_SUFFIX, route->saved.volume);
    route->inbox = (struct inbox){0};

    struct viola_publication publication = {name, INBOX_BYTES, route->saved.self};
    int err = viola_publish(pool->node, &publication, &route->inbox.node);
    if (!err)
        *(struct volume *)viola_state(route->inbox.node) = (struct volume){pool, .route = route};
    return err;
}

void inbox_answer(struct inbox *inbox, uint64_t ticket, int err, const struct reason *reason)
{
    inbox->answered = ticket;
    inbox->error = -err;
    inbox->reason = *reason;
    viola_wake(&inbox->changed);
}

void inbox_stop_frames(struct inbox *inbox)
{
    inbox->begun.ticket = 0;
    while (inbox->frames_inside)
        viola_wait(&inbox->changed, VIOLA_FOREVER);
    if (inbox->node)
        ((struct volume *)viola_state(inbox->node))->version = NULL;
}

static void list_snapshots(const struct pool *pool, const struct route *route, uint64_t *identities)
{
    const struct version *volume = catalog_find(pool, route->saved.volume);
    size_t first, count = catalog_snapshots(pool, route->saved.volume, &first), listed = 0;

    /* The names sort by date. */
    while (count-- && listed < MOST_REPORTED)
        if (is_replicated_from(pool->named.items[first + count], volume))
            identities[listed++] = pool->named.items[first + count]->saved.identity;
}

static int give_report(struct pool *pool, struct route *route, const struct viola_request *request)
{
    struct inbox *inbox = &route->inbox;
    uint64_t deadline = viola_now() + LONGEST_READ;

    memset(request->data, 0, request->length);
    if (request->offset)
        return 0;
    while (inbox->is_busy && viola_wait(&inbox->changed, deadline))
        continue;

    struct report report = {INBOX_MAGIC,           route->saved.self, route->saved.pending,
                            inbox->arrived,        inbox->answered,   inbox->is_busy,
                            (uint32_t)inbox->error};
    memcpy(report.reason, inbox->reason.text, sizeof(report.reason) - 1);
    list_snapshots(pool, route, report.snapshots);
    report.is_encrypted = viola_is_encrypted(pool->node);
    memcpy(request->data, &report, viola_min(sizeof(report), request->length));
    return 0;
}

static int take_order(struct pool *pool, struct inbox *inbox, const struct viola_request *request)
{
    struct inbox_order order;

    if (request->length != sizeof(order) || inbox->is_busy)
        return -EINVAL;
    memcpy(&order, request->data, sizeof(order));
    if (order.magic != INBOX_MAGIC || !order.ticket || order.kind < BEGIN || order.kind > FINISH)
        return -EINVAL;
    inbox->order = order;
    inbox->is_busy = true;
    viola_jobs_wake(pool->node);
    return 0;
}

static bool parse_frame(const struct inbox *inbox, const struct viola_request *request,
                        struct frame *frame)
{
    struct frame_end *end = &frame->end;
    uint64_t length = request->length;

    if (length < sizeof(*end) || length > FRAME_BYTES)
        return false;
    length -= sizeof(*end);
    memcpy(end, (char *)request->data + length, sizeof(*end));
    if (!end->ticket || end->ticket != inbox->begun.ticket || end->from < inbox->arrived ||
        end->from >= end->to || end->to > inbox->begun.size / BLOCK_BYTES ||
        end->span_count > viola_min(FRAME_SPANS, length / sizeof(struct span)))
        return false;
    length -= end->span_count * sizeof(struct span);
    memcpy(frame->spans, (char *)request->data + length, end->span_count * sizeof(struct span));

    uint64_t block = end->from, data_bytes = 0;
    for (const struct span *span = frame->spans; span < frame->spans + end->span_count; span++) {
        if (span->first < block || span->first >= end->to || !span->count ||
            span->count > viola_min(end->to - span->first, CHUNK_BLOCKS))
            return false;
        block = span->first + span->count;
        data_bytes += span->is_hole ? 0 : span->count * BLOCK_BYTES;
    }
    return data_bytes == length;
}

static int apply_frame(struct viola_node *node, const struct frame *frame, char *data)
{
    int err = 0;

    for (size_t i = 0; !err && i < frame->end.span_count; i++) {
        const struct span *span = &frame->spans[i];
        uint64_t offset = span->first * BLOCK_BYTES, length = span->count * BLOCK_BYTES;

        if (span->is_hole) {
            err = volume_clear(node, &(struct viola_request){VIOLA_ZERO, 0, offset, length});
            viola_sleep(0);
        } else {
            err = volume_write(node, &(struct viola_request){VIOLA_WRITE, 0, offset, length, data});
            data += length;
        }
    }
    return err;
}

/* Frames complete in any order. The cursor passes a frame only when all earlier ones are
 * written. */
static int advance(struct pool *pool, struct route *route, const struct frame_end *end)
{
    struct inbox *inbox = &route->inbox;
    struct viola_transaction transaction;
    uint64_t before = inbox->arrived;

    if (inbox->ahead_count == FRAMES_IN_FLIGHT)
        return -EINVAL;
    inbox->ahead[inbox->ahead_count++] = *end;
    for (size_t i = 0; i < inbox->ahead_count;) {
        if (inbox->ahead[i++].from != inbox->arrived)
            continue;
        inbox->arrived = inbox->ahead[i - 1].to;
        inbox->ahead[i - 1] = inbox->ahead[--inbox->ahead_count];
        i = 0;
    }
    if (inbox->arrived == before)
        return 0;
    route->saved.cursor = inbox->arrived;
    viola_begin(pool->node, &transaction);
    viola_patch(&transaction, ROUTES, &route->serial, offsetof(struct route_record, cursor),
                &inbox->arrived, sizeof(inbox->arrived));

    int err = viola_commit(&transaction, 0);
    if (err || viola_now() < inbox->synced_at + SYNC_INTERVAL)
        return err;
    inbox->synced_at = viola_now();
    return viola_sync(pool->node);
}

static int take_frame(struct viola_node *node, const struct viola_request *request)
{
    const struct volume *volume = viola_state(node);
    struct inbox *inbox = &volume->route->inbox;
    struct reason reason;
    struct frame frame;

    if (!parse_frame(inbox, request, &frame))
        return -EINVAL;
    inbox->frames_inside++;

    int err = apply_frame(node, &frame, request->data);
    if (!err)
        err = advance(volume->pool, volume->route, &frame.end);
    if (err && inbox->begun.ticket == frame.end.ticket) {
        inbox->begun.ticket = 0;
        refuse(&reason, -err, "%s; what has arrived is kept",
               err == -ENOSPC ? "the pool is full" : strerror(-err));
        inbox_answer(inbox, frame.end.ticket, err, &reason);
    }
    if (--inbox->frames_inside == 0)
        viola_wake(&inbox->changed);
    return err;
}

int inbox_serve(struct viola_node *node, const struct viola_request *request)
{
    const struct volume *volume = viola_state(node);

    if (request->op == VIOLA_READ)
        return give_report(volume->pool, volume->route, request);
    if (request->op != VIOLA_WRITE)
        return request->op == VIOLA_ZERO ? -EINVAL : 0;
    return request->offset ? take_frame(node, request)
                           : take_order(volume->pool, &volume->route->inbox, request);
}
