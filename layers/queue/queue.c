/*
 * queue.c: lets a few requests through to a rotating disk, in an order that saves seeks.
 *
 * Invariants:
 *  - A request waits only while `depth` others are in flight.
 *  - Requests past the deadline form a closed batch, which goes before all others. The policy still
 *    orders the batch, so an overloaded queue does not decay to first come, first served.
 */
#include <viola/layer.h>

#define POLICIES "fifo|sstf|scan|cscan"

enum policy {
    FIFO,
    SSTF,
    SCAN,
    CSCAN,
};

struct waiter {
    struct waiter *next; /* in order of arrival */
    const struct viola_request *request;
    uint64_t arrived_at;
    bool is_overdue, is_admitted;
    struct viola_event admitted;
};

struct queue {
    unsigned policy;
    uint64_t depth, deadline;

    struct waiter *first, **end;
    uint64_t last_start, last_end; /* of the request that went last */
    bool is_descending;
    uint64_t in_flight, waiting, overdue;
};

/* The cheapest request goes next. Offsets have 63 bits, so the top bit can mean "on the next
 * pass". */
static uint64_t cost_of(const struct queue *queue, uint64_t offset)
{
    const uint64_t turn = UINT64_C(1) << 63;
    uint64_t head = queue->last_end, distance = offset > head ? offset - head : head - offset;

    switch (queue->policy) {
    case SSTF:
        return distance;
    case SCAN:
        return (queue->is_descending ? offset < queue->last_start : offset >= head)
                   ? distance
                   : turn | distance;
    case CSCAN:
        return offset >= head ? distance : turn | offset;
    default:
        return 0;
    }
}

static void mark_overdue(struct queue *queue)
{
    uint64_t now = viola_now();

    for (struct waiter *waiter = queue->first;
         waiter && now - waiter->arrived_at >= queue->deadline; waiter = waiter->next) {
        waiter->is_overdue = true;
        queue->overdue++;
    }
}

static struct waiter *take_next(struct queue *queue)
{
    struct waiter **best = &queue->first;

    if (!queue->first->is_overdue)
        mark_overdue(queue);
    for (struct waiter **link = &queue->first->next;
         *link && (*link)->is_overdue == queue->first->is_overdue; link = &(*link)->next)
        if (cost_of(queue, (*link)->request->offset) < cost_of(queue, (*best)->request->offset))
            best = link;

    struct waiter *chosen = *best;
    *best = chosen->next;
    queue->end = chosen->next ? queue->end : best;
    queue->waiting--;
    return chosen;
}

static void admit(struct queue *queue, const struct viola_request *request)
{
    queue->is_descending = request->offset < queue->last_start;
    queue->last_start = request->offset;
    queue->last_end = request->offset + request->length;
    queue->in_flight++;
}

static void admit_waiters(struct queue *queue)
{
    while (queue->first && queue->in_flight < queue->depth) {
        struct waiter *waiter = take_next(queue);

        admit(queue, waiter->request);
        waiter->is_admitted = true;
        viola_wake(&waiter->admitted);
    }
}

static void wait_for_turn(struct queue *queue, const struct viola_request *request)
{
    struct waiter waiter = {.request = request, .arrived_at = viola_now()};

    *(queue->first ? queue->end : &queue->first) = &waiter;
    queue->end = &waiter.next;
    queue->waiting++;
    while (!waiter.is_admitted)
        viola_wait(&waiter.admitted, VIOLA_FOREVER);
}

static int queue_io(struct viola_node *node, const struct viola_request *request)
{
    struct queue *queue = viola_state(node);

    /* A flush covers only writes that have ended, so it need not wait for any here. */
    if (request->op == VIOLA_FLUSH || request->op == VIOLA_EXTENTS)
        return viola_submit(viola_child(node, 0), request);
    if (queue->first || queue->in_flight >= queue->depth)
        wait_for_turn(queue, request);
    else
        admit(queue, request);

    int err = viola_submit(viola_child(node, 0), request);
    queue->in_flight--;
    admit_waiters(queue);
    return err;
}

static int queue_update(struct viola_node *node)
{
    admit_waiters(viola_state(node));
    return 0;
}

VIOLA_LAYER(.name = "queue", .summary = "orders requests for a rotating disk", .children = {1, 1},
            .flags = VIOLA_TRANSPARENT | VIOLA_HANDLES_FUA | VIOLA_WRITES_THROUGH,
            .state_size = sizeof(struct queue),
            .params = VIOLA_PARAMS(
                VIOLA_CHOICE(struct queue, policy, "which request goes next", .choices = POLICIES,
                             .fallback = "cscan", .flags = VIOLA_LIVE),
                VIOLA_NUMBER(struct queue, depth, "requests that the child has at once",
                             .fallback = "2", .flags = VIOLA_LIVE, .minimum = 1, .maximum = 1024),
                VIOLA_DURATION(struct queue, deadline, "the wait after which a request goes first",
                               .fallback = "500ms", .flags = VIOLA_LIVE,
                               .minimum = VIOLA_MILLISECOND, .maximum = 3600 * VIOLA_SECOND)),
            .status = VIOLA_PARAMS(
                VIOLA_CHOICE(struct queue, policy, "which request goes next", .choices = POLICIES),
                VIOLA_NUMBER(struct queue, in_flight, "requests that the child has now"),
                VIOLA_NUMBER(struct queue, waiting, "requests that wait now"),
                VIOLA_NUMBER(struct queue, overdue, "requests that have passed the deadline")),
            .update = queue_update, .io = queue_io);
