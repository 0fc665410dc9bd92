/* wait.h: wait queues and mutexes for fibers. Both are ready for use when zeroed. */
#pragma once

#include "runtime/timer.h"

struct __attribute__((may_alias)) wait_queue {
    struct list waiters;
};

/* An entry in a wait queue, for a fiber that parks in another way but wants the queue's wakeups
 * too. */
struct waiter {
    struct link link;
    struct fiber *fiber;
};

void waiter_enlist(struct wait_queue *queue, struct waiter *waiter);
void waiter_delist(struct wait_queue *queue, struct waiter *waiter);

void wait_on(struct wait_queue *queue);

/* Returns false, without waiting, once the deadline has passed. */
bool wait_until(struct wait_queue *queue, uint64_t deadline);

/* Wakes all waiters, in order of arrival. */
void wake_all(struct wait_queue *queue);

struct mutex {
    bool is_locked;
    struct wait_queue unlocked;
};

struct mutex *mutex_lock(struct mutex *mutex);
void mutex_unlock(struct mutex *mutex);

#define LOCK_TO_END_OF_BLOCK(lock)                                                                 \
    CLEANUP(unlock_variable) __attribute__((unused)) struct mutex *held_mutex = mutex_lock(lock)

static inline void unlock_variable(struct mutex **mutex)
{
    mutex_unlock(*mutex);
}
