/* status.c: block status, with one chunk for each context. */
#include <assert.h>

#include "base/bytes.h"
#include "frontend/nbd/connection.h"
#include "graph/io/export.h"
#include "runtime/extents.h"

static_assert(VIOLA_EXTENT_HOLE == 1 && VIOLA_EXTENT_ZERO == 2, "these are base:allocation's bits");

/* Room for a chunk's header. Extents are shorter on the wire, so they are converted in place. */
#define HEADROOM 32

static uint8_t *put_extents(uint8_t *at, const struct extents *extents, uint32_t known_flags)
{
    for (size_t i = 0; i < extents->count; i++) {
        struct extent extent = extents->items[i];

        at = put_be32(put_be32(at, (uint32_t)extent.length), extent.flags & known_flags);
    }
    return at;
}

int status_run(struct command *command)
{
    const struct contexts *contexts = &command->connection->contexts;
    struct session *session = &command->connection->session;
    size_t share = align_down(STATUS_BYTES / contexts->count, sizeof(struct extent));
    struct viola_request request = command->request;
    uint8_t *start = command->buffer, *at = start;

    for (size_t i = 0; i < contexts->count; i++) {
        const char *mark = contexts->marks[i];
        struct extents extents = {
            .items = (struct extent *)(start + i * share + HEADROOM),
            .capacity =
                command->flags & NBD_REQ_ONE ? 1 : (share - HEADROOM) / sizeof(struct extent),
            .limit = request.length,
        };

        request.data = &extents;
        int err = mark ? export_describe_changes(session->export, &request, mark)
                       : session_submit(session, &request);
        if (err)
            return err;
        at = put_chunk_at(at, command->cookie, NBD_CHUNK_BLOCK_STATUS, 4 + 8 * extents.count,
                          i + 1 == contexts->count);
        at = put_extents(put_be32(at, (uint32_t)i + 1), &extents, mark ? 1 : 3);
    }
    command->payload_length = (size_t)(at - start);
    return 0;
}
