/*
 * backlog.c: a copy of each write that the server has acknowledged and not flushed.
 *
 * The backlog outlives the daemon, which can die between any two instructions. So a record is
 * complete before the head moves past it.
 */

#include "sink.h"

#define BACKLOG_VERSION 1
#define HEADER_BYTES 4096
/* Writes are flushed after this long, since after a crash they would be repeated over newer
 * data. */
#define FLUSH_INTERVAL (5 * VIOLA_SECOND)

/* A longer trim or zero is flushed at once, so that the audit after a crash has little to read. */
#define LONGEST_CLEARING (4 * VIOLA_MIB)

static struct record *record_at(const struct sink *sink, uint64_t position)
{
    return (struct record *)((char *)sink->backlog + HEADER_BYTES + position % sink->ring_bytes);
}

static void advance(struct sink *sink, uint64_t *end, uint64_t position)
{
    __atomic_store_n(end, viola_max(*end, position), __ATOMIC_RELEASE);
    sink->unflushed = sink->backlog->head - sink->backlog->tail;
}

struct record *backlog_next(const struct sink *sink, uint64_t *position)
{
    struct record *record = *position < sink->backlog->head ? record_at(sink, *position) : NULL;

    *position += record ? record->size : 0;
    return record;
}

void backlog_give_up(struct sink *sink)
{
    advance(sink, &sink->backlog->tail, sink->backlog->head);
}

bool backlog_is_empty(const struct sink *sink)
{
    return sink->backlog->head == sink->backlog->tail;
}

static bool is_half_full(const struct sink *sink)
{
    return sink->unflushed >= sink->ring_bytes / 2;
}

bool backlog_add(struct sink *sink, const struct viola_request *request)
{
    struct backlog_header *backlog = sink->backlog;
    uint64_t payload = request->op == VIOLA_WRITE ? request->length : 0;
    uint64_t size = sizeof(struct record) + viola_round_up(payload, sizeof(struct record));
    uint64_t until_end = sink->ring_bytes - backlog->head % sink->ring_bytes;
    uint64_t filler = size > until_end ? until_end : 0;
    bool was_empty = backlog_is_empty(sink);

    if (backlog->head + filler + size - backlog->tail > sink->ring_bytes ||
        (!payload && request->op != RECORD_INTENT && request->length > LONGEST_CLEARING))
        return false;
    *record_at(sink, backlog->head) = (struct record){RECORD_INTENT, .size = filler};

    struct record *record = record_at(sink, backlog->head + filler);
    *record = (struct record){request->op, request->flags & VIOLA_NO_HOLE, request->offset,
                              request->length, size};
    if (payload)
        memcpy(record + 1, request->data, payload);
    advance(sink, &backlog->head, backlog->head + filler + size);
    if (was_empty || is_half_full(sink))
        viola_wake(&sink->flush_wanted);
    return true;
}

/* With an empty backlog the audit reads nothing, so no intent is needed. */
bool backlog_announce(struct sink *sink, const struct viola_request *request, uint64_t *position)
{
    *position = UINT64_MAX;
    if (backlog_is_empty(sink))
        return true;
    if (!backlog_add(sink,
                     &(struct viola_request){RECORD_INTENT, 0, request->offset, request->length}))
        return false;
    *position = sink->backlog->head - sizeof(struct record);
    return true;
}

void backlog_withdraw(struct sink *sink, uint64_t position)
{
    if (position >= sink->backlog->tail && position < sink->backlog->head)
        record_at(sink, position)->length = 0;
}

