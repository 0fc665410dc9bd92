/* null.c: discards writes, and reads as zeroes. */
#include <string.h>

#include <viola/layer.h>

struct null {
    uint64_t size;
};

static int null_open(struct viola_node *node)
{
    const struct null *null = viola_state(node);

    viola_set_size(node, null->size);
    return 0;
}

static int null_io(struct viola_node *node, const struct viola_request *request)
{
    if (request->op == VIOLA_READ)
        memset(request->data, 0, request->length);
    else if (request->op == VIOLA_EXTENTS)
        viola_extent_add(request, request->length, VIOLA_EXTENT_HOLE | VIOLA_EXTENT_ZERO);
    return 0;
}

VIOLA_LAYER(.name = "null", .summary = "discards writes, and reads as zeroes",
            .state_size = sizeof(struct null),
            .params = VIOLA_PARAMS(VIOLA_SIZE(struct null, size, "the size that it shows",
                                              .flags = VIOLA_REQUIRED | VIOLA_GROWS, .minimum = 1)),
            .open = null_open, .update = null_open, .io = null_io);
