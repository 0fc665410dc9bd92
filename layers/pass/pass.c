/* pass.c: does nothing, and is the model for a new layer. */
#include <viola/layer.h>

static int pass_io(struct viola_node *node, const struct viola_request *request)
{
    return viola_submit(viola_child(node, 0), request);
}

VIOLA_LAYER(.name = "pass", .summary = "does nothing: the model plugin", .children = {1, 1},
            .flags = VIOLA_TRANSPARENT | VIOLA_HANDLES_FUA | VIOLA_WRITES_THROUGH, .io = pass_io);
