/* child_io.c: the requests that a layer sends to its children. */

#include "graph/core/store_hooks.h"
#include "graph/io/request.h"
#include "runtime/extents.h"

uint64_t window_size(const struct window *window, uint64_t child_size)
{
    uint64_t rest = subtract_or_zero(align_down(child_size, PAGE_BYTES), window->start);
    uint64_t stride = window->gap + window->run;

    if (!window->gap)
        return rest;
    return rest / stride * window->run + subtract_or_zero(rest % stride, window->gap);
}

static int window_submit(struct viola_child *edge, const struct viola_request *request)
{
    const struct window *window = &edge->window;

    if (request->offset > window->size || request->length > window->size - request->offset)
        return -EINVAL;
    for (uint64_t done = 0; done < request->length;) {
        uint64_t offset = request->offset + done, length = request->length - done;

        if (window->gap) {
            length = min_u64(length, window->run - offset % window->run);
            offset += (offset / window->run + 1) * window->gap;
        }

        struct viola_request part = request_part(request, done, length);
        part.offset = window->start + offset;
        /* A refused fast zero must leave the data untouched, so only the first part may refuse. */
        if (done)
            part.flags &= ~(uint32_t)VIOLA_FAST_ZERO;
        int err = (edge->guard ? store_hooks->guard : edge_submit)(edge, &part);
        if (err)
            return err;
        done += length;
    }
    return 0;
}

/* A flush through one path must cover what went through the others. */
static void count_as_written(struct viola_node *node)
{
    node->io.last_write++;
    for (size_t i = 0; i < node->child_count; i++)
        count_as_written(node->children[i].node);
}

int viola_submit(struct viola_child *child, const struct viola_request *request)
{
    if (child->role == EDGE_PATH && request->op == VIOLA_FLUSH)
        count_as_written(child->node);
    if (child->window.start && request->op != VIOLA_FLUSH)
        return window_submit(child, request);
    return (child->guard ? store_hooks->guard : edge_submit)(child, request);
}

int viola_forward(struct viola_child *child, const struct viola_request *request, uint64_t offset)
{
    return viola_forward_part(child, request, 0, request->length, offset);
}

int viola_forward_part(struct viola_child *child, const struct viola_request *request,
                       uint64_t skip, uint64_t length, uint64_t offset)
{
    if (skip > request->length || length > request->length - skip)
        return -EINVAL;

    struct viola_request part = request_part(request, skip, length);
    part.offset = offset;
    return viola_submit(child, &part);
}

int viola_read(struct viola_child *child, void *data, uint64_t length, uint64_t offset)
{
    return viola_submit(child, &(struct viola_request){VIOLA_READ, 0, offset, length, data});
}

int viola_write(struct viola_child *child, const void *data, uint64_t length, uint64_t offset,
                uint32_t flags)
{
    return viola_submit(child,
                        &(struct viola_request){VIOLA_WRITE, flags, offset, length, (void *)data});
}

int viola_flush(struct viola_child *child)
{
    return viola_submit(child, &(struct viola_request){.op = VIOLA_FLUSH});
}

int viola_first_extent(struct viola_child *child, uint64_t offset, uint64_t *length,
                       uint32_t *flags)
{
    struct extent first = {0};
    struct extents extents = {.items = &first, .capacity = 1, .limit = *length};
    int err =
        viola_submit(child, &(struct viola_request){VIOLA_EXTENTS, 0, offset, *length, &extents});

    *length = !err && first.length ? first.length : *length;
    *flags = err ? 0 : first.flags;
    return err;
}

static int flush_child(void *context, size_t index)
{
    return viola_flush(viola_child(context, index));
}

int viola_flush_children(struct viola_node *node, const struct viola_request *request)
{
    return viola_parallel(spec_has_side_store(node->spec) ? viola_child_count(node)
                                                          : node->child_count,
                          flush_child, node);
}
