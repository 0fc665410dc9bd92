/*
 * timer.c: the armed timers, as a pairing heap. The links are in the timers, so nothing allocates.
 *
 * Invariant: each timer fires before all of its children.
 */
#include "runtime/timer.h"

static struct timer *root;

static bool fires_before(const struct timer *a, const struct timer *b)
{
    return a->deadline != b->deadline ? a->deadline < b->deadline : a->sequence < b->sequence;
}

static void put(struct timer **place, struct timer *timer)
{
    *place = timer;
    if (timer)
        timer->place = place;
}

/* Joins two heaps, either of which may be empty, and returns the new root. */
static struct timer *meld(struct timer *a, struct timer *b)
{
    if (!a || !b)
        return a ? a : b;

    struct timer *parent = fires_before(a, b) ? a : b, *child = parent == a ? b : a;
    put(&child->sibling, parent->child);
    put(&parent->child, child);
    return parent;
}

/* Melding in pairs first is what keeps the amortized cost logarithmic. */
static struct timer *meld_siblings(struct timer *first)
{
    struct timer *pairs = NULL, *heap = NULL;

    for (struct timer *rest; first; first = rest) {
        rest = first->sibling ? first->sibling->sibling : NULL;
        struct timer *pair = meld(first, first->sibling);
        pair->sibling = pairs;
        pairs = pair;
    }
    for (struct timer *rest; pairs; pairs = rest) {
        rest = pairs->sibling;
        heap = meld(heap, pairs);
    }
    return heap;
}

void timer_arm(struct timer *timer, uint64_t deadline)
{
    static uint64_t sequence;

    timer->fiber = NULL;
    if (deadline == FOREVER)
        return;
    *timer = (struct timer){fiber_self(), deadline, sequence++};
    root = meld(root, timer);
}

void timer_disarm(struct timer *timer)
{
    if (!timer->fiber)
        return;
    timer->fiber = NULL;
    if (timer == root)
        root = NULL;
    else
        put(timer->place, timer->sibling);
    root = meld(root, meld_siblings(timer->child));
}

void timers_fire(void)
{
    for (uint64_t now = root ? viola_now() : 0; root && root->deadline <= now;) {
        fiber_wake(root->fiber);
        timer_disarm(root);
    }
}

uint64_t timers_timeout(void)
{
    return root ? subtract_or_zero(root->deadline, viola_now()) : FOREVER;
}
