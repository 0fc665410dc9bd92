/*
 * streams.c: noticing a client that writes in order and flushes often, as to a database's log.
 *
 * A flush after a block's first write costs the members a second flush. For such a stream it is
 * cheaper to fill each stripe once, so that the writes that follow are overwrites.
 */
#include "io.h"

int raid_flush(struct viola_node *node, const struct viola_request *request)
{
    struct raid *raid = viola_state(node);

    raid->flushes++;
    return 0;
}

/* A log writes its last block again when it appends to that block. */
static bool continues(const struct stream *stream, const struct viola_request *request)
{
    return stream->end - request->offset <= BLOCK_BYTES;
}

void streams_note_write(struct raid *raid, const struct viola_request *request)
{
    size_t index = 0;

    while (index < STREAMS - 1 && !continues(&raid->streams[index], request))
        index++;

    struct stream stream = raid->streams[index];
    if (!continues(&stream, request))
        stream = (struct stream){request->offset, .flushes_before = raid->flushes};
    stream.end = request->offset + request->length;
    memmove(raid->streams + 1, raid->streams, index * sizeof(stream));
    raid->streams[0] = stream;
}

/* A stream must have written half a stripe before, which bounds what a needless fill wastes. */
bool is_in_flushed_stream(const struct raid *raid, uint64_t offset)
{
    uint64_t half = raid->stripe_bytes / 2;

    for (const struct stream *each = raid->streams; each < raid->streams + STREAMS; each++)
        if (offset >= each->start + half && offset < each->end &&
            raid->flushes - each->flushes_before > (offset - each->start) / half)
            return true;
    return false;
}
