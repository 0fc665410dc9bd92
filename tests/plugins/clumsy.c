/* clumsy.c: a layer that crashes or blocks where its keys say. */
#include <stdlib.h>
#include <unistd.h>

#include <viola/layer.h>

enum place {
    REQUEST,
    OFFLOAD,
    PARALLEL,
    STACK,
    JOB,
    UPDATE,
    BLOCK,
};

struct clumsy {
    unsigned in;
};

/* Sanitizers would report a fault before it happens. */
__attribute__((no_sanitize("address", "undefined"))) static void crash(void *nowhere)
{
    *(volatile int *)nowhere = 1; /* NOLINT(clang-analyzer-core.NullDereference) */
}

static int crash_in_helper(void *nowhere, size_t index)
{
    if (index)
        crash(nowhere);
    viola_sleep(VIOLA_SECOND);
    return 0;
}

static unsigned descend(unsigned depth)
{
    volatile unsigned frame[64] = {depth};

    return depth ? descend(depth - 1) + frame[depth % 64] : 0;
}

static int clumsy_io(struct viola_node *node, const struct viola_request *request)
{
    const struct clumsy *clumsy = viola_state(node);
    int err = viola_submit(viola_child(node, 0), request);

    if (request->op != VIOLA_WRITE)
        return err;
    if (clumsy->in == REQUEST)
        crash(NULL);
    if (clumsy->in == OFFLOAD)
        viola_offload(crash, NULL);
    if (clumsy->in == PARALLEL)
        viola_parallel(2, crash_in_helper, NULL);
    if (clumsy->in == STACK)
        return (int)descend(UINT32_MAX);
    if (clumsy->in == BLOCK)
        sleep(2);
    return err;
}

static int tidy(struct viola_node *node, struct viola_job *job)
{
    abort();
}

static int clumsy_update(struct viola_node *node)
{
    const struct clumsy *clumsy = viola_state(node);

    if (clumsy->in == UPDATE)
        crash(NULL);
    return clumsy->in == JOB ? viola_job_start(node, "tidy", tidy) : 0;
}

VIOLA_LAYER(.name = "clumsy", .children = {1, 1}, .state_size = sizeof(struct clumsy),
            .params = VIOLA_PARAMS(
                VIOLA_CHOICE(struct clumsy, in, "where",
                             .choices = "request|offload|parallel|stack|job|update|block")),
            .update = clumsy_update, .io = clumsy_io);
