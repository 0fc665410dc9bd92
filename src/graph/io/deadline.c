/*
 * deadline.c: requests that their parent can abandon.
 *
 * Disk I/O cannot be cancelled, so such a request runs on a fiber of its own, with a buffer that it
 * keeps. A read gets a private one, since it could land on data that the parent has since put
 * there. When the pools have nothing to give, one small request of each edge runs outside them.
 */
#include <stdlib.h>
#include <string.h>

#include "graph/core/graph.h"

#define UNPOOLED_BYTES (128 * KIB)
/* An edge that hangs keeps no more than this part of the pool. */
#define POOL_SHARE 4

struct errand {
    struct viola_node *node;
    struct viola_request request;
    size_t pool_bytes; /* zero if its buffer, if any, is from the heap */
    struct fiber *waiter;
    struct errand **runner_view; /* cleared to abandon it */
    bool has_ended;
    int err;
};

static void release_buffer(const struct errand *errand)
{
    if (errand->pool_bytes)
        viola_buffer_put(errand->request.data);
    else if (op_has_payload(errand->request.op))
        free(errand->request.data);
}

static void run_errand(void *argument)
{
    struct errand *errand = argument, own = *errand;

    errand->runner_view = &errand;
    int err = node_submit(own.node, &own.request);
    if (errand) {
        errand->runner_view = NULL;
        errand->err = err;
        errand->has_ended = true;
        fiber_wake(errand->waiter);
        return;
    }
    release_buffer(&own);
    own.node->io.abandoned--;
}

static void move_to_buffer(struct viola_request *request, void *buffer)
{
    request->data =
        request->op == VIOLA_WRITE ? memcpy(buffer, request->data, request->length) : buffer;
}

static bool equip_from_pool(const struct viola_child *edge, struct errand *errand)
{
    struct viola_request *request = &errand->request;
    size_t room = subtract_or_zero(buffer_pool_capacity() / POOL_SHARE, edge->errand_bytes);
    size_t held = request->op == VIOLA_WRITE ? buffer_cost_at(request->data) : 0;

    if (held && held <= room) {
        errand->pool_bytes = held;
        return buffer_hold(request->data);
    }

    void *buffer = buffer_cost(request->length) <= room ? buffer_try(request->length) : NULL;
    if (!buffer)
        return false;
    errand->pool_bytes = buffer_cost(request->length);
    move_to_buffer(request, buffer);
    return true;
}

/* With no errand in flight, nothing here would come free. */
static bool equip(const struct viola_child *edge, struct errand *errand)
{
    struct viola_request *request = &errand->request;

    if (edge->errands && !fiber_pool_available())
        return false;
    if (!op_has_payload(request->op) || equip_from_pool(edge, errand))
        return true;
    if (edge->errands || request->length > UNPOOLED_BYTES)
        return false;

    void *buffer = aligned_alloc(PAGE_BYTES, align_up(request->length, PAGE_BYTES));
    if (!buffer)
        log_fatal("out of memory");
    move_to_buffer(request, buffer);
    return true;
}

static int await(struct viola_child *edge, struct errand *errand, uint64_t deadline)
{
    uint64_t give_ups = edge->give_ups;

    if (fiber_pool_available())
        fiber_spawn(run_errand, errand);
    else
        fiber_start_lean(run_errand, errand);
    edge->errands++;
    edge->errand_bytes += errand->pool_bytes;
    while (!errand->has_ended && edge->give_ups == give_ups &&
           wait_until(&edge->given_up, deadline))
        continue;
    while (!errand->has_ended && !errand->runner_view)
        viola_sleep(0);
    edge->errands--;
    edge->errand_bytes -= errand->pool_bytes;
    wake_all(&edge->errand_ended);
    if (errand->has_ended)
        return errand->err;
    *errand->runner_view = NULL;
    errand->node->io.abandoned++;
    return -ETIMEDOUT;
}

/* Lowers the request's length if it must. */
static int submit_some(struct viola_child *edge, struct viola_request *request, uint64_t timeout,
                       uint64_t give_ups)
{
    struct errand errand = {edge->node, *request, .waiter = fiber_self()};

    for (;;) {
        if (edge->give_ups != give_ups)
            return -ETIMEDOUT;
        if (equip(edge, &errand))
            break;
        if (edge->errands)
            wait_on(&edge->errand_ended);
        else
            errand.request.length = request->length = UNPOOLED_BYTES;
    }

    int err = await(edge, &errand, viola_now() + timeout);
    if (!err && request->op == VIOLA_READ)
        memcpy(request->data, errand.request.data, request->length);
    if (errand.has_ended)
        release_buffer(&errand);
    return err;
}

int edge_submit_within(struct viola_child *edge, const struct viola_request *request,
                       uint64_t timeout)
{
    if (!timeout || edge->overlay || request->op == VIOLA_EXTENTS || !node_is_open(edge->node) ||
        (op_has_payload(request->op) && !request->length) ||
        (edge->is_read_only && op_changes_data(request->op)))
        return edge_submit(edge, request);

    uint64_t give_ups = edge->give_ups, done = 0;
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
    edge->give_ups++;
    wake_all(&edge->given_up);
}

bool node_reaches(const struct viola_node *top, const struct viola_node *node)
{
    for (size_t i = 0; node != top && i < top->child_count; i++)
        if (node_reaches(top->children[i].node, node))
            return true;
    return node == top;
}

bool node_is_hung(const struct viola_node *node)
{
    list_for_each (struct viola_node, top, &node->graph->nodes)
        if (top->io.abandoned && node_reaches(top, node))
            return true;
    return false;
}
