/* @NAME@.c: a Viola layer. It passes every request on, and counts the large writes. */
#include <viola/layer.h>

struct state {
    uint64_t threshold;    /* a config key */
    uint64_t large_writes; /* a field of `violactl status` */
};

static int handle(struct viola_node *node, const struct viola_request *request)
{
    struct state *state = viola_state(node);

    if (request->op == VIOLA_WRITE && request->length >= state->threshold)
        state->large_writes++;
    return viola_submit(viola_child(node, 0), request);
}

/* A layer that changes the data must drop VIOLA_TRANSPARENT, and define .read and .write, not .io.
 */
VIOLA_LAYER(.name = "@NAME@", .summary = "counts large writes", .children = {1, 1},
            .flags = VIOLA_TRANSPARENT | VIOLA_HANDLES_FUA, .state_size = sizeof(struct state),
            .params = VIOLA_PARAMS(VIOLA_SIZE(struct state, threshold, "what counts as large",
                                              .fallback = "64K", .flags = VIOLA_LIVE)),
            .status = VIOLA_PARAMS(VIOLA_NUMBER(struct state, large_writes, "since it opened")),
            .io = handle);
