/* wait.h: timers, wait queues and mutexes for fibers. A zeroed one is ready for use. */
#pragma once

#include <viola/runtime.h>

#include "runtime/fiber.h"

#define FOREVER VIOLA_FOREVER

/* Wakes the fiber that armed it. */
struct timer {
    struct link link;
    uint64_t deadline;
    struct fiber *fiber;
};

void timer_arm(struct timer *timer, uint64_t deadline);
void timer_disarm(struct timer *timer);

/* For the loop: wakes what is due; tells how long until more is. */
void timers_fire(void);
uint64_t timers_timeout(void);

struct __attribute__((may_alias)) wait_queue {
    struct list waiters;
};

/* For one that parks in another way, and is to be woken by the queue too. */
struct waiter {
    struct link link;
    struct fiber *fiber;
};

void waiter_enlist(struct wait_queue *queue, struct waiter *waiter);
void waiter_delist(struct wait_queue *queue, struct waiter *waiter);

void wait_on(struct wait_queue *queue);

/* Returns false, without waiting, once the deadline has passed. */
bool wait_until(struct wait_queue *queue, uint64_t deadline);

/* In order of arrival. */
void wake_all(struct wait_queue *queue);

struct mutex {
    bool is_locked;
    struct wait_queue unlocked;
};

void mutex_lock(struct mutex *mutex);
void mutex_unlock(struct mutex *mutex);
