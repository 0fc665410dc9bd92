/*
 * gate.c: self-clocked fair queueing in front of a token bucket.
 *
 * A request raises its account's level, and the lowest level goes first. It is paid for after it
 * has passed, so any size can pass.
 *
 * Invariants:
 *  - The gate's level rises only while nothing is owed, which is what holds the rate.
 *  - An account below that level may pass on credit, for as long as the request that set the level
 *    takes. So a client with one small request at a time keeps its share beside large ones.
 */
#include "gate.h"

/* An account that was idle is owed no more than this much of the rate. */
#define GRACE (20 * VIOLA_MILLISECOND)

struct waiter {
    struct waiter *next;
    double level;
    struct viola_event turn;
};

void gate_stir(struct gate *gate)
{
    for (struct waiter *waiter = gate->first; waiter; waiter = waiter->next)
        viola_wake(&waiter->turn);
}

void gate_set_rate(struct gate *gate, uint64_t rate, uint64_t burst)
{
    gate->burst = burst;
    if (rate == gate->rate)
        return;
    /* A debt at the old rate could hold up a raised one for hours. */
    gate->paid_at = viola_min(gate->paid_at, viola_now());
    gate->last_price = 0;
    gate->rate = rate;
    gate_stir(gate);
}

static uint64_t opens_at(const struct gate *gate, double level)
{
    uint64_t credit = level <= gate->level ? gate->last_price + GRACE : 0;

    return gate->paid_at - viola_min(gate->paid_at, credit);
}

/* The link to the first waiter above this level. */
static struct waiter **place_for(struct gate *gate, double level)
{
    struct waiter **link = &gate->first;

    while (*link && (*link)->level <= level)
        link = &(*link)->next;
    return link;
}

static void wait_for_turn(struct gate *gate, double level, const bool *is_exempt)
{
    struct waiter **link = place_for(gate, level), waiter = {*link, level};

    *link = &waiter;
    while (gate->rate && !*is_exempt &&
           viola_wait(&waiter.turn, gate->first == &waiter ? opens_at(gate, level) : VIOLA_FOREVER))
        continue;
    for (link = &gate->first; *link != &waiter;)
        link = &(*link)->next;
    *link = waiter.next;
    if (gate->first)
        viola_wake(&gate->first->turn);
}

static void charge(struct gate *gate, double level, uint64_t amount, uint64_t now)
{
    uint64_t price = (uint64_t)((double)amount * VIOLA_SECOND / (double)gate->rate + 0.5);

    gate->paid_at = viola_max(gate->paid_at, now - viola_min(now, gate->burst)) + price;
    if (level <= gate->level)
        return;
    gate->previous_level = gate->level;
    gate->level = level;
    gate->last_price = price;
}

uint64_t gate_pass(struct gate *gate, struct account *account, uint64_t amount, uint64_t weight,
                   const bool *is_exempt)
{
    if (!gate->rate || !amount || *is_exempt)
        return 0;

    double grace = (double)gate->rate * GRACE / VIOLA_SECOND;
    double lowest = gate->previous_level - grace / (double)weight;
    double level =
        (account->level > lowest ? account->level : lowest) + (double)amount / (double)weight;
    uint64_t arrived_at = viola_now(), now = arrived_at;

    account->level = level;
    if (now < opens_at(gate, level) || (gate->first && gate->first->level <= level)) {
        wait_for_turn(gate, level, is_exempt);
        now = viola_now();
    }
    if (gate->rate && !*is_exempt)
        charge(gate, level, amount, now);
    return now - arrived_at;
}
