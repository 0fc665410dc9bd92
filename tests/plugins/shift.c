/* shift.c: the smallest layer with a key, which declares nothing that it need not. */
#include <viola/layer.h>

struct shift {
    uint64_t offset;
};

static int shift_open(struct viola_node *node)
{
    struct shift *shift = viola_state(node);
    uint64_t size = viola_size(viola_child(node, 0));

    if (shift->offset > size)
        return viola_fail(node, EINVAL, "offset lies past the end of the child");
    viola_set_size(node, size - shift->offset);
    return 0;
}

static int shift_io(struct viola_node *node, const struct viola_request *request)
{
    struct shift *shift = viola_state(node);

    return viola_forward(viola_child(node, 0), request, request->offset + shift->offset);
}

VIOLA_LAYER(.name = "shift", .children = {1, 1}, .state_size = sizeof(struct shift),
            .params = VIOLA_PARAMS(VIOLA_SIZE(struct shift, offset, "first byte to expose")),
            .open = shift_open, .io = shift_io);
