/*
 * deadline.c: requests that their parent can abandon.
 *
 * Disk I/O cannot be cancelled, so such a request runs on a fiber of its own, with a buffer that it
 * keeps. A read gets a private one, since it could land on data that the parent has since put
 * there.
 */
#include <string.h>

#include "graph/graph.h"

struct errand {
    struct viola_node *node;
    struct viola_request request;
    struct fiber *waiter;
    struct errand **runner_view; /* cleared to abandon it */
    bool has_ended;
    int err;
};

static void run_errand(void *argument)
{
    struct errand *errand = argument;
    struct viola_node *node = errand->node;
    struct viola_request request = errand->request;

    errand->runner_view = &errand;
    int err = node_submit(node, &request);
    if (errand) {
        errand->runner_view = NULL;
        errand->err = err;
        errand->has_ended = true;
        fiber_wake(errand->waiter);
        return;
    }
    if (op_has_payload(request.op))
        viola_buffer_put(request.data);
    node->abandoned--;
}

static bool equip(struct errand *errand)
{
    struct viola_request *request = &errand->request;

    if (!fiber_pool_available())
        return false;
    if (!op_has_payload(request->op) ||
        (request->op == VIOLA_WRITE && buffer_hold_pooled(request->data)))
        return true;

    void *buffer = buffer_try(request->length);
    if (buffer && request->op == VIOLA_WRITE)
        memcpy(buffer, request->data, request->length);
    request->data = buffer ? buffer : request->data;
    return buffer;
}

static int await(struct viola_child *edge, struct errand *errand, uint64_t deadline)
{
    uint64_t give_ups = edge->give_ups;

    fiber_spawn(run_errand, errand);
    edge->errands++;
    while (!errand->has_ended && edge->give_ups == give_ups &&
           wait_until(&edge->given_up, deadline))
        continue;
    while (!errand->has_ended && !errand->runner_view)
        viola_sleep(0);
    edge->errands--;
    wake_all(&edge->errand_ended);
    if (errand->has_ended)
        return errand->err;
    *errand->runner_view = NULL;
    errand->node->abandoned++;
    return -ETIMEDOUT;
}

int edge_submit_within(struct viola_child *edge, const struct viola_request *request,
                       uint64_t timeout)
{
    if (!timeout || request->op == VIOLA_EXTENTS || !node_is_open(edge->node) ||
        (op_has_payload(request->op) && !request->length) ||
        (edge->is_read_only && op_changes_data(request->op)))
        return edge_submit(edge, request);

    struct errand errand = {.request = *request, .waiter = fiber_self()};
    uint64_t give_ups = edge->give_ups;
    bool is_equipped = false;
    int err = -ETIMEDOUT;

    edge_enter(edge);
    errand.node = edge->node;
    /* With none in flight nothing here will come free, and it must run as it is. */
    while (edge->give_ups == give_ups && !(is_equipped = equip(&errand)) && edge->errands)
        wait_on(&edge->errand_ended);
    if (is_equipped)
        err = await(edge, &errand, viola_now() + timeout);
    else if (edge->give_ups == give_ups)
        err = node_submit(edge->node, request);
    if (errand.has_ended && !err && request->op == VIOLA_READ)
        memcpy(request->data, errand.request.data, request->length);
    if (errand.has_ended && op_has_payload(request->op))
        viola_buffer_put(errand.request.data);
    edge_leave(edge);
    return err;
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
        if (top->abandoned && node_reaches(top, node))
            return true;
    return false;
}
