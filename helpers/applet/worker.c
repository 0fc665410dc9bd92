/* worker.c: one stage of a pipeline, between two rings. */
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "stream.h"

#define MOST_WORDS 256

static struct viola_stream stream;

static struct {
    const char *ring;
    struct intake intake;
    bool holds_slot;
    /* What came while the applet was busy with its output. */
    struct message waiting[RING_SLOTS];
    uint64_t arrived;
} input;

static struct {
    char *ring;
    uint64_t sent, freed;
    uint64_t offset, limit;
    uint64_t run_start, first_wanted;
    uint64_t last_point; /* its two offsets together */
    bool is_running, has_seek;
    struct message seek;
} output;

/* A seek lets the present run continue if that is the shortest way to the offset. */
static void note_seek(const struct message *seek)
{
    output.has_seek |= !output.is_running || stream.applet.locate ||
                       seek->offset < viola_round_down(output.offset, CHUNK_BYTES) ||
                       seek->offset < output.run_start || seek->point.output > output.offset;
    output.seek = *seek;
    output.first_wanted = seek->offset;
}

static bool hear(bool waits)
{
    struct message message;

    if (channel_receive(&message, NULL, 0, waits) < 0)
        return false;
    if (message.type == MESSAGE_SEEK)
        note_seek(&message);
    else if (message.type == MESSAGE_FREE)
        output.freed++;
    else if (message.type == MESSAGE_DATA)
        input.waiting[input.arrived++ % RING_SLOTS] = message;
    else if (message.type == MESSAGE_END)
        input.intake.size = message.offset;
    return true;
}

static void free_slot(void)
{
    channel_send(&(struct message){MESSAGE_FREE}, NULL, 0);
}

static ssize_t fetch(struct viola_stream *unused, uint64_t offset, const char **data)
{
    struct intake *intake = &input.intake;

    if (input.holds_slot)
        free_slot();
    input.holds_slot = false;
    if (offset < intake->size && intake_must_seek(intake, offset)) {
        channel_send(&(struct message){MESSAGE_SEEK, .offset = offset}, NULL, 0);
        intake->expected = offset;
    }
    while (!output.has_seek && offset < intake->size) {
        if (intake->received == input.arrived) {
            hear(true);
            continue;
        }

        const struct message *chunk = &input.waiting[intake->received % RING_SLOTS];
        size_t slot;
        if (intake_take(intake, chunk, &slot) && chunk->offset == offset) {
            input.holds_slot = true;
            *data = input.ring + slot * CHUNK_BYTES;
            return chunk->length;
        }
        free_slot();
    }
    return output.has_seek ? -ECANCELED : 0;
}

static int measure(struct viola_stream *unused, uint64_t *size)
{
    ssize_t result = 0;

    if (input.intake.size == UNKNOWN_SIZE) {
        stream.chunk = NULL;
        result = fetch(&stream, PAST_THE_END, &(const char *){NULL});
    }
    *size = input.intake.size;
    return (int)result;
}

static int await_slot(void)
{
    while (!output.has_seek && output.sent - output.freed == RING_SLOTS)
        hear(true);
    return output.has_seek ? -ECANCELED : 0;
}

static void end_chunk(uint64_t start)
{
    struct message message = {MESSAGE_DATA, (uint32_t)(output.offset - start), start};

    if (output.offset > output.limit)
        give_up("its output is over the limit that its class's 'max-growth' sets");
    if (start < output.first_wanted)
        message = (struct message){message.length == CHUNK_BYTES ? MESSAGE_PASSED : MESSAGE_END,
                                   .offset = output.offset};
    output.sent += message.type == MESSAGE_DATA;
    channel_send(&message, NULL, 0);
}

static int emit(struct viola_stream *unused, const char *data, size_t length)
{
    while (length) {
        size_t used = output.offset % CHUNK_BYTES, count = viola_min(length, CHUNK_BYTES - used);

        if (await_slot() < 0)
            return -ECANCELED;
        memcpy(output.ring + output.sent % RING_SLOTS * CHUNK_BYTES + used, data, count);
        output.offset += count;
        data += count;
        length -= count;
        if (used + count == CHUNK_BYTES) {
            end_chunk(output.offset - CHUNK_BYTES);
            while (hear(false))
                continue;
        }
    }
    return 0;
}

