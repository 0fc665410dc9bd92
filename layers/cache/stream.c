/* stream.c: detects sequential I/O, which bypasses a fast node and makes a RAM cache read ahead. */
#include "cache.h"

/* Small requests never bypass: a log that is written in small pieces gains most from the cache. */
#define SMALLEST_BYPASS (128 * VIOLA_KIB)

/* Pieces of one block continue a stream, and large requests may arrive a little out of order. */
static bool continues(const struct stream *stream, const struct viola_request *request)
{
    uint64_t slack = request->length >= SMALLEST_BYPASS ? 4 * request->length : 0;

    return stream->length && request->offset <= stream->end + slack &&
           stream->end <= request->offset + slack + BLOCK_BYTES;
}

/* Returns the stream that the request continues, or else reuses the stream that is idle longest. */
static struct stream *find_stream(struct cache *cache, const struct viola_request *request)
{
    struct stream *oldest = cache->streams;

    for (struct stream *stream = cache->streams;
         stream < cache->streams + VIOLA_COUNT_OF(cache->streams); stream++) {
        if (continues(stream, request))
            return stream;
        oldest = stream->used_at < oldest->used_at ? stream : oldest;
    }
    *oldest = (struct stream){request->offset};
    return oldest;
}

/* The read-ahead distance grows with the stream, and is refilled once half of it has been read. */
static void plan_ahead(struct cache *cache, struct stream *stream)
{
    uint64_t next = stream->end / BLOCK_BYTES;
    uint64_t distance =
        viola_min(viola_min(4 * stream->length, cache->read_ahead), cache->capacity / 8) /
        BLOCK_BYTES;

    stream->ahead.first = viola_max(stream->ahead.first, next);
    if (stream->ahead.end > next + distance / 2 || stream->ahead.end == cacheable_end(cache))
        return;
    stream->ahead.end = viola_min(next + distance, cacheable_end(cache));
    viola_jobs_wake(cache->node);
}

bool stream_record(struct cache *cache, const struct viola_request *request)
{
    struct stream *stream = find_stream(cache, request);
    uint64_t end = viola_max(stream->end, request->offset + request->length);

    stream->length += end - stream->end;
    stream->end = end;
    stream->used_at = ++cache->requests;
    if (cache->ram && request->op == VIOLA_READ) {
        if (cache->read_ahead && stream->length > request->length)
            plan_ahead(cache, stream);
        return false;
    }

    bool is_bypass =
        cache->bypass && stream->length > cache->bypass && request->length >= SMALLEST_BYPASS;
    cache->bypassed_bytes += is_bypass ? request->length : 0;
    return is_bypass;
}
