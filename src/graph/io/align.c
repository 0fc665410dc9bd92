/*
 * align.c: serves requests at any byte offset, for layers that take only whole blocks.
 *
 * Invariants:
 *  - A write to part of a block locks that block exclusively, from its read to its write.
 *  - Every other write takes a shared lock, so that a read-modify-write cannot undo it.
 *  - The lock is taken before the buffer, and a request has one buffer at a time.
 */

#include "graph/io/request.h"
#include "runtime/extents.h"

#define LARGEST_BOUNCE MIB

/* The blocks that a range touches. The node's last block may be short. */
static struct span outer_blocks(const struct viola_node *node, struct span span)
{
    return (struct span){align_down(span.start, node->alignment),
                         min_u64(align_up(span.end, node->alignment), node->size)};
}

/* The blocks that a range covers whole. If there are none, an empty span within the range. */
static struct span inner_blocks(const struct viola_node *node, struct span span)
{
    uint64_t start = min_u64(align_up(span.start, node->alignment), span.end);
    uint64_t end = span.end == node->size ? span.end : align_down(span.end, node->alignment);

    return (struct span){start, max_u64(start, end)};
}

static int read_blocks(struct viola_node *node, void *buffer, struct span span)
{
    return node_dispatch(
        node, &(struct viola_request){VIOLA_READ, 0, span.start, span.end - span.start, buffer});
}

/* Does the part of a read, write or zero that lies in `blocks`. */
static int bounce_once(struct viola_node *node, const struct viola_request *request,
                       struct span wanted, struct span blocks, char *buffer)
{
    struct span part = {max_u64(wanted.start, blocks.start), min_u64(wanted.end, blocks.end)};
    uint64_t last_block = align_down(blocks.end - 1, node->alignment);
    char *inside = buffer + (part.start - blocks.start);
    size_t length = part.end - part.start, skip = part.start - request->offset;
    bool has_head = part.start > blocks.start, has_tail = part.end < blocks.end;
    int err = 0;

    if (request->op == VIOLA_READ) {
        err = read_blocks(node, buffer, blocks);
        if (!err)
            memcpy((char *)request->data + skip, inside, length);
        return err;
    }

    if (has_head)
        err = read_blocks(node, buffer, outer_blocks(node, span_of(blocks.start, 1)));
    if (!err && has_tail && !(has_head && last_block == blocks.start))
        err = read_blocks(node, buffer + (last_block - blocks.start),
                          (struct span){last_block, blocks.end});
    if (err)
        return err;
    if (request->op == VIOLA_WRITE)
        memcpy(inside, (char *)request->data + skip, length);
    else
        memset(inside, 0, length);
    return node_dispatch(node,
                         &(struct viola_request){VIOLA_WRITE, request->flags & VIOLA_FUA,
                                                 blocks.start, blocks.end - blocks.start, buffer});
}

static int bounce(struct viola_node *node, const struct viola_request *request, struct span wanted)
{
    if (wanted.start == wanted.end)
        return 0;

    struct span blocks = outer_blocks(node, wanted);
    size_t size = min_u64(blocks.end - blocks.start, LARGEST_BOUNCE);
    char *buffer = buffer_try(size);
    int err = 0;

    if (!buffer) {
        struct reserve *reserve =
            node->volume.owner ? &node->volume.owner->io.volume_reserve : &node->io.bounce_reserve;

        size = min_u64(size, reserve->size);
        buffer = buffer_get(reserve, size);
    }
    for (uint64_t at = blocks.start; !err && at < blocks.end; at += size)
        err = bounce_once(node, request, wanted, (struct span){at, min_u64(at + size, blocks.end)},
                          buffer);
    viola_buffer_put(buffer);
    return err;
}

static int dispatch_span(struct viola_node *node, const struct viola_request *request,
                         struct span span)
{
    struct viola_request part =
        request_part(request, span.start - request->offset, span.end - span.start);

    return part.length ? node_dispatch(node, &part) : 0;
}

/* Nothing is claimed about part of a block unless it holds for the whole block. */
static int describe_partial_block(struct viola_node *node, const struct viola_request *request,
                                  struct span part)
{
    if (part.start == part.end)
        return 0;

    struct span block = outer_blocks(node, part);
    uint64_t length = block.end - block.start;
    struct extent extent = {0};
    struct extents one = {.items = &extent, .capacity = 1, .limit = length};
    int err =
        node_dispatch(node, &(struct viola_request){VIOLA_EXTENTS, 0, block.start, length, &one});

    if (!err)
        viola_extent_add(request, part.end - part.start,
                         extent.length == length ? extent.flags : 0);
    return err;
}

static int run_misaligned(struct viola_node *node, const struct viola_request *request)
{
    struct span span = span_of(request->offset, request->length);
    struct span whole = inner_blocks(node, span);
    struct span head = {span.start, whole.start}, tail = {whole.end, span.end};
    int err;

    switch (request->op) {
    case VIOLA_READ:
    case VIOLA_WRITE:
        return bounce(node, request, span);
    case VIOLA_ZERO:
        /* The middle first: a fast zero that is refused must leave the data untouched. */
        err = dispatch_span(node, request, whole);
        err = err ? err : bounce(node, request, head);
        return err ? err : bounce(node, request, tail);
    case VIOLA_EXTENTS:
        err = describe_partial_block(node, request, head);
        err = err ? err : dispatch_span(node, request, whole);
        return err ? err : describe_partial_block(node, request, tail);
    default:
        return dispatch_span(node, request, whole);
    }
}

static bool fits(const struct viola_node *node, const struct viola_request *request)
{
    uint64_t end = request->offset + request->length, mask = node->alignment - 1;
    uintptr_t address = op_has_payload(request->op) ? (uintptr_t)request->data : 0;

    return !(request->offset & mask) && (!(end & mask) || end == node->size) &&
           !(address & mask & (PAGE_BYTES - 1));
}

static int run(struct viola_node *node, const struct viola_request *request)
{
    return fits(node, request) ? node_dispatch(node, request) : run_misaligned(node, request);
}

int node_align(struct viola_node *node, const struct viola_request *request)
{
    if (!op_changes_data(request->op))
        return run(node, request);

    /* A short last block is locked as a partial one, since the node may grow meanwhile. */
    uint64_t start = request->offset, end = start + request->length;
    struct span blocks = {align_down(start, node->alignment), align_up(end, node->alignment)};
    struct range_hold hold;

    range_lock(&node->io.block_locks, &hold, blocks, blocks.start != start || blocks.end != end);
    int err = run(node, request);
    range_unlock(&node->io.block_locks, &hold);
    return err;
}
