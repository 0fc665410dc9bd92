/*
 * write.c: merging adjacent writes to a stripe into batches, and deciding when to fill a stripe.
 *
 * Invariants:
 *  - A batch is one unbroken span. Neighbours can join it only until it has its lock, and only if
 *    that lock covers the whole stripe.
 *  - A write that fills an unused stripe needs no record. The stripe is marked as full afterwards,
 *    and the mark becomes durable only after the data. So after an earlier crash the stripe still
 *    reads as zeroes.
 *  - A stripe becomes full only under the lock on all of it.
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

static bool covers_stripe(const struct raid *raid, const struct batch *batch)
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
    while (!covers_stripe(raid, batch) && raid->writes_in_flight > 1 &&
           follows_another(raid, batch))
        viola_wait(&batch->changed, VIOLA_FOREVER);
}

/* Runs `work`, which writes within the span. The caller holds the span's lock. */
static int write_locked(struct span *span, int (*work)(struct span *span))
{
    struct viola_node *node = span->node;
    const struct raid *raid = viola_state(node);
    /* Intents cost flushes, and without redundancy none is needed: a member that joins is all
     * stale. */
    bool needs_intent = has_redundancy(raid);
    struct viola_intent intent;
    int err = forget_records_before(
        node, viola_max(raid->abandoned_at, span->is_partial ? raid->trimmed_at : 0));

    if (!err && needs_intent)
        err = span_begin_intent(span, &intent);
    if (err)
        return err;
    err = work(span);
    if (span->has_met_damage && needs_intent)
        repair_span(span, &(struct repair){.has_intent = true, .is_after_failure = err != 0});
    if (needs_intent)
        viola_intent_end(node, &intent);
    /* Recovery would find no space to repeat the write either. */
    if (err == -ENOSPC)
        forget_records_before(node, raid->abandoned_at);
    return err;
}

static int fill_unused(struct span *whole)
{
    int err = fill_span(whole);

    return err ? err : stripe_mark_full(whole->node, whole->stripe);
}

static int fill_partial(struct span *whole)
{
    int err = zero_unwritten(whole);

    return err ? err : stripe_mark_full(whole->node, whole->stripe);
}

/* Writes the span, and zeroes to all other unwritten blocks of its stripe, which is locked. */
static int write_and_fill(struct span *span)
{
    struct span whole = span_of_stripe(span->node, span->stripe, span->context);
    int result = span_is_used(&whole);

    if (!result)
        return write_locked(&whole, fill_unused);
    if (result > 0)
        result = whole.is_partial ? write_locked(&whole, fill_partial) : 0;
    span->is_partial = false;
    return result ? result : write_locked(span, update_span);
}

static bool should_fill(struct batch *batch)
{
    struct viola_node *node = batch->span.node;
    const struct raid *raid = viola_state(node);
    struct span probe = batch->span;

    return (covers_stripe(raid, batch) && !span_is_used(&probe)) ||
           is_in_flushed_stream(raid, batch->start) || !may_mark_blocks(node);
}

static bool has_every_block(struct span *whole)
{
    const struct raid *raid = viola_state(whole->node);
    struct band band = band_of(whole, 0, raid->chunk, raid->data_mask);

    return band_is_written(&band);
}

/* A full stripe takes less room in the tables. If this fails, the stripe only stays partial. */
static void promote_if_complete(struct span *whole)
{
    struct viola_lock lock;

    whole->is_partial = true;
    if (!has_every_block(whole))
        return;
    span_lock(whole, &lock, VIOLA_EXCLUSIVE);
    if (has_every_block(whole))
        stripe_mark_full(whole->node, whole->stripe);
    viola_unlock(whole->node, &lock);
}

static int write_batch(struct raid *raid, struct batch *batch)
{
    struct span *span = &batch->span, whole = span_of_stripe(span->node, span->stripe, NULL);
    bool has_whole_lock = batch->is_open || covers_stripe(raid, batch);
    struct viola_lock lock;

    span_lock(has_whole_lock ? &whole : span, &lock, VIOLA_EXCLUSIVE);
    batch->is_open = false;
    span->start = batch->start - span->stripe * raid->stripe_bytes;
    span->end = batch->end - span->stripe * raid->stripe_bytes;
    span->context = batch->pieces;

    int result = stripe_is_full(span->node, span->stripe);
    span->is_partial = !result;
    if (span->is_partial && should_fill(batch)) {
        if (!has_whole_lock) {
            viola_unlock(span->node, &lock);
            span_lock(&whole, &lock, VIOLA_EXCLUSIVE);
        }
        result = write_and_fill(span);
        span->is_partial = false;
    } else if (result >= 0) {
        result = write_locked(span, update_span);
    }
    viola_unlock(span->node, &lock);
    if (!result && span->is_partial)
        promote_if_complete(&whole);
    return result;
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

    /* Without parity, merging only helps a new stripe, which then needs one mark for all blocks. */
    if (!raid->parity && stripe_is_full(span->node, span->stripe))
        return write_batch(raid, &batch);

    struct batch *neighbour = covers_stripe(raid, &batch) ? NULL : find_neighbour(raid, &batch);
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

    streams_note_write(raid, request);
    raid->writes_in_flight++;
    int err = request_run_spans(node, request, write_span);
    raid->writes_in_flight--;
    return err;
}
