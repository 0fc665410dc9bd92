/* stream.c: sequential I/O, which a fast node is spared and a RAM cache reads ahead of. */
#include "cache.h"

/* A log that is written in small pieces gains the most from the cache, however long it gets. */
#define SMALLEST_BYPASS (128 * VIOLA_KIB)
#define FETCHED_BLOCKS 128

/* Pieces of one block continue a stream, and large requests may arrive a little out of order. */
static bool continues(const struct stream *stream, const struct viola_request *request)
{
    uint64_t slack = request->length >= SMALLEST_BYPASS ? 4 * request->length : 0;

    return stream->length && request->offset <= stream->end + slack &&
           stream->end <= request->offset + slack + BLOCK_BYTES;
}

/* The one that the request continues, or else the one that has been idle longest. */
static struct stream *find_stream(struct cache *cache, const struct viola_request *request)
{
    struct stream *idlest = cache->streams;

    for (struct stream *stream = cache->streams;
         stream < cache->streams + VIOLA_COUNT_OF(cache->streams); stream++) {
        if (continues(stream, request))
            return stream;
        idlest = stream->used_at < idlest->used_at ? stream : idlest;
    }
    *idlest = (struct stream){request->offset};
    return idlest;
}

/* The distance grows with the stream, and is made up once half of it has been read. */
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

bool stream_note(struct cache *cache, const struct viola_request *request)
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

/* Takes the start off the range. Its lock is exclusive, so that a reader who catches up waits for
 * it and does not ask the child again. */
static int fetch_some(struct cache *cache, struct blocks *rest)
{
    struct blocks blocks = {rest->first, viola_min(rest->first + FETCHED_BLOCKS, rest->end)};
    uint64_t length = (blocks.end - blocks.first) * BLOCK_BYTES;
    struct viola_lock lock;

    rest->first = blocks.end;
    struct viola_request request = {VIOLA_READ, 0, blocks.first * BLOCK_BYTES, length,
                                    viola_buffer_get(cache->node, length)};
    lock_blocks(cache, &lock, blocks, VIOLA_EXCLUSIVE);
    int err = read_locked(cache, &request, FOR_READ_AHEAD);
    viola_unlock(cache->node, &lock);
    viola_buffer_put(request.data);
    return err;
}

static int read_ahead_run(struct viola_node *node, struct viola_job *job)
{
    struct cache *cache = viola_state(node);

    for (bool was_busy = false; viola_job_sleep(job, was_busy ? 0 : VIOLA_FOREVER);) {
        was_busy = false;
        for (size_t i = 0; i < VIOLA_COUNT_OF(cache->streams); i++) {
            struct blocks *ahead = &cache->streams[i].ahead;

            was_busy |= ahead->first < ahead->end;
            if (ahead->first < ahead->end)
                fetch_some(cache, ahead);
        }
    }
    return 0;
}

int read_ahead_start(struct viola_node *node)
{
    static const char *const names[] = {"read-ahead 1", "read-ahead 2", "read-ahead 3",
                                        "read-ahead 4"};
    int err = 0;

    for (size_t i = 0; !err && i < VIOLA_COUNT_OF(names); i++)
        err = viola_chore_start(node, names[i], read_ahead_run);
    return err;
}

/* More than a quarter of the cache might only evict its own beginning. */
int cache_prefetch(struct viola_node *node, const struct viola_request *request)
{
    struct cache *cache = viola_state(node);
    struct blocks rest = blocks_of(request);
    int err = 0;

    rest.end =
        viola_min(viola_min(rest.end, rest.first + cache->slot_count / 4), cacheable_end(cache));
    while (!err && rest.first < rest.end && takes_new_blocks(cache))
        err = fetch_some(cache, &rest);
    return err;
}
