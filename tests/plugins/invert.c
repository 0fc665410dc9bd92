/* invert.c: stores every bit flipped, and leaves all but whole-block reads and writes to the
 * engine.
 */
#include <viola/layer.h>

struct invert {
    uint64_t block, most;
};

static int invert_open(struct viola_node *node)
{
    const struct invert *invert = viola_state(node);

    viola_set_limits(node, (uint32_t)invert->block, (uint32_t)invert->most);
    return viola_reserve(node, invert->most);
}

static bool is_as_declared(struct viola_node *node, const struct viola_request *request)
{
    const struct invert *invert = viola_state(node);
    bool reaches_end = request->offset + request->length == viola_size(viola_child(node, 0));

    return request->length && request->length <= invert->most && !request->flags &&
           request->offset % invert->block == 0 &&
           (reaches_end || request->length % invert->block == 0) &&
           (uintptr_t)request->data % (invert->block < 4096 ? invert->block : 4096) == 0;
}

static void flip(uint8_t *target, const uint8_t *source, uint64_t length)
{
    for (uint64_t i = 0; i < length; i++)
        target[i] = (uint8_t)~source[i];
}

static int invert_read(struct viola_node *node, const struct viola_request *request)
{
    int err = is_as_declared(node, request) ? viola_submit(viola_child(node, 0), request) : -EIO;

    if (!err)
        flip(request->data, request->data, request->length);
    return err;
}

static int invert_write(struct viola_node *node, const struct viola_request *request)
{
    if (!is_as_declared(node, request))
        return -EIO;

    uint8_t *flipped = viola_buffer_get(node, request->length);
    flip(flipped, request->data, request->length);
    int err = viola_write(viola_child(node, 0), flipped, request->length, request->offset, 0);
    viola_buffer_put(flipped);
    return err;
}

VIOLA_LAYER(.name = "invert", .children = {1, 1}, .state_size = sizeof(struct invert),
            .params = VIOLA_PARAMS(VIOLA_SIZE(struct invert, block, "alignment", .fallback = "4K"),
                                   VIOLA_SIZE(struct invert, most, "per call", .fallback = "64K")),
            .open = invert_open, .read = invert_read, .write = invert_write);
