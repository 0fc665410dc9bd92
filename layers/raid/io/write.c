/*
 * write.c: merging adjacent writes to a stripe into batches, and the first write to a stripe.
 *
 * Invariants:
 *  - A batch is one unbroken span. Neighbours can join it only until it has its lock, and only if
 *    that lock covers the whole stripe.
 *  - The first write to a stripe writes all of it, with no record. The stripe is marked as used
 *    afterwards, and the mark becomes durable only after the data. So after an earlier crash the
 *    stripe still reads as zeroes.
 */
#include "io.h"

struct batch {
    LIST_ENTRY(batch) link;
    struct span span;
    uint64_t start, end; /* in the array */
    struct piece *pieces;
    struct viola_event changed;
    bool is_open;
};

static bool is_full(const struct raid *raid, const struct batch *batch)
{
    return batch->end - batch->start == raid->stripe_bytes;
}

static struct batch *find_neighbour(const struct raid *raid, const struct batch *batch)
{
    struct batch *found = NULL, *other;

    LIST_FOREACH (other, &raid->batches, link) {
        if (other->end != batch->start && other->start != batch->end)
            continue;
        if (other->is_open && other->span.stripe == batch->span.stripe)
            return other;
        found = other;
    }
    return found;
}

static bool follows_another(const struct raid *raid, const struct batch *batch)
{
    const struct batch *other;

    LIST_FOREACH (other, &raid->batches, link)
        if (other->end == batch->start)
            return true;
    return false;
}

static int join(struct batch *batch, struct piece *piece)
{
    piece->next = batch->pieces;
    batch->pieces = piece;
    batch->start = viola_min(batch->start, piece->offset);
    batch->end = viola_max(batch->end, piece->offset + piece->length);
    viola_wake(&batch->changed);
    while (!piece->is_done)
        viola_wait(&piece->done, VIOLA_FOREVER);
    return piece->err;
}

/* In a sequential stream, the rest of this stripe is likely to arrive while the previous is
 * written. */
static void gather(struct raid *raid, struct batch *batch)
{
    batch->is_open = true;
    viola_sleep(0);
    while (!is_full(raid, batch) && raid->writes_in_flight > 1 && follows_another(raid, batch))
        viola_wait(&batch->changed, VIOLA_FOREVER);
}

static int write_locked(struct span *span, bool is_first_write)
{
    struct viola_node *node = span->node;
    const struct raid *raid = viola_state(node);
    /* Intents cost flushes, and without redundancy none is needed: a member that joins is all
     * stale. */
    bool needs_intent = has_redundancy(raid);
    struct viola_intent intent;
    int err = forget_records_before(
        node, viola_max(raid->abandoned_at, is_first_write ? raid->trimmed_at : 0));

    if (!err && needs_intent)
        err = span_begin_intent(span, &intent);
    if (err)
        return err;
    err = update_span(span, is_first_write);
    if (!err && is_first_write)
        err = stripes_set_used(node, span->stripe, span->stripe + 1, true);
    if (span->has_met_damage && needs_intent && !is_first_write)
        repair_span(span, &(struct repair){.has_intent = true, .is_after_failure = err != 0});
    if (needs_intent)
        viola_intent_end(node, &intent);
    /* Recovery would find no space to repeat the write either. */
    if (err == -ENOSPC)
        forget_records_before(node, raid->abandoned_at);
    return err;
}

static int write_batch(struct raid *raid, struct batch *batch)
{
    struct span *span = &batch->span, whole = span_of_stripe(span->node, span->stripe, NULL);
    struct viola_lock lock;

    span_lock(batch->is_open ? &whole : span, &lock, VIOLA_EXCLUSIVE);
    int used = stripe_is_used(span->node, span->stripe);
    if (!used && !batch->is_open && !is_full(raid, batch)) {
        viola_unlock(span->node, &lock);
        span_lock(&whole, &lock, VIOLA_EXCLUSIVE);
        used = stripe_is_used(span->node, span->stripe);
    }
    batch->is_open = false;
    span->start = used ? batch->start - span->stripe * raid->stripe_bytes : whole.start;
    span->end = used ? batch->end - span->stripe * raid->stripe_bytes : whole.end;
    span->context = batch->pieces;

    int err = used < 0 ? used : write_locked(span, !used);
    viola_unlock(span->node, &lock);
    return err;
}

static void finish(struct raid *raid, struct batch *batch, int err)
{
    struct batch *other;

    LIST_REMOVE(batch, link);
    LIST_FOREACH (other, &raid->batches, link)
        if (other->is_open && other->span.stripe - batch->span.stripe <= 1)
            viola_wake(&other->changed);
    for (struct piece *piece = batch->pieces; piece; piece = piece->next) {
        piece->err = err;
        piece->is_done = true;
        viola_wake(&piece->done);
    }
}

static int write_span(struct span *span)
{
    struct raid *raid = viola_state(span->node);
    const struct viola_request *request = span->context;
    uint64_t start = span->stripe * raid->stripe_bytes + span->start;
    struct piece piece = {NULL, start, span->end - span->start,
                          (char *)request->data + (start - request->offset)};
    struct batch batch = {.span = *span, start, start + piece.length, &piece};

    /* Without parity, merging only helps a new stripe, which would otherwise be filled with
     * zeroes. */
    if (!raid->parity && stripe_is_used(span->node, span->stripe))
        return write_batch(raid, &batch);

    struct batch *neighbour = is_full(raid, &batch) ? NULL : find_neighbour(raid, &batch);
    if (neighbour && neighbour->is_open && neighbour->span.stripe == span->stripe)
        return join(neighbour, &piece);
    LIST_INSERT_HEAD(&raid->batches, &batch, link);
    if (neighbour)
        gather(raid, &batch);

    int err = write_batch(raid, &batch);
    finish(raid, &batch, err);
    return err;
}

int raid_write(struct viola_node *node, const struct viola_request *request)
{
    struct raid *raid = viola_state(node);

    raid->writes_in_flight++;
    int err = request_run_spans(node, request, write_span);
    raid->writes_in_flight--;
    return err;
}