int backlog_open(struct sink *sink)
{
    size_t size = HEADER_BYTES + (viola_is_read_only(sink->node) ? HEADER_BYTES : sink->buffer);
    /* A reader must neither repeat a writer's backlog nor drop it. */
    uint64_t key = viola_hash(0, sink->absolute_uri, strlen(sink->absolute_uri)) +
                   viola_is_read_only(sink->node);
    int err = viola_map_lasting(sink->node, key, &size, (void **)&sink->backlog);

    if (err)
        return err;
    if (sink->backlog->version > BACKLOG_VERSION) {
        viola_unmap_lasting(sink->node, true);
        return viola_fail(sink->node, ENOTSUP, "a newer Viola crashed on it, and must recover it");
    }
    sink->backlog->version = BACKLOG_VERSION;
    sink->ring_bytes = size - HEADER_BYTES;
    sink->unflushed = sink->backlog->head - sink->backlog->tail;
    return 0;
}

/* `data` is NULL for zeroes. */
static int write_again(struct sink *sink, const struct record *record, const char *data)
{
    static char zeroes[LONGEST_COPY];
    uint64_t step = viola_min(LONGEST_COPY, sink->can.max_transfer);
    int err = 0;

    for (uint64_t done = 0; !err && done < record->length; done += step)
        err = link_call(sink, &(struct viola_request){VIOLA_WRITE, 0, record->offset + done,
                                                      viola_min(record->length - done, step),
                                                      data ? (char *)data + done : zeroes});
    return err;
}

static int send_again(struct sink *sink, const struct record *record)
{
    if (record->op == VIOLA_WRITE)
        return write_again(sink, record, (const char *)(record + 1));

    int err = link_call(
        sink, &(struct viola_request){record->op, record->flags, record->offset, record->length});
    if (!err || err == LINK_LOST)
        return err;
    /* A server may reject a trim or zeroing that it took before. */
    return record->op == VIOLA_ZERO ? write_again(sink, record, NULL) : 0;
}

/* Records are sent one at a time, since they may overlap. */
int backlog_resend(struct sink *sink)
{
    uint64_t end = sink->backlog->head;
    const struct record *record;
    int err = 0;

    for (uint64_t at = sink->backlog->tail; !err && (record = backlog_next(sink, &at));) {
        if (record->op == RECORD_INTENT || !record->length)
            continue;
        err = send_again(sink, record);
        sink->resent++;
    }
    if (!err && sink->can.flush)
        err = link_call(sink, &(struct viola_request){.op = VIOLA_FLUSH});
    if (!err)
        advance(sink, &sink->backlog->tail, end);
    return err;
}

int backlog_flush(struct sink *sink)
{
    uint64_t needed = sink->flushes_begun + 1, session;

    while (sink->is_flushing && sink->flushes_ended < needed)
        viola_wait(&sink->flush_ended, VIOLA_FOREVER);
    if (sink->flushes_ended >= needed || !sink->can.flush)
        return 0;

    uint64_t covered = sink->backlog->head, number = ++sink->flushes_begun;
    sink->is_flushing = true;
    int err = link_call_retrying(sink, &(struct viola_request){.op = VIOLA_FLUSH}, &session);
    sink->is_flushing = false;
    viola_wake(&sink->flush_ended);
    if (!err) {
        sink->flushes_ended = number;
        advance(sink, &sink->backlog->tail, covered);
    } else if (err != VIOLA_GONE) {
        /* The server may have dropped the writes, and would still let the next flush succeed. */
        sink->backlog->disk.history = 0;
        links_hang_up(sink, "the server has failed a flush");
    }
    return err;
}

void backlog_flush_in_background(void *argument)
{
    struct sink *sink = argument;

    while (!sink->is_closing) {
        bool was_empty = backlog_is_empty(sink);
        uint64_t due = was_empty ? VIOLA_FOREVER : viola_now() + FLUSH_INTERVAL;

        while (!sink->is_closing && !is_half_full(sink) && was_empty == backlog_is_empty(sink) &&
               viola_wait(&sink->flush_wanted, due))
            continue;
        if (sink->is_closing || (!is_half_full(sink) && viola_now() < due) ||
            backlog_is_empty(sink) || backlog_flush(sink) == 0)
            continue;
        for (due = viola_now() + VIOLA_SECOND;
             !sink->is_closing && viola_wait(&sink->flush_wanted, due);)
            continue;
    }
}
