/*
 * gate.c: self-clocked fair queueing in front of a token bucket.
 *
 * A request advances its account's virtual time by its size over its weight, and the request with
 * the lowest virtual time goes first. A request is charged after it passes, so any size can pass.
 *
 * Invariants:
 *  - The gate's virtual time advances only while nothing is owed, which enforces the rate.
 *  - An account that is behind the gate may pass on credit, for as long as the request that set the
 *    gate's time takes. So a client with one small request at a time keeps its share.
 */
#include "gate.h"

/* An idle account saves up at most this much time at the full rate. */
#define GRACE (20 * VIOLA_MILLISECOND)

struct waiter {
    struct waiter *next;
    double virtual_time;
    struct viola_event turn;
};

void gate_wake(struct gate *gate)
{
    for (struct waiter *waiter = gate->first; waiter; waiter = waiter->next)
        viola_wake(&waiter->turn);
}

void gate_set_rate(struct gate *gate, uint64_t rate, uint64_t burst)
{
    gate->burst = burst;
    if (rate == gate->rate)
        return;
    /* A debt from a low rate could hold up requests for hours after the rate is raised. */
    gate->paid_at = viola_min(gate->paid_at, viola_now());
    gate->last_cost = 0;
    gate->rate = rate;
    gate_wake(gate);
}

static uint64_t opens_at(const struct gate *gate, double virtual_time)
{
    uint64_t credit = virtual_time <= gate->virtual_time ? gate->last_cost + GRACE : 0;

    return gate->paid_at - viola_min(gate->paid_at, credit);
}

/* The link to the first waiter with a later virtual time. */
static struct waiter **place_for(struct gate *gate, double virtual_time)
{
    struct waiter **link = &gate->first;

    while (*link && (*link)->virtual_time <= virtual_time)
        link = &(*link)->next;
    return link;
}

static void wait_for_turn(struct gate *gate, double virtual_time, const bool *is_exempt)
{
    struct waiter **link = place_for(gate, virtual_time), waiter = {*link, virtual_time};

    *link = &waiter;
    while (gate->rate && !*is_exempt &&
           viola_wait(&waiter.turn,
                      gate->first == &waiter ? opens_at(gate, virtual_time) : VIOLA_FOREVER))
        continue;
    for (link = &gate->first; *link != &waiter;)
        link = &(*link)->next;
    *link = waiter.next;
    if (gate->first)
        viola_wake(&gate->first->turn);
}

static void charge(struct gate *gate, double virtual_time, uint64_t amount, uint64_t now)
{
    uint64_t cost = (uint64_t)((double)amount * VIOLA_SECOND / (double)gate->rate + 0.5);

    gate->paid_at = viola_max(gate->paid_at, now - viola_min(now, gate->burst)) + cost;
    if (virtual_time <= gate->virtual_time)
        return;
    gate->previous_time = gate->virtual_time;
    gate->virtual_time = virtual_time;
    gate->last_cost = cost;
}

uint64_t gate_pass(struct gate *gate, double *account, uint64_t amount, uint64_t weight,
                   const bool *is_exempt)
{
    if (!gate->rate || !amount || *is_exempt)
        return 0;

    double grace = (double)gate->rate * GRACE / VIOLA_SECOND;
    double lowest = gate->previous_time - grace / (double)weight;
    double virtual_time = (*account > lowest ? *account : lowest) + (double)amount / (double)weight;
    uint64_t arrived_at = viola_now(), now = arrived_at;

    *account = virtual_time;
    if (now < opens_at(gate, virtual_time) ||
        (gate->first && gate->first->virtual_time <= virtual_time)) {
        wait_for_turn(gate, virtual_time, is_exempt);
        now = viola_now();
    }
    if (gate->rate && !*is_exempt)
        charge(gate, virtual_time, amount, now);
    return now - arrived_at;
}
