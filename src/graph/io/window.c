/* window.c: a stateful layer's view of a child, around the space that its store takes. */
#include "graph/core/store_hooks.h"

uint64_t window_size(const struct window *window, uint64_t child_size)
{
    uint64_t rest = subtract_or_zero(align_down(child_size, PAGE_BYTES), window->start);
    uint64_t stride = window->gap + window->run;

    if (!window->gap)
        return rest;
    return rest / stride * window->run + subtract_or_zero(rest % stride, window->gap);
}

int window_submit(struct viola_child *edge, const struct viola_request *request)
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
        int err = (edge->guard ? store_guard : edge_submit)(edge, &part);
        if (err)
            return err;
        done += length;
    }
    return 0;
}
