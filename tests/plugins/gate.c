/* gate.c: a transparent layer that a test can make misbehave, by creating a file. */
#include <unistd.h>

#include <viola/layer.h>

enum action {
    HOLD,
    FAIL,
    FREEZE,
    REFUSE_OPEN,
};

struct gate {
    const char *file;
    unsigned action;
    uint64_t marker, from;
    uint64_t waiting;
};

static bool is_shut(const struct gate *gate, enum action action)
{
    return gate->action == action && access(gate->file, F_OK) == 0;
}

static int gate_open(struct viola_node *node)
{
    return is_shut(viola_state(node), REFUSE_OPEN) ? viola_fail(node, EIO, "the gate is shut") : 0;
}

static int gate_io(struct viola_node *node, const struct viola_request *request)
{
    struct gate *gate = viola_state(node);
    bool matches = request->offset >= gate->from &&
                   (!gate->marker ||
                    (request->op == VIOLA_WRITE && *(uint8_t *)request->data == gate->marker));

    if (matches && is_shut(gate, FAIL))
        return -EIO;
    if (matches && is_shut(gate, FREEZE) && unlink(gate->file) == 0)
        pause();
    gate->waiting++;
    while (matches && is_shut(gate, HOLD))
        viola_sleep(10 * VIOLA_MILLISECOND);
    gate->waiting--;
    return viola_submit(viola_child(node, 0), request);
}

VIOLA_LAYER(.name = "gate", .children = {1, 1}, .flags = VIOLA_TRANSPARENT,
            .state_size = sizeof(struct gate),
            .params = VIOLA_PARAMS(
                VIOLA_PATH(struct gate, file, "shuts the gate", .flags = VIOLA_REQUIRED),
                VIOLA_CHOICE(struct gate, action, "what a shut gate does",
                             .choices = "hold|fail|freeze|refuse-open", .fallback = "hold"),
                VIOLA_NUMBER(struct gate, marker, "only writes that start with this byte",
                             .maximum = 255),
                VIOLA_SIZE(struct gate, from, "only requests from here on", .flags = VIOLA_LIVE)),
            .status = VIOLA_PARAMS(VIOLA_NUMBER(struct gate, waiting, "requests held"),
                                   VIOLA_CHOICE(struct gate, action, "as configured",
                                                .choices = "hold|fail|freeze|refuse-open")),
            .open = gate_open, .io = gate_io);