static void tell_point(struct viola_stream *unused, uint64_t offset, uint64_t word)
{
    if (output.has_seek || stream.applet.locate ||
        offset + output.offset < output.last_point + CHUNK_BYTES)
        return;
    output.last_point = offset + output.offset;
    channel_send(&(struct message){MESSAGE_POINT, .point = {offset, output.offset, word}}, NULL, 0);
}

static int run_from_seek(void)
{
    struct viola_point from = output.seek.point;

    output.has_seek = false;
    *stream.reason = '\0';

    int err = stream.applet.locate ? stream.applet.locate(&stream, output.first_wanted, &from) : 0;
    if (err || output.has_seek)
        return err;
    if (from.output > output.first_wanted)
        return viola_refuse(&stream, "it located a point past what was sought");
    output.offset = output.run_start = from.output;
    output.last_point = from.input + from.output;
    output.is_running = true;
    err = stream_run(&stream, &from);
    output.is_running = false;
    if (!err && await_slot() == 0)
        end_chunk(viola_round_down(output.offset, CHUNK_BYTES));
    return err;
}

static void *map_ring(int fd, int protection)
{
    void *ring = mmap(NULL, RING_BYTES, protection, MAP_SHARED, fd, 0);

    close(fd);
    return ring == MAP_FAILED ? NULL : ring;
}

/* Returns the applet's file. */
static int receive_start(struct start *start)
{
    static char payload[LARGEST_PAYLOAD + 1], *words[MOST_WORDS + 1];
    struct message message;
    struct stat file;
    ssize_t length = channel_receive(&message, payload, LARGEST_PAYLOAD, true);
    size_t count = 0;

    memcpy(start, payload, sizeof(*start));
    if (message.type != MESSAGE_START || start->version != PROTOCOL_VERSION)
        give_up("its worker is of another release; restart the daemon");
    stream.key = payload + sizeof(*start);
    stream.key_length = start->key_length;
    for (char *word = payload + sizeof(*start) + start->key_length; word < payload + length;
         word += strlen(word) + 1) {
        if (count == MOST_WORDS)
            give_up("it has over %d arguments", MOST_WORDS - 1);
        words[count++] = word;
    }
    stream.words = words + 1;

    int fd = words[0] ? open(words[0], O_RDONLY | O_CLOEXEC) : -1;
    if (fd < 0 || fstat(fd, &file) < 0)
        give_up("cannot open its file: %m");
    if (stamp_of(&file) != start->stamp)
        give_up("%s has been replaced; the verb 'refresh' takes the new one", words[0]);
    return fd;
}

void worker_main(void)
{
    static const struct plumbing plumbing = {fetch, measure, emit, tell_point};
    struct start start;
    int fd = receive_start(&start);

    sandbox_drop_privileges();
    /* A worker that only validates its arguments has no rings. */
    input.ring = map_ring(INPUT_FD, PROT_READ);
    output.ring = map_ring(OUTPUT_FD, PROT_READ | PROT_WRITE);
    input.intake = (struct intake){.expected = UNKNOWN_SIZE, .size = start.input_size};
    output.limit = start.largest_output;
    stream.identity = start.identity;
    applet_load(&stream, fd, start.memory);
    stream.plumbing = &plumbing;
    channel_send(
        &(struct message){MESSAGE_READY, (stream.applet.locate ? TRAIT_LOCATES : 0) |
                                             (stream.applet.run ? 0 : TRAIT_CHANGES_NOTHING)},
        NULL, 0);
    for (;;) {
        while (hear(!output.has_seek))
            continue;
        if (!input.ring || !output.ring)
            give_up("cannot map its shared memory");

        int err = run_from_seek();
        if (err && !output.has_seek)
            stream_give_up(&stream, err);
    }
}
