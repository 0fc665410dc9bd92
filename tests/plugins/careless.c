/* careless.c: layers with the mistakes that the simulator must catch. */
#include <stdlib.h>
#include <string.h>

#include <viola/layer.h>

enum mistake {
    NO_MISTAKE,
    DROPS_FLUSH,
    ACKNOWLEDGES_EARLY,
    MISPLACES,
    SKIPS_ZERO,
    HANGS,
    ABORTS,
};

struct careless {
    unsigned mistake;
    struct viola_request late;
    char late_data[4096];
};

static int catch_up(struct viola_node *node)
{
    struct careless *careless = viola_state(node);
    int err = careless->late.length ? viola_submit(viola_child(node, 0), &careless->late) : 0;

    careless->late.length = 0;
    return err;
}

/* Right in every way, until the process dies. */
static int write_late(struct viola_node *node, const struct viola_request *request)
{
    struct careless *careless = viola_state(node);
    struct viola_lock lock;

    viola_lock(node, &lock, 0, 1, VIOLA_EXCLUSIVE);
    int err = catch_up(node);
    if (!err && request->op == VIOLA_WRITE && request->length <= sizeof(careless->late_data)) {
        careless->late = *request;
        careless->late.data = memcpy(careless->late_data, request->data, request->length);
    } else if (!err) {
        err = viola_submit(viola_child(node, 0), request);
    }
    viola_unlock(node, &lock);
    return err;
}

static int careless_io(struct viola_node *node, const struct viola_request *request)
{
    enum mistake mistake = ((struct careless *)viola_state(node))->mistake;
    bool is_rare = request->op == VIOLA_WRITE && request->offset > 512 && viola_random() % 200 == 0;

    if ((mistake == DROPS_FLUSH && request->op == VIOLA_FLUSH) ||
        (mistake == SKIPS_ZERO && request->op == VIOLA_ZERO))
        return 0;
    if (mistake == ACKNOWLEDGES_EARLY)
        return write_late(node, request);
    if (mistake == HANGS && is_rare)
        viola_sleep(UINT64_MAX);
    if (mistake == ABORTS && is_rare)
        abort();
    if (mistake == MISPLACES && is_rare)
        viola_forward(viola_child(node, 0), request, request->offset - 512);
    return viola_submit(viola_child(node, 0), request);
}

VIOLA_LAYER(.name = "careless", .children = {1, 1}, .state_size = sizeof(struct careless),
            .params = VIOLA_PARAMS(VIOLA_CHOICE(
                struct careless, mistake, "",
                .choices =
                    "none|drops-flush|acknowledges-early|misplaces|skips-zero|hangs|aborts")),
            .io = careless_io);
