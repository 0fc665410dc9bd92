/* orderly.c: promises to order writes, and keeps that promise only by making each one durable. */
#include <viola/layer.h>

struct orderly {
    bool lies;
};

static int orderly_io(struct viola_node *node, const struct viola_request *request)
{
    const struct orderly *orderly = viola_state(node);
    struct viola_request own = *request;

    if (!orderly->lies && request->op >= VIOLA_WRITE && request->op <= VIOLA_TRIM)
        own.flags |= VIOLA_FUA;
    return viola_submit(viola_child(node, 0), &own);
}

VIOLA_LAYER(.name = "orderly", .children = {1, 1}, .flags = VIOLA_ORDERS_WRITES,
            .state_size = sizeof(struct orderly),
            .params = VIOLA_PARAMS(VIOLA_BOOL(struct orderly, lies, "")), .io = orderly_io);
