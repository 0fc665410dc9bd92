/*
 * deadline.c: requests that a parent can abandon when they take too long.
 *
 * Disk I/O cannot be cancelled. So a timed request runs on a fiber of its own, and keeps its buffer
 * until it ends. A read gets a private buffer, since a late read could overwrite data that the
 * parent has since put in its own. When the pools are empty, one small request of each edge runs
 * with memory from the heap.
 */
#include "graph/io/request.h"

#define UNPOOLED_BYTES (128 * KIB)
/* An edge that hangs keeps at most 1/POOL_SHARE of the buffer pool. */
#define POOL_SHARE 4

struct timed_request {
    struct viola_node *node;
    struct viola_request request;
    size_t pool_bytes; /* zero unless the buffer is from the pool */
    struct fiber *waiter;
    struct timed_request **runner_view; /* the runner's pointer to this; NULL there abandons it */
    bool has_ended;
    int err;
};

static void release_buffer(const struct timed_request *timed)
{
    if (timed->pool_bytes)
        viola_buffer_put(timed->request.data);
    else if (op_has_payload(timed->request.op))
        free(timed->request.data);
}

static void run_timed(void *argument)
{
    struct timed_request *timed = argument, own = *timed;

    timed->runner_view = &timed;
    int err = node_submit(own.node, &own.request);
    if (timed) {
        timed->runner_view = NULL;
        timed->err = err;
        timed->has_ended = true;
        fiber_wake(timed->waiter);
        return;
    }
    release_buffer(&own);
    own.node->io.abandoned--;
    wake_all(&own.node->io.abandoned_ended);
}

static void move_to_buffer(struct viola_request *request, void *buffer)
{
    request->data =
        request->op == VIOLA_WRITE ? memcpy(buffer, request->data, request->length) : buffer;
}

static bool take_pool_buffer(const struct viola_child *edge, struct timed_request *timed)
{
    struct viola_request *request = &timed->request;
    size_t room = subtract_or_zero(buffer_pool_capacity() / POOL_SHARE, edge->timed.pool_bytes);
    size_t held = request->op == VIOLA_WRITE ? buffer_cost_at(request->data) : 0;

    if (held && held <= room) {
        timed->pool_bytes = held;
        return buffer_hold(request->data);
    }

    void *buffer = buffer_cost(request->length) <= room ? buffer_try(request->length) : NULL;
    if (!buffer)
        return false;
    timed->pool_bytes = buffer_cost(request->length);
    move_to_buffer(request, buffer);
    return true;
}

/* Gets a buffer and makes sure of a fiber. With no timed request in flight to wait for, it falls
 * back on the heap. */
static bool take_resources(const struct viola_child *edge, struct timed_request *timed)
{
    struct viola_request *request = &timed->request;

    if (edge->timed.count && !fiber_pool_available())
        return false;
    if (!op_has_payload(request->op) || take_pool_buffer(edge, timed))
        return true;
    if (edge->timed.count || request->length > UNPOOLED_BYTES)
        return false;

    void *buffer = must_have(aligned_alloc(PAGE_BYTES, align_up(request->length, PAGE_BYTES)));
    move_to_buffer(request, buffer);
    return true;
}

static int await(struct viola_child *edge, struct timed_request *timed, uint64_t deadline)
{
    uint64_t give_ups = edge->timed.give_ups;

    if (fiber_pool_available())
        fiber_spawn(run_timed, timed);
    else
        fiber_start_lean(run_timed, timed);
    edge->timed.count++;
    edge->timed.pool_bytes += timed->pool_bytes;
    while (!timed->has_ended && edge->timed.give_ups == give_ups &&
           wait_until(&edge->timed.given_up, deadline))
        continue;
    while (!timed->has_ended && !timed->runner_view)
        viola_sleep(0);
    edge->timed.count--;
    edge->timed.pool_bytes -= timed->pool_bytes;
    wake_all(&edge->timed.ended);
    if (timed->has_ended)
        return timed->err;
    *timed->runner_view = NULL;
    timed->node->io.abandoned++;
    return -ETIMEDOUT;
}

/* Runs the request, or its first part if memory is short, and sets `length` to what was run. */
static int submit_some(struct viola_child *edge, struct viola_request *request, uint64_t timeout,
                       uint64_t give_ups)
{
    struct timed_request timed = {edge->node, *request, .waiter = fiber_self()};

    for (;;) {
        if (edge->timed.give_ups != give_ups)
            return -ETIMEDOUT;
        if (take_resources(edge, &timed))
            break;
        if (edge->timed.count)
            wait_on(&edge->timed.ended);
        else
            timed.request.length = request->length = UNPOOLED_BYTES;
    }

    int err = await(edge, &timed, viola_now() + timeout);
    if (!err && request->op == VIOLA_READ)
        memcpy(request->data, timed.request.data, request->length);
    if (timed.has_ended)
        release_buffer(&timed);
    return err;
}

int edge_submit_within(struct viola_child *edge, const struct viola_request *request,
                       uint64_t timeout)
{
    if (!timeout || edge->overlay || request->op == VIOLA_EXTENTS || !node_is_open(edge->node) ||
        (op_has_payload(request->op) && !request->length) ||
        (edge->is_read_only && op_changes_data(request->op)))
        return edge_submit(edge, request);

    uint64_t give_ups = edge->timed.give_ups, done = 0;
    int err;

    edge_enter(edge);
    do {
        struct viola_request part = request_part(request, done, request->length - done);

        err = submit_some(edge, &part, timeout, give_ups);
        done += part.length;
    } while (!err && done < request->length);
    edge_leave(edge);
    return err;
}

int viola_submit_within(struct viola_child *child, const struct viola_request *request,
                        uint64_t timeout)
{
    return child->window.start || child->guard ? viola_submit(child, request)
                                               : edge_submit_within(child, request, timeout);
}

bool viola_is_hung(const struct viola_child *child)
{
    return node_is_hung(child->node);
}

void edge_give_up(struct viola_child *edge)
{
    edge->timed.give_ups++;
    wake_all(&edge->timed.given_up);
}

void node_await_abandoned(const struct viola_node *node, uint64_t deadline)
{
    struct viola_node *top;

    while (node_is_open(node) && (top = node_hung_through(node)) &&
           wait_until(&top->io.abandoned_ended, deadline))
        continue;
}
