/* dispatch.c: hands aligned requests to the layer, and splits or emulates them where it must. */
#include "graph/core/store_hooks.h"
#include "graph/io/request.h"
#include "runtime/extents.h"

#define ZEROES_BYTES MIB

/* This array is never written, so it takes no memory. */
static _Alignas(PAGE_BYTES) char zeroes[ZEROES_BYTES];

const char *op_name(uint32_t op)
{
    static const char *const names[] = {"read",  "write",    "zero",        "trim",
                                        "flush", "prefetch", "block status"};

    return names[op];
}

static viola_handler *handler_for(const struct viola_layer *layer, uint32_t op)
{
    viola_handler *own = op == VIOLA_READ       ? layer->read
                         : op == VIOLA_WRITE    ? layer->write
                         : op == VIOLA_ZERO     ? layer->zero
                         : op == VIOLA_TRIM     ? layer->trim
                         : op == VIOLA_FLUSH    ? layer->flush
                         : op == VIOLA_PREFETCH ? layer->prefetch
                                                : layer->extents;

    return own ? own : layer->io;
}

struct split {
    struct viola_node *node;
    const struct viola_request *request;
};

static int run_piece(void *context, size_t index)
{
    const struct split *split = context;
    uint64_t most = split->node->max_transfer, skip = index * most;
    struct viola_request piece =
        request_part(split->request, skip, min_u64(most, split->request->length - skip));

    return node_dispatch(split->node, &piece);
}

static int write_zeroes(struct viola_node *node, const struct viola_request *request)
{
    for (uint64_t done = 0; done < request->length; done += ZEROES_BYTES) {
        struct viola_request write = {VIOLA_WRITE, request->flags & VIOLA_FUA,
                                      request->offset + done,
                                      min_u64(request->length - done, ZEROES_BYTES), zeroes};

        /* A layer that never waits would otherwise keep the thread for gigabytes. */
        if (done)
            viola_sleep(0);
        int err = node_dispatch(node, &write);
        if (err)
            return err;
    }
    return 0;
}

/* On success the whole range is described, or the list is full, so that a parent can go on to its
 * next child. */
static int describe(struct viola_node *node, viola_handler *handler,
                    const struct viola_request *request)
{
    struct extents *extents = request->data;
    uint64_t outer_limit = extents->limit, start = extents->covered;
    int err = 0;

    extents->limit = min_u64(outer_limit, start + request->length);
    while (!err && !extents->is_full && extents->covered < extents->limit) {
        uint64_t done = extents->covered - start;
        struct viola_request rest = request_part(request, done, request->length - done);

        if (handler && done % node->alignment == 0)
            err = handler(node, &rest);
        if (err == -EOPNOTSUPP)
            err = 0;
        if (!err && extents->covered - start == done)
            viola_extent_add(&rest, rest.length, 0);
    }
    extents->limit = outer_limit;
    return err;
}

static int flush(struct viola_node *node, viola_handler *handler,
                 const struct viola_request *request)
{
    if (node->volume.owner) {
        int err = node->layer->flush ? node->layer->flush(node, request) : 0;

        node->volume.owner->io.last_write++;
        return err ? err : node_flush(node->volume.owner);
    }
    if (!node->store || spec_has_side_store(node->spec))
        return (handler ? handler : viola_flush_children)(node, request);

    int err = handler ? handler(node, request) : 0;
    return err ? err : store_hooks->flush(node);
}

/* Disks and servers offer discard or zeroing and then reject it, with almost any errno. */
static bool is_rejected_offload(const struct viola_node *node, const struct viola_request *request,
                                int err)
{
    return err && err != VIOLA_GONE && err != -ETIMEDOUT && op_changes_data(request->op) &&
           node_is_sink(node);
}

static int dispatch_without_payload(struct viola_node *node, viola_handler *handler,
                                    const struct viola_request *request)
{
    if (request->op == VIOLA_EXTENTS)
        return describe(node, handler, request);
    if (request->op == VIOLA_FLUSH)
        return flush(node, handler, request);

    int err = handler ? handler(node, request) : -EOPNOTSUPP;
    /* Only a fast zero that was refused as such is sure to have changed nothing. */
    if (request->op == VIOLA_ZERO && is_refused_fast_zero(request, err))
        return err;
    if (err != -EOPNOTSUPP && !is_rejected_offload(node, request, err))
        return err;
    return request->op == VIOLA_ZERO ? write_zeroes(node, request) : 0;
}

int node_dispatch(struct viola_node *node, const struct viola_request *request)
{
    viola_handler *handler = handler_for(node->layer, request->op);
    uint64_t most = node->max_transfer;
    struct activity outer = activity_swap(
        (struct activity){node->actor, op_name(request->op), request->offset, request->length});
    int err;

    if (!op_has_payload(request->op))
        err = dispatch_without_payload(node, handler, request);
    else if (most && request->length > most)
        err = viola_parallel(viola_divide_up(request->length, most), run_piece,
                             &(struct split){node, request});
    else
        err = handler(node, request);
    activity_swap(outer);

    struct viola_node *owner = node_or_owner(node);
    if (!err && owner->store && (op_changes_data(request->op) || request->op == VIOLA_FLUSH))
        err = store_hooks->await_record(owner);
    /* A count of bytes, or an errno without its sign, must not pass for success. */
    return err > 0 ? -EIO : err;
}
