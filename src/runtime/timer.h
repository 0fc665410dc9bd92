/* timer.h: deadlines that wake fibers. */
#pragma once

#include <viola/runtime.h>

#include "runtime/fiber.h"

#define FOREVER VIOLA_FOREVER

/* A timer lives on its fiber's stack, and must not move while it is armed. */
struct timer {
    struct fiber *fiber; /* NULL unless the timer is armed */
    uint64_t deadline, sequence;
    struct timer *child, *sibling;
    struct timer **place; /* the `child` or `sibling` member that points here */
};

/* Wakes the calling fiber at the deadline. Equal deadlines fire in the order of these calls. */
void timer_arm(struct timer *timer, uint64_t deadline);

/* Does nothing if the timer has already fired. */
void timer_disarm(struct timer *timer);

/* Wakes the fibers whose deadlines have passed. */
void timers_fire(void);

/* Nanoseconds until the next deadline, or FOREVER. */
uint64_t timers_timeout(void);
