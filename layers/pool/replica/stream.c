/* stream.c: packing changes into frames. One batch is read while the other is being sent. */
#include "../io/io.h"
#include "transfer.h"

#define BATCHES_PER_SECOND 16 /* at least, under a rate */

struct stream_state {
    struct transfer *transfer;
    struct scan scan;
    struct batch batches[2], *filling;
    struct frame frames[BATCH_FRAMES];
    size_t batch_frames; /* fewer than BATCH_FRAMES while memory is short */
    uint64_t may_send_at;
};

static uint64_t end_of(const struct stream_state *stream)
{
    return stream->transfer->order.size / BLOCK_BYTES;
}

/* Chooses a frame's spans, and subtracts their data blocks from `allowance`. */
static int plan_frame(struct stream_state *stream, struct frame *frame, uint64_t *allowance)
{
    uint64_t room = viola_min(FRAME_BLOCKS, *allowance);
    struct frame_end *end = &frame->end;

    *end = (struct frame_end){stream->scan.block, .ticket = stream->transfer->order.ticket};
    while (room && end->span_count < FRAME_SPANS && stream->scan.block < end_of(stream)) {
        struct span *span = &frame->spans[end->span_count];
        int err = scan_next(&stream->scan, room, span);

        if (err)
            return err;
        end->span_count += span->count != 0;
        room -= span->is_hole ? 0 : span->count;
        *allowance -= span->is_hole ? 0 : span->count;
    }
    end->to = stream->scan.block;
    return 0;
}

static int fill_frame(void *context, size_t index)
{
    const struct stream_state *stream = context;
    const struct frame *frame = &stream->frames[index];
    char *start = stream->filling->memory + index * FRAME_BYTES, *at = start;

    for (size_t i = 0; i < frame->end.span_count; i++) {
        const struct span *span = &frame->spans[i];
        struct viola_request read = {VIOLA_READ, 0, span->first * BLOCK_BYTES,
                                     span->is_hole ? 0 : span->count * BLOCK_BYTES, at};
        int err = read.length ? version_read(stream->scan.pool, stream->scan.version, &read) : 0;

        if (err)
            return err;
        at += read.length;
    }
    at = mempcpy(at, frame->spans, frame->end.span_count * sizeof(struct span));
    at = mempcpy(at, &frame->end, sizeof(frame->end));
    stream->filling->lengths[index] = (size_t)(at - start);
    return 0;
}

/* Reports progress here, so that only local reading counts as the job's share of the pool's
 * time. */
static int fill_batch(struct stream_state *stream, struct batch *batch)
{
    struct transfer *transfer = stream->transfer;
    uint64_t allowance = transfer->rate
                             ? viola_divide_up(transfer->rate, BATCHES_PER_SECOND * BLOCK_BYTES)
                             : UINT64_MAX;
    int err = viola_job_must_stop(transfer->job) ? -ECANCELED : 0;

    stream->filling = batch;
    batch->count = 0;
    while (!err && allowance && batch->count < stream->batch_frames &&
           stream->scan.block < end_of(stream))
        err = plan_frame(stream, &stream->frames[batch->count++], &allowance);
    if (!err)
        err = viola_parallel(batch->count, fill_frame, stream);
    if (err && err != -ECANCELED)
        return refuse(&transfer->reason, -err, "cannot read '%s': %s",
                      transfer->snapshot->saved.name, strerror(-err));
    transfer->route->percent = stream->scan.block * 100 / end_of(stream);
    if (!viola_job_progress(transfer->job, stream->scan.block * BLOCK_BYTES, transfer->order.size))
        return -ECANCELED;
    return err;
}

/* Waits as the rate requires. Time lost to a slow disk or network is not made up by a burst. */
static int keep_to_rate(struct stream_state *stream, const struct batch *batch)
{
    struct transfer *transfer = stream->transfer;
    uint64_t bytes = 0;

    for (size_t i = 0; i < batch->count; i++)
        bytes += batch->lengths[i];
    transfer->sent += bytes;
    if (!transfer->rate)
        return 0;
    stream->may_send_at =
        viola_max(stream->may_send_at + bytes * VIOLA_SECOND / transfer->rate, viola_now());
    for (uint64_t now; (now = viola_now()) < stream->may_send_at;)
        if (transfer->route->is_cancelled ||
            !viola_job_sleep(transfer->job, stream->may_send_at - now))
            return -ECANCELED;
    return 0;
}

static int send_batches(struct stream_state *stream)
{
    int err = 0;

    for (size_t turn = 0; !err && stream->scan.block < end_of(stream); turn++) {
        struct batch *batch = &stream->batches[turn % 2];

        err = stream->transfer->route->is_cancelled ? -ECANCELED : batch_await(batch);
        if (!err)
            err = fill_batch(stream, batch);
        if (!err)
            err = keep_to_rate(stream, batch);
        if (!err)
            err = batch_send(batch);
    }
    for (size_t i = 0; i < 2 && (!err || err == -EREMOTEIO); i++)
        err = batch_await(&stream->batches[i]);
    return err;
}

/* Charges memory for two batches and returns the bytes, or zero if two frames each do not fit. */
static size_t charge_batches(void)
{
    for (size_t frames = BATCH_FRAMES; frames > 1; frames /= 2)
        if (viola_charge_memory(2 * frames * FRAME_BYTES))
            return 2 * frames * FRAME_BYTES;
    return 0;
}

int stream_changes(struct transfer *transfer, uint64_t block)
{
    size_t charged = charge_batches(), frames = viola_max(charged / (2 * FRAME_BYTES), 1);
    struct stream_state *stream = calloc(1, sizeof(*stream));
    char *memory = aligned_alloc(BLOCK_BYTES, 2 * frames * FRAME_BYTES);
    int err = -ENOMEM;

    if (stream && memory) {
        stream->transfer = transfer;
        stream->batch_frames = frames;
        stream->scan =
            (struct scan){transfer->pool, transfer->job, transfer->snapshot, transfer->base, block};
        stream->may_send_at = viola_now();
        for (size_t i = 0; i < 2; i++)
            stream->batches[i] =
                (struct batch){&transfer->connection, memory + i * frames * FRAME_BYTES,
                               (1 + i * BATCH_FRAMES) * FRAME_BYTES};
        err = send_batches(stream);
    }
    /* Frames may still be in flight from `memory`, unless the error is the inbox's refusal. */
    if (err && err != -EREMOTEIO)
        connection_close(&transfer->connection);
    free(memory);
    free(stream);
    viola_refund_memory(charged);
    return err;
}
