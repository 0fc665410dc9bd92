/* request.h: the way of a request through the graph. Functions that take a request may wait. */
#pragma once

#include "graph/core/graph.h"

/* A request passes these three in turn: checks and counters, alignment, and the layer. */
int node_submit(struct viola_node *node, const struct viola_request *request);
int node_align(struct viola_node *node, const struct viola_request *request);
int node_dispatch(struct viola_node *node, const struct viola_request *request);

int node_flush(struct viola_node *node);

/* Passes a reservation to the thin node that this one takes its room from, if there is one. */
void node_reserve_room(struct viola_node *node, uint64_t bytes);

/* Whether the node is VIOLA_ORDERS_WRITES, or inherits that from the nodes beneath it. */
bool node_orders_writes(const struct viola_node *node);

/* The request's offset is the child's own, whatever the edge's window. */
int edge_submit(struct viola_child *edge, const struct viola_request *request);

/* Like edge_submit(), but abandons the request with -ETIMEDOUT after `timeout`, or on
 * edge_give_up(). A timeout of zero means never. */
int edge_submit_within(struct viola_child *edge, const struct viola_request *request,
                       uint64_t timeout);
void edge_give_up(struct viola_child *edge);

/* Waits until the node is closed or no longer hung, or until the deadline. */
void node_await_abandoned(const struct viola_node *node, uint64_t deadline);

/* Returns how many bytes the window leaves to the layer on a child of this size. */
uint64_t window_size(const struct window *window, uint64_t child_size);

/* Returns a word such as "write". */
const char *op_name(uint32_t op);

/* A parent asks about a child's unverified blocks by a prefetch with one of these flags, which
 * passes windows, guards and timeouts like any request. The store answers, and no layer sees it. */
#define REQUEST_FINDS_UNVERIFIED (UINT32_C(1) << 30)
#define REQUEST_UNLISTS_UNVERIFIED (UINT32_C(1) << 31)

/* Returns the time, or zero if requests are not timed. */
static inline uint64_t start_timing(const struct viola_node *node)
{
    return node->graph->checked->config.settings.statistics ? viola_now() : 0;
}

static inline bool is_device_fault(int err)
{
    return err == -EIO || err == VIOLA_GONE || err == -ETIMEDOUT;
}

static inline bool op_changes_data(uint32_t op)
{
    return op == VIOLA_WRITE || op == VIOLA_ZERO || op == VIOLA_TRIM;
}

static inline bool op_has_payload(uint32_t op)
{
    return op == VIOLA_READ || op == VIOLA_WRITE;
}

/* Returns `length` bytes of a request, starting `skip` bytes into the request. */
static inline struct viola_request request_part(const struct viola_request *request, uint64_t skip,
                                                uint64_t length)
{
    struct viola_request part = *request;

    part.offset += skip;
    part.length = length;
    if (op_has_payload(request->op))
        part.data = (char *)request->data + skip;
    return part;
}
