/* relay.c: feeding a pipeline its file, and passing messages between its stages. */
#include <stdlib.h>

#include "view.h"

/* A flood of messages must not keep the thread from its other work. */
#define MESSAGES_PER_TURN 32

/* Only a chunk beyond all earlier chunks is progress, so seeking back and forth is not. */
static void record_progress(struct run *run, struct ring *ring, uint64_t offset)
{
    uint64_t chunks = viola_divide_up(offset, CHUNK_BYTES);

    if (chunks <= ring->furthest)
        return;
    ring->furthest = chunks;
    run->progress_at = viola_now();
    for (size_t i = 0; i < run->stage_count; i++)
        run->relays[i].cpu_time_at_progress = run->relays[i].cpu_time;
}

/* A worker that does not read its messages stalls, which the class notices. */
static void send_downstream(struct run *run, size_t link, const struct message *message)
{
    struct ring *ring = &run->rings[link];

    record_progress(run, ring, message->offset + message->length);
    if (message->type == MESSAGE_PASSED)
        return;
    if (link < run->stage_count)
        worker_send(&run->relays[link].worker, message, NULL, 0);
    else if (message->type == MESSAGE_DATA)
        run->arrived[ring->sent % RING_SLOTS] = *message;
    else
        run->intake.size = message->offset;
    ring->sent += message->type == MESSAGE_DATA;
    if (link == run->stage_count)
        viola_wake(&run->delivered);
}

bool relay_upstream(struct run *run, size_t link, const struct message *message)
{
    struct ring *ring = &run->rings[link];
    struct message copy = {message->type, .offset = message->offset};
    bool is_seek = message->type == MESSAGE_SEEK;

    if (is_seek ? copy.offset % CHUNK_BYTES || copy.offset > PAST_THE_END
                : ring->freed == ring->sent)
        return false;
    ring->freed += !is_seek;
    if (link && is_seek)
        copy.point = index_find(run->file, link - 1, copy.offset);
    if (link) {
        worker_send(&run->relays[link - 1].worker, &copy, NULL, 0);
        return true;
    }
    if (is_seek) {
        run->feed_offset = copy.offset;
        run->feed_seeks++;
    }
    viola_wake(&run->has_room);
    return true;
}

static bool take_output(struct run *run, size_t stage, const struct message *message)
{
    const struct ring *ring = &run->rings[stage + 1];
    uint64_t limit = run->file->facts.size + run->file->recipe->class->limits.max_growth;
    bool is_data = message->type == MESSAGE_DATA;
    struct message copy = {message->type, is_data ? message->length : 0, message->offset};

    if (copy.offset > limit || copy.offset + copy.length > limit)
        return false;
    if (is_data && (copy.offset % CHUNK_BYTES || copy.length > CHUNK_BYTES ||
                    ring->sent - ring->freed == RING_SLOTS))
        return false;
    if (message->type != MESSAGE_PASSED && copy.length < CHUNK_BYTES)
        index_set_size(run->file, stage, copy.offset + copy.length);
    send_downstream(run, stage + 1, &copy);
    return true;
}

static bool take_message(struct run *run, size_t stage, const struct message *message)
{
    switch (message->type) {
    case MESSAGE_SEEK:
    case MESSAGE_FREE:
        return relay_upstream(run, stage, message);
    case MESSAGE_DATA:
    case MESSAGE_END:
    case MESSAGE_PASSED:
        return take_output(run, stage, message);
    case MESSAGE_POINT:
        index_add(run->file, stage, &message->point);
        return true;
    default:
        return message->type == MESSAGE_READY;
    }
}

/* run_stop() kills the worker, which ends this fiber's wait. */
void relay_run(void *context)
{
    struct relay *relay = context;
    struct run *run = relay->run;
    size_t stage = (size_t)(relay - run->relays);

    for (unsigned count = 1; !run->is_stopped; count++) {
        struct message message = {0};
        struct reason reason;
        ssize_t result = worker_receive(&relay->worker, &message, NULL, 0, VIOLA_FOREVER, &reason);

        if (result == -EPIPE)
            run_fail(run, stage, reason.text);
        else if (!result && !run->is_stopped && !take_message(run, stage, &message))
            run_fail(run, stage, "it broke the protocol");
        else if (count % MESSAGES_PER_TURN == 0)
            viola_sleep(0);
    }
    worker_end(&relay->worker);
    run_unref(run);
}

/* The file is read into a private buffer, since layers beneath may verify, cache or repair from
 * it. */
static int feed(struct run *run, char *buffer)
{
    uint64_t size = run->file->facts.size, offset = run->feed_offset, seeks = run->feed_seeks;
    uint64_t length = offset < size ? viola_min(FEED_SLOTS * CHUNK_BYTES, size - offset) : 0;

    run->is_feeding = true;
    run->feeding_since = viola_now();
    int err = base_read(run->file, buffer, length, offset);
    run->is_feeding = false;
    if (err || seeks != run->feed_seeks)
        return err;
    for (uint64_t done = 0; done < length; done += CHUNK_BYTES) {
        struct message chunk = {MESSAGE_DATA, (uint32_t)viola_min(CHUNK_BYTES, length - done),
                                offset + done};

        memcpy(run->first_ring + run->rings[0].sent % RING_SLOTS * CHUNK_BYTES, buffer + done,
               chunk.length);
        send_downstream(run, 0, &chunk);
    }
    /* The first stage knows the size, and so asks for nothing past it. */
    run->feed_offset = offset + length < size ? offset + length : UNKNOWN_SIZE;
    return 0;
}

void feeder_run(void *context)
{
    struct run *run = context;
    const struct ring *ring = &run->rings[0];
    char *buffer = aligned_alloc(4096, FEED_SLOTS * CHUNK_BYTES);
    int err = buffer ? 0 : -ENOMEM;

    while (!err && !run->is_stopped) {
        if (run->feed_offset == UNKNOWN_SIZE || ring->sent - ring->freed > RING_SLOTS - FEED_SLOTS)
            viola_wait(&run->has_room, VIOLA_FOREVER);
        else
            err = feed(run, buffer);
    }
    free(buffer);
    run_stop(run, err);
    run_unref(run);
}
