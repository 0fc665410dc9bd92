/*
 * range_lock.c: a queue of holds, each of which counts the earlier ones that it conflicts with.
 *
 * While all holds are shared, or none waits, the queue is not searched.
 */
#include "runtime/range_lock.h"

static bool conflict(const struct range_hold *a, const struct range_hold *b)
{
    return (a->is_exclusive || b->is_exclusive) && spans_overlap(a->span, b->span);
}

void range_lock(struct range_locks *locks, struct range_hold *hold, struct span span,
                bool is_exclusive)
{
    *hold = (struct range_hold){.span = span, .fiber = fiber_self(), .is_exclusive = is_exclusive};
    locks->exclusive_count += is_exclusive;
    if (locks->exclusive_count)
        list_for_each (struct range_hold, earlier, &locks->holds)
            hold->blockers += conflict(earlier, hold);
    list_append(&locks->holds, &hold->link);

    locks->waiting_count += hold->blockers > 0;
    while (hold->blockers)
        fiber_park();
}

void range_unlock(struct range_locks *locks, struct range_hold *hold)
{
    for (struct link *link = hold->link.next; link && locks->waiting_count; link = link->next) {
        struct range_hold *later = LIST_ITEM(link, struct range_hold);

        if (conflict(hold, later) && --later->blockers == 0) {
            locks->waiting_count--;
            fiber_wake(later->fiber);
        }
    }
    locks->exclusive_count -= hold->is_exclusive;
    list_remove(&locks->holds, &hold->link);
}
