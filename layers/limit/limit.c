/*
 * limit.c: holds requests to a budget, which several nodes can share.
 *
 * A budget has a gate for each key. A request passes the read or write gates first, so that a
 * throttled writer takes nothing from the total that readers could use.
 */
#include <stdlib.h>
#include <sys/queue.h>

#include "gate.h"

#define MOST_BURST (3600 * VIOLA_SECOND)

enum rate {
    READ_IOPS,
    READ_BANDWIDTH,
    WRITE_IOPS,
    WRITE_BANDWIDTH,
    IOPS,
    BANDWIDTH,
    RATE_COUNT,
};

struct budget {
    struct gate gates[RATE_COUNT];
};

struct limit {
    uint64_t rates[RATE_COUNT], burst, weight;
    const char *group;

    LIST_ENTRY(limit) link;
    struct budget *budget;
    double accounts[RATE_COUNT];
    bool is_leaving;
    uint64_t waiting, delayed, waited;
};

static LIST_HEAD(, limit) open_limits;

static bool sets_a_rate(const struct limit *limit)
{
    for (size_t i = 0; i < RATE_COUNT; i++)
        if (limit->rates[i])
            return true;
    return false;
}

static int limit_check(struct viola_node *node)
{
    const struct limit *limit = viola_state(node);

    if (!limit->group && viola_given(node, "weight"))
        return viola_fail(node, EINVAL, "'weight' needs a 'group' to share with");
    if (!limit->group && !sets_a_rate(limit))
        return viola_fail(node, EINVAL, "it limits nothing; give it 'iops' or 'bandwidth'");
    return 0;
}

/* Sets each gate to the lowest rate among the budget's nodes. Returns false if no node is left. */
static bool update_rates(struct budget *budget)
{
    const struct limit *limit;
    bool has_nodes = false;

    for (size_t i = 0; i < RATE_COUNT; i++) {
        uint64_t rate = 0, burst = MOST_BURST;

        LIST_FOREACH (limit, &open_limits, link) {
            has_nodes |= limit->budget == budget;
            if (limit->budget != budget || !limit->rates[i])
                continue;
            rate = rate ? viola_min(rate, limit->rates[i]) : limit->rates[i];
            burst = viola_min(burst, limit->burst);
        }
        gate_set_rate(&budget->gates[i], rate, burst);
    }
    return has_nodes;
}

static int limit_open(struct viola_node *node)
{
    struct limit *limit = viola_state(node), *other;

    LIST_FOREACH (other, &open_limits, link)
        if (limit->group && other->group && strcmp(other->group, limit->group) == 0)
            limit->budget = other->budget;
    if (!limit->budget && !(limit->budget = calloc(1, sizeof(*limit->budget))))
        return -ENOMEM;
    LIST_INSERT_HEAD(&open_limits, limit, link);
    update_rates(limit->budget);
    return 0;
}

static int limit_update(struct viola_node *node)
{
    struct limit *limit = viola_state(node);

    limit->is_leaving = false;
    update_rates(limit->budget);
    return 0;
}

static void limit_reshaped(struct viola_node *node)
{
    const struct limit *limit = viola_state(node), *other = LIST_FIRST(&open_limits);

    while (other && !(other->budget == limit->budget && sets_a_rate(other)))
        other = LIST_NEXT(other, link);
    if (other)
        viola_set_healthy(node);
    else {
        viola_set_degraded(node, "no open node of group '%s' sets a rate", limit->group);
        viola_set_advice(
            node, "its requests are not limited",
            "give a node of the group 'iops' or 'bandwidth', then run: violactl apply");
    }
}

/* Lets all waiting requests pass, since `apply` would time out on a long queue at a low rate. */
static int limit_leave(struct viola_node *node)
{
    struct limit *limit = viola_state(node);

    limit->is_leaving = true;
    for (size_t i = 0; i < RATE_COUNT; i++)
        gate_wake(&limit->budget->gates[i]);
    return 0;
}

