/* wait.c: ways for a fiber to wait. Their records live on the waiter's stack. */
#include "runtime/wait.h"

#include <assert.h>

void viola_sleep(uint64_t nanoseconds)
{
    struct timer timer;

    timer_arm(&timer, viola_now() + min_u64(nanoseconds, INT64_MAX));
    while (timer.fiber)
        fiber_park();
    timer_disarm(&timer);
}

void waiter_enlist(struct wait_queue *queue, struct waiter *waiter)
{
    *waiter = (struct waiter){.fiber = fiber_self()};
    list_append(&queue->waiters, &waiter->link);
}

void waiter_delist(struct wait_queue *queue, struct waiter *waiter)
{
    if (waiter->fiber)
        list_remove(&queue->waiters, &waiter->link);
}

void wait_on(struct wait_queue *queue)
{
    struct waiter waiter;

    waiter_enlist(queue, &waiter);
    fiber_park();
    waiter_delist(queue, &waiter);
}

bool wait_until(struct wait_queue *queue, uint64_t deadline)
{
    struct timer timer;

    if (deadline != FOREVER && viola_now() >= deadline)
        return false;
    timer_arm(&timer, deadline);
    wait_on(queue);
    timer_disarm(&timer);
    return true;
}

void wake_all(struct wait_queue *queue)
{
    list_for_each (struct waiter, waiter, &queue->waiters) {
        fiber_wake(waiter->fiber);
        waiter->fiber = NULL;
    }
    queue->waiters = (struct list){0};
}

struct mutex *mutex_lock(struct mutex *mutex)
{
    while (mutex->is_locked)
        wait_on(&mutex->unlocked);
    mutex->is_locked = true;
    return mutex;
}

void mutex_unlock(struct mutex *mutex)
{
    mutex->is_locked = false;
    wake_all(&mutex->unlocked);
}

static_assert(sizeof(struct wait_queue) <= sizeof(struct viola_event),
              "struct viola_event is too small");

bool viola_wait(struct viola_event *event, uint64_t deadline)
{
    return wait_until((struct wait_queue *)event, deadline);
}

void viola_wake(struct viola_event *event)
{
    wake_all((struct wait_queue *)event);
}