static void limit_close(struct viola_node *node)
{
    struct limit *limit = viola_state(node);

    LIST_REMOVE(limit, link);
    if (!update_rates(limit->budget))
        free(limit->budget);
}

static uint64_t pass(struct limit *limit, enum rate rate, uint64_t amount)
{
    return gate_pass(&limit->budget->gates[rate], &limit->accounts[rate], amount, limit->weight,
                     &limit->is_leaving);
}

static int limit_io(struct viola_node *node, const struct viola_request *request)
{
    struct limit *limit = viola_state(node);
    bool reads = request->op == VIOLA_READ || request->op == VIOLA_PREFETCH;
    uint64_t bytes = request->op == VIOLA_READ || request->op == VIOLA_WRITE ? request->length : 0;

    if (request->op != VIOLA_FLUSH && request->op != VIOLA_EXTENTS) {
        limit->waiting++;
        uint64_t waited = pass(limit, reads ? READ_IOPS : WRITE_IOPS, 1);
        waited += pass(limit, reads ? READ_BANDWIDTH : WRITE_BANDWIDTH, bytes);
        waited += pass(limit, IOPS, 1);
        waited += pass(limit, BANDWIDTH, bytes);
        limit->waiting--;
        limit->delayed += waited > 0;
        limit->waited += waited;
    }
    return viola_submit(viola_child(node, 0), request);
}

#define IOPS_KEY(index, name, help)                                                                \
    VIOLA_NUMBER(struct limit, rates[index], help, .key = (name), .flags = VIOLA_LIVE, .minimum = 1)
#define BANDWIDTH_KEY(index, name, help)                                                           \
    VIOLA_SIZE(struct limit, rates[index], help, .key = (name), .flags = VIOLA_LIVE,               \
               .minimum = VIOLA_KIB)

VIOLA_LAYER(.name = "limit", .summary = "limits requests and bytes a second, alone or in a group",
            .children = {1, 1},
            .flags = VIOLA_TRANSPARENT | VIOLA_HANDLES_FUA | VIOLA_WRITES_THROUGH |
                     VIOLA_SHARES_STATE,
            .state_size = sizeof(struct limit),
            .params = VIOLA_PARAMS(
                IOPS_KEY(IOPS, "iops", "requests a second"),
                IOPS_KEY(READ_IOPS, "read-iops", "reads a second"),
                IOPS_KEY(WRITE_IOPS, "write-iops", "writes a second"),
                BANDWIDTH_KEY(BANDWIDTH, "bandwidth", "bytes a second"),
                BANDWIDTH_KEY(READ_BANDWIDTH, "read-bandwidth", "bytes read a second"),
                BANDWIDTH_KEY(WRITE_BANDWIDTH, "write-bandwidth", "bytes written a second"),
                VIOLA_DURATION(struct limit, burst, "how much unused time can be saved up",
                               .fallback = "20ms", .flags = VIOLA_LIVE,
                               .minimum = VIOLA_MILLISECOND, .maximum = MOST_BURST),
                VIOLA_TEXT(struct limit, group, "the name of a budget to share",
                           .flags = VIOLA_KEEPS_DATA),
                VIOLA_NUMBER(struct limit, weight, "its share of the group's budget",
                             .fallback = "1", .flags = VIOLA_LIVE, .minimum = 1, .maximum = 10000)),
            .status = VIOLA_PARAMS(VIOLA_NUMBER(struct limit, waiting, "requests that wait now"),
                                   VIOLA_NUMBER(struct limit, delayed,
                                                "requests that have had to wait"),
                                   VIOLA_DURATION(struct limit, waited, "the sum of their waits")),
            .check = limit_check, .open = limit_open, .update = limit_update,
            .reshaped = limit_reshaped, .leave = limit_leave, .close = limit_close, .io = limit_io);
